"""Local domains: the points that one fit sees."""

from typing import NamedTuple

import numpy as np

from dsplines.compiled.lanes import load, store
from dsplines.compiled.policy import helper, signed
from dsplines.core.types import Booleans, Bytes, Floats, Integers
from dsplines.spline.segments import Segments, any_in, crosses

#: The columns of an array of points.
U, V, Z, WEIGHT = range(4)
#: What happened in a cell: the polynomial's degree in the low bits, and these flags.
DEGREE_BITS, GREW, THINNED, FELL_BACK = 7, 8, 16, 32
#: Lattices make exact ties. A margin on comparisons keeps rounding from deciding them.
CLEARLY = 1 + 1e-6
#: Points are copied so many at a time, so their arrays need as many spare rows.
SPARE_POINTS = 16


class CellPoints(NamedTuple):
    """The points in a block and its halo, in cell units, sorted by cell."""

    #: Shaped (n, 4), by row, then column, then in an order that depends on the points alone.
    #: SPARE_POINTS more rows follow in memory.
    points: Floats
    #: Where each cell's points start; a last column ends each row.
    starts: Integers
    #: The number of sites south-west of each cell corner.
    totals: Integers
    #: The width of a cell over its height, by row.
    shapes: Floats
    #: The mesh's column and row of the window's first cell.
    first_column: int
    first_row: int
    #: The cells of the whole mesh, as in a box.
    west: int
    east: int
    south: int
    north: int
    #: Lines that no fit sees across.
    barriers: Segments


class Limits(NamedTuple):
    """How domains grow and are thinned."""

    min_points: int
    max_points: int
    #: The most cells by which a domain extends beyond its patch.
    reach: int
    #: Cells along a side of the patch that one fit serves.
    patch: int
    #: Whether thinning takes means, finer near the centre, and not an even choice of points.
    merge: bool


class Target(NamedTuple):
    """The patches to fit, which may be single cells, and the arrays that take the results."""

    #: Each patch's first column and row in the mesh.
    patches: Integers
    #: The mesh's column and row at which the arrays start.
    first_column: int
    first_row: int
    polynomials: Floats
    outcomes: Bytes


class Buffers(NamedTuple):
    """Room for one domain's points, and for thinning them."""

    points: Floats
    clusters: Floats
    #: Ones at the places of u, then of v, in a pair of points.
    axes: Floats


def widen(mask: Booleans, cells: int) -> Booleans:
    """Pad a mask, and spread it by as many cells each way."""
    wide = np.zeros((mask.shape[0] + 2 * cells, mask.shape[1] + 2 * cells), bool)
    wide[: mask.shape[0], : mask.shape[1]] = mask
    for view in wide, wide.T:
        done = 0
        while step := min(done + 1, 2 * cells - done):
            view[step:] |= view[:-step].copy(order="K")
            done += step
    return wide


def buffers(window: CellPoints, limits: Limits) -> tuple[Buffers, int]:
    """Return room for any domain, and a bound on its points after thinning."""
    fullest = int(np.diff(window.starts).max())
    before = min(len(window.points), fullest * (limits.patch + 2 * limits.reach) ** 2)
    after = min(before, limits.max_points)
    axes = np.tile(np.eye(2, 4), 2)
    return Buffers(np.empty((before + SPARE_POINTS + 1, 4)), np.empty((after + 1, 5)), axes), after


@helper
def _count(totals: Integers, west: int, east: int, south: int, north: int) -> int:
    return int(
        totals[north, east] - totals[north, west] - totals[south, east] + totals[south, west]
    )


@helper
def _grow(
    totals: Integers,
    limits: Limits,
    wanted: int,
    shape: float,
    left: int,
    right: int,
    low: int,
    high: int,
) -> tuple[int, int, int, int]:
    """Widen a patch's neighbourhood, one side at a time and the nearest side first.

    A side with few points goes on growing in a full domain. Else a fit beside a track or a
    void would see data on one side only.
    """
    west, east, south, north = left - 1, right + 1, low - 1, high + 1
    quota = limits.min_points // 8
    while True:
        short = _count(totals, west, east, south, north) < wanted
        side, nearest = -1, np.inf
        for candidate, cells, length, count in (
            (0, left - west, shape, _count(totals, west, left, south, north)),
            (1, east - right, shape, _count(totals, right, east, south, north)),
            (2, low - south, 1.0, _count(totals, west, east, south, low)),
            (3, north - high, 1.0, _count(totals, west, east, high, north)),
        ):
            distance = (cells + 0.5) * length
            if cells < limits.reach and (short or count < quota) and distance * CLEARLY < nearest:
                side, nearest = candidate, distance
        if side < 0:
            return west, east, south, north
        west, east = west - (side == 0), east + (side == 1)
        south, north = south - (side == 2), north + (side == 3)


@helper
def exchange(points: Floats, first: int, second: int) -> None:
    """Swap two points."""
    for item in range(4):
        points[first, item], points[second, item] = points[second, item], points[first, item]


#: A cluster is cut just off its middle, where points on a lattice would lie on the cut.
_MIDDLE = 0.5003
# A cluster is a run of points: its start and end, its claim to be split, and the cut.
_START, _END, _CLAIM, _AXIS, _CUT = range(5)


@helper
def _describe(room: Buffers, cluster: int, start: int, end: int, shape: float, near: float) -> None:
    points = room.points
    west, east, south, north = np.inf, -np.inf, np.inf, -np.inf
    for point in range(start, end):
        west, east = min(west, points[point, U]), max(east, points[point, U])
        south, north = min(south, points[point, V]), max(north, points[point, V])
    width, height = (east - west) * shape, north - south
    wide = width > height * CLEARLY
    distance = np.sqrt(((west + east) * shape) ** 2 + (south + north) ** 2) / 2
    described = room.clusters[cluster]
    described[_START], described[_END], described[_AXIS] = start, end, U if wide else V
    described[_CLAIM] = max(width, height) / (1 + distance / near)
    described[_CUT] = west + _MIDDLE * (east - west) if wide else south + _MIDDLE * (north - south)


@helper
def _split(room: Buffers, count: int, wanted: int, shape: float, near: float) -> int:
    """Halve the widest cluster until there are enough; return their number."""
    points, clusters, _ = room
    made, start, middle, end, widest = signed(0), signed(0), signed(0), count, signed(0)
    while True:
        _describe(room, made, middle, end, shape, near)
        if made:
            _describe(room, widest, start, middle, shape, near)
        made += 1
        claim = 1e-6
        for cluster in range(made):
            if clusters[cluster, _CLAIM] > claim:
                widest, claim = cluster, clusters[cluster, _CLAIM] * CLEARLY
        if made == wanted or claim == 1e-6:
            return int(made)
        start, end = int(clusters[widest, _START]), int(clusters[widest, _END])
        axis, middle = int(clusters[widest, _AXIS]), start
        for point in range(start, end):
            below = points[point, axis] < clusters[widest, _CUT]
            exchange(points, point, middle)
            middle += below


@helper
def _thin(room: Buffers, count: int, limits: Limits, shape: float) -> int:
    """Replace the points with one for each cluster."""
    points, clusters, _ = room
    near = limits.patch * 1.0 if limits.merge else np.inf
    made = _split(room, count, limits.max_points, shape, near)
    for cluster in range(made):
        start, end = int(clusters[cluster, _START]), int(clusters[cluster, _END])
        u = v = z = weight = 0.0
        for point in range(start, end):
            share = points[point, WEIGHT]
            u, v = u + share * points[point, U], v + share * points[point, V]
            z, weight = z + share * points[point, Z], weight + share
        u, v, z = u / weight, v / weight, z / weight
        if not limits.merge and clusters[cluster, _CLAIM] > 1e-6:
            # A real point keeps polynomials exact, which a mean does not.
            best, least = start, np.inf
            for point in range(start, end):
                distance = ((points[point, U] - u) * shape) ** 2 + (points[point, V] - v) ** 2
                if distance * CLEARLY < least:
                    best, least = point, distance
            u, v = points[best, U], points[best, V]
            z, weight = points[best, Z], points[best, WEIGHT]
        described = clusters[cluster]
        described[U], described[V], described[Z], described[WEIGHT] = u, v, z, weight
    for cluster in range(made):
        for item in range(4):
            points[cluster, item] = clusters[cluster, item]
    return made


@helper
def _keep_visible(barriers: Segments, points: Floats, count: int, u: float, v: float) -> int:
    """Drop the points that a barrier hides from (u, v); return how many are left."""
    kept = 0
    for point in range(count):
        if not crosses(barriers, u, v, u + points[point, U], v + points[point, V]):
            for item in range(4):
                points[kept, item] = points[point, item]
            kept += 1
    return kept


@helper
def gather(
    window: CellPoints, limits: Limits, column: int, row: int, room: Buffers
) -> tuple[int, int, int, float]:
    """Put a patch's points in `room`, in cell units from the patch's centre.

    The patch starts at the mesh's `column` and `row`. Outside the mesh, it takes the domain of
    the nearest cells inside. Returns the numbers of points and sites, the flags and the shape.
    """
    patch = limits.patch
    left = min(max(column, window.west), window.east - 1) - window.first_column
    right = min(max(column + patch, window.west + 1), window.east) - window.first_column
    low = min(max(row, window.south), window.north - 1) - window.first_row
    high = min(max(row + patch, window.south + 1), window.north) - window.first_row
    shape = window.shapes[(low + high) // 2]
    centre_u, centre_v = column + patch / 2, row + patch / 2
    centres = load(room.axes, 0) * centre_u + load(room.axes, 1) * centre_v
    wanted, points = limits.min_points, window.points
    while True:
        west, east, south, north = _grow(
            window.totals, limits, wanted, shape, left, right, low, high
        )
        count = 0
        for line in range(south, north):
            start, end = window.starts[line, west], window.starts[line, east]
            # Copying too many is quicker than a loop whose length the processor cannot foresee.
            for first in range(0, end - start, SPARE_POINTS):
                for point in range(0, SPARE_POINTS, 2):
                    pair = load(points, start + first + point, 0)
                    store(pair - centres, room.points, count + first + point, 0)
            count += end - start
        sites = _count(window.totals, west, east, south, north)
        if not len(window.barriers.ends):
            break
        u, v = float(window.first_column), float(window.first_row)
        across = min(u + west, centre_u), max(u + east, centre_u)
        up = min(v + south, centre_v), max(v + north, centre_v)
        if not any_in(window.barriers, across[0], across[1], up[0], up[1]):
            break
        visible = _keep_visible(window.barriers, room.points, count, centre_u, centre_v)
        # The domain grows on until enough of it can be seen. A patch that sees nothing takes all.
        if visible == count or visible >= limits.min_points or sites < wanted:
            count = visible or count
            break
        wanted = 2 * sites
    flags = GREW * (sites > _count(window.totals, left - 1, right + 1, low - 1, high + 1))
    if count > limits.max_points:
        count, flags = _thin(room, count, limits, shape), flags | THINNED
    return count, min(sites, count), flags, shape
