"""Merges the points in each square into a site, and sites into those of the next level."""

import numpy as np

from dsplines.compiled.elementary import ramp
from dsplines.compiled.policy import helper, kernel, signed, unsigned
from dsplines.core.types import Floats, Integers
from dsplines.local.adaptive.sites import COLUMNS, COUNT, FILLED, WEIGHT, Packed, U, V, Window, Z
from dsplines.spline.knots import PER_CELL
from dsplines.spline.segments import Segments, any_in, crosses

#: The squares on every side of a new site that affect it.
AROUND = 2
#: Data fill an area as this many of the 5 x 5 squares around a site hold any. A line crosses 9.
_FILLING = 9.0, 15.0
#: A site at the edge of filled ground counts this many times more than one within.
_EDGE = 300.0
#: Barriers may split a square's sites into groups. A square holds no more groups than this, so that
#: merging ends however many barriers there are.
_MOST_IN_SQUARE = 4
#: The gaps of Shell's sort, by Ciura (2001).
_GAPS = (301, 132, 57, 23, 10, 4, 1)
#: Single precision must not move a site out of its square, nor turn its weight to 0 or infinity.
_INSIDE, _WEIGHTS = 1 - 1e-6, (1e-15, 1e15)


@kernel
def _sort(points: Floats, edge: float, window: Window, squares: Integers) -> None:
    """Copy rows of u, v, z and perhaps a weight to the window's first columns, square by square."""
    height, width = window.starts.shape
    cursors, out = window.starts.reshape(-1), window.rows
    for point in range(len(points)):
        across = int(np.floor((points[point, 0] + edge) * PER_CELL)) - window.first_column
        up = int(np.floor((points[point, 1] + edge) * PER_CELL)) - window.first_row
        squares[point] = min(max(up, 0), height - 1) * width + min(max(across, 0), width - 2)
        cursors[unsigned(squares[point])] += 1
    total = 0
    for square in range(len(cursors)):
        total += cursors[square]
        cursors[square] = total
    for point in range(len(points)):
        cursors[unsigned(squares[point])] -= 1
        row = unsigned(cursors[unsigned(squares[point])])
        out[row, U], out[row, V], out[row, Z] = points[point, 0], points[point, 1], points[point, 2]
        out[row, WEIGHT] = points[point, 3] if points.shape[1] > 3 else 1.0


def sort_points(points: Floats, box: tuple[int, int, int, int], edge: float) -> Window:
    """Sort the points of a box of cells by square. One within `edge` below a square is in it."""
    west, east, south, north = (side * PER_CELL for side in box)
    starts = np.zeros((north - south, east - west + 1), np.int64)
    window = Window(np.empty((len(points), WEIGHT + 1)), starts, west, south)
    _sort(points, edge, window, np.empty(len(points), np.int64))
    return window


@helper
def _exchange(rows: Floats, first: int, second: int) -> None:
    for item in range(rows.shape[1]):
        rows[first, item], rows[second, item] = rows[second, item], rows[first, item]


@helper
def _precedes(rows: Floats, first: int, second: int) -> bool:
    # Places come first, so that a change in the values leaves the order as it is.
    for item in U, V, Z:
        if rows[first, item] != rows[second, item]:
            return bool(rows[first, item] < rows[second, item])
    return bool(rows[first, WEIGHT] < rows[second, WEIGHT])


@helper
def _put_in_order(rows: Floats, start: int, end: int) -> None:
    """Sort a square's points, so that sums over them do not follow the input's order."""
    for step in range(0 if end - start > _GAPS[-3] else len(_GAPS) - 1, len(_GAPS)):
        gap = _GAPS[step]
        for row in range(start + gap, end):
            while row - gap >= start and _precedes(rows, row, row - gap):
                _exchange(rows, row, row - gap)
                row -= gap


@helper
def _take_visible(rows: Floats, start: int, end: int, barriers: Segments) -> int:
    """Move the rows that the first can see up to it; return where they end."""
    seen = start + 1
    for row in range(start + 1, end):
        if not crosses(barriers, rows[start, U], rows[start, V], rows[row, U], rows[row, V]):
            _exchange(rows, seen, row)
            seen += 1
    return seen


@helper
def _is_empty(starts: Integers, up: int, across: int) -> bool:
    row = unsigned(up)
    return bool(starts[row, unsigned(across)] == starts[row, unsigned(across + 1)])


@helper
def _count_filled(window: Window, start: int, end: int, up: int, across: int) -> float:
    """A new site's FILLED."""
    starts, occupied, finer = window.starts, 0, 0
    for row in range(up - AROUND, up + AROUND + 1):
        finer += starts[row, across + AROUND + 1] - starts[row, across - AROUND]
    if finer >= 4 * _FILLING[1]:
        occupied = finer  # A square holds no more than four, so the count would be high enough.
    else:
        for row in range(up - AROUND, up + AROUND + 1):
            for column in range(across - AROUND, across + AROUND + 1):
                occupied += not _is_empty(starts, row, column)
    # The finest level's sites were made without a look around, so that is done here.
    filled = ramp(finer / 4, _FILLING)
    for member in range(start, end):
        filled = max(filled, window.rows[member, FILLED])
    return filled + ramp(occupied, _FILLING)


@helper
def _beside_a_void(starts: Integers, up: int, across: int) -> bool:
    in_row = _is_empty(starts, up, across - 1) | _is_empty(starts, up, across + 1)
    return in_row | _is_empty(starts, up - 1, across) | _is_empty(starts, up + 1, across)


@helper
def _faces_a_void(window: Window, member: int, up: int, across: int) -> bool:
    """Whether a square beside the quarter that a site lies in is empty."""
    east = int(np.floor(window.rows[member, U] * PER_CELL)) & 1
    north = int(np.floor(window.rows[member, V] * PER_CELL)) & 1
    in_row = _is_empty(window.starts, up, across + 2 * east - 1)
    return in_row or _is_empty(window.starts, up + 2 * north - 1, across)


@helper
def _mean(window: Window, start: int, end: int, up: int, across: int, site: Floats) -> None:
    """Merge some rows. Where filled ground ends, the sites at its edge count far more.

    So every level knows a lake's shore, and does not take the height of its banks for that.
    """
    rows, are_sites = window.rows, window.rows.shape[1] == COLUMNS
    filled = _count_filled(window, start, end, up, across) if are_sites else 0.0
    preference = 0.0
    if filled and _beside_a_void(window.starts, up, across):
        preference = _EDGE * ramp(filled, (0.0, 1.0))
    u = v = z = total = weights = squares = 0.0
    count = 0.0 if are_sites else 1.0
    for row in range(start, end):
        factor = 1 + preference if preference and _faces_a_void(window, row, up, across) else 1.0
        weight = rows[row, WEIGHT] * factor
        weights, squares = weights + rows[row, WEIGHT], squares + weight * factor
        # Differences from the first leave a lone row, and equal values, exactly as they were.
        x, y = rows[row, U] - rows[start, U], rows[row, V] - rows[start, V]
        u, v, z = u + weight * x, v + weight * y, z + weight * (rows[row, Z] - rows[start, Z])
        total, count = total + weight, count + (rows[row, COUNT] if are_sites else 0.0)
    u, v, scale = u / total, v / total, 0.5 if are_sites else 1.0
    site[Z] = rows[start, Z] + z / total
    site[U], site[V] = (rows[start, U] + u) * scale, (rows[start, V] + v) * scale
    # A mean that leans on a few of its rows is only as precise as they are.
    kept = total * total / (squares * weights) if preference else 1.0
    site[WEIGHT], site[COUNT] = min(max(weights * kept, _WEIGHTS[0]), _WEIGHTS[1]), count * kept
    site[FILLED] = filled


@helper
def _merge_squares(window: Window, barriers: Segments, site: Floats, out: Packed) -> int:
    rows, starts, made = window.rows, window.starts, 0
    are_sites = rows.shape[1] == COLUMNS
    margin, side = AROUND * are_sites, (1 + are_sites) / PER_CELL
    for up in range(margin, len(starts) - margin):
        for across in range(margin, starts.shape[1] - 1 - margin):
            start, end = starts[up, across], starts[up, across + 1]
            if start == end:
                continue
            west, south, groups = window.first_column + across, window.first_row + up, signed(1)
            if not are_sites and end - start > 1:
                _put_in_order(rows, start, end)
            box = west * side, (west + 1) * side, south * side, (south + 1) * side
            if len(barriers.ends) and any_in(barriers, box[0], box[1], box[2], box[3]):
                groups = _MOST_IN_SQUARE
            while start < end:
                stop = _take_visible(rows, start, end, barriers) if groups > 1 else end
                _mean(window, start, stop, up, across, site)
                site[U] = min(max(site[U] * PER_CELL - west, 0.0), _INSIDE)
                site[V] = min(max(site[V] * PER_CELL - south, 0.0), _INSIDE)
                out.squares[made] = (south - out.frame[1]) * out.frame[2] + west - out.frame[0]
                out.values[made] = site[Z]
                for item in range(U, COLUMNS):
                    out.details[made, item - U] = site[item]
                start, groups, made = stop, groups - 1, made + 1
    return made


@kernel
def _merge(window: Window, barriers: Segments, site: Floats, out: Packed) -> int:
    return _merge_squares(window, barriers, site, out)


def merge(window: Window, frame: tuple[int, int, int], barriers: Segments) -> Packed:
    """Merge points into sites, or sites into those of the next level.

    The window's bins are the new sites' squares, with a margin of `AROUND` if it holds sites.
    `frame` is the result's, and `barriers` are in the window's cell units.
    """
    most = len(window.rows)
    arrays = np.empty(most, np.uint32), np.empty(most), np.empty((most, COLUMNS - U), np.float32)
    out = Packed(np.array(frame), *arrays)
    count = _merge(window, barriers, np.empty(COLUMNS), out)
    for array in arrays:
        # Shrinking in place spares a copy of the largest thing that a fit holds.
        array.resize(count, *array.shape[1:], refcheck=False)
    return out
