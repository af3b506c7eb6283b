"""Arranges a block's points by cell, in an order that depends on the points alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsplines.blocks.condense import Condensing, condense
from dsplines.blocks.hashing import point_hash
from dsplines.blocks.routing import cell_of
from dsplines.compiled.lanes import absolute, any_less, fill, prefetch, pushed
from dsplines.compiled.policy import helper, keep_freed_memory, kernel, signed, unsigned
from dsplines.core.types import Bytes, Floats, Integers
from dsplines.local.domain import SPARE_POINTS, WEIGHT, CellPoints, U, V, Z
from dsplines.spline.mesh import Mesh, Tiling
from dsplines.spline.segments import NO_SEGMENTS, Segments

#: A cell keeps at most this many points, chosen by their hashes. That bounds a block's memory.
CELL_CAPACITY = 1024
#: Sites are told apart to this many steps a cell.
_STEPS = 2.0**14
#: Points closer than this, in cells, count as one site when a domain grows.
_SAME_SITE = 1.1e-3
#: Points are asked for this many steps before their use, since they miss the cache.
_AHEAD = 16
#: Up to this many points of a cell are ranked by counting, and more by sorting.
_FEW_TO_SORT = 250
#: The gaps of Shell's sort: Ciura's (2001), carried on by a factor of 2.25.
_GAPS = (1 << 20, 200_003, 44_842, 19_930, 8858, 3937, 1750, 701, 301, 132, 57, 23, 10, 4, 1)


class Frame(NamedTuple):
    """The cells of a block and its halo, within a level's mesh."""

    first_column: int
    first_row: int
    width: int
    height: int
    #: The level's cells, as in a box.
    west: int
    east: int
    south: int
    north: int

    @property
    def box(self) -> tuple[int, int, int, int]:
        """Its own west, east, south and north."""
        return (
            self.first_column,
            self.first_column + self.width,
            self.first_row,
            self.first_row + self.height,
        )


@dataclass(frozen=True, eq=False)
class LevelLayout:
    """One level's blocks and their halos."""

    mesh: Mesh
    level: int
    tiling: Tiling
    halo: int
    capacity: int = CELL_CAPACITY
    #: As in a `Design`.
    barriers: Floats | None = None
    #: How crowded cells are condensed, if the method allows it.
    condensing: Condensing | None = None

    @property
    def copies(self) -> float:
        """How many blocks a point goes to, on average."""
        tiling, both = self.tiling, 2 * self.halo
        across = min(1 + both / tiling.block_columns, tiling.blocks_across)
        return across * min(1 + both / tiling.block_rows, tiling.blocks_up)

    def frame(self, key: int) -> Frame:
        """The cells whose points are routed to a block."""
        tiling, (_, column, row) = self.tiling, self.tiling.locate(key)
        sizes = tiling.block_columns + 2 * self.halo, tiling.block_rows + 2 * self.halo
        return Frame(column - self.halo, row - self.halo, *sizes, *tiling[:4])

    def own(self, key: int) -> tuple[int, int, int, int]:
        """The frame's rows and columns, each as start and end, that no other block owns."""
        frame, halo = self.frame(key), self.halo
        last_row = frame.first_row + frame.height - halo >= frame.north
        last_column = frame.first_column + frame.width - halo >= frame.east
        return (
            0 if frame.first_row + halo <= frame.south else halo,
            frame.height - (0 if last_row else halo),
            0 if frame.first_column + halo <= frame.west else halo,
            frame.width - (0 if last_column else halo),
        )

    def window(self, key: int, points: Floats, segments: Segments = NO_SEGMENTS) -> CellPoints:
        """Sort a block's points by cell, and condense the crowded cells."""
        window = self._sorted(key, points, segments)
        fewer = None if self.condensing is None else condense(window, self.condensing)
        return window if fewer is None else self._sorted(key, fewer, segments)

    def _sorted(self, key: int, points: Floats, segments: Segments) -> CellPoints:
        keep_freed_memory()
        frame = self.frame(key)
        starts, totals = np.zeros((2, frame.height + 1, frame.width + 1), np.int64)
        scratch = np.empty((3, len(points) + _AHEAD), np.int64)
        out = np.empty((len(points) + SPARE_POINTS, max(points.shape[1], 4)))
        count = _arrange(points, frame, self.capacity, scratch, starts, totals, out)
        shapes = self.mesh.shapes(
            self.level, np.arange(frame.height, dtype=float) + frame.first_row + 0.5
        )
        corner = frame.first_column, frame.first_row
        return CellPoints(out[:count], starts, totals, shapes, *corner, *frame[4:], segments)

    def shrink(self, key: int, points: Floats) -> Floats:
        """Drop the points that `window` would drop, whatever others join them later."""
        return self._sorted(key, points, NO_SEGMENTS).points[:, : points.shape[1]].copy()


@helper
def _locate(points: Floats, point: int, frame: Frame) -> tuple[int, int]:
    row = cell_of(points[point, V], frame.north) - frame.first_row
    return row, cell_of(points[point, U], frame.east) - frame.first_column


@kernel
def mark_occupied(points: Floats, frame: Frame, occupied: Bytes) -> None:
    """Set the frame's cells that hold points to 1."""
    for point in range(len(points)):
        row, column = _locate(points, point, frame)
        occupied[unsigned(row), unsigned(column)] = 1


@kernel
def take_within(points: Floats, frame: Frame, out: Floats) -> int:
    """Copy the points that lie in a frame; return how many there are."""
    count = 0
    for point in range(len(points)):
        row, column = _locate(points, point, frame)
        if 0 <= row < frame.height and 0 <= column < frame.width:
            for item in range(4):
                out[count, item] = points[point, item]
            count += 1
    return count


@helper
def _shell_sort(hashes: Integers, order: Integers, start: int, end: int) -> None:
    for gap in _GAPS:
        for item in range(start + gap, end):
            value, point, at = hashes[item], order[item], item
            while at - gap >= start and hashes[at - gap] > value:
                hashes[at], order[at] = hashes[at - gap], order[at - gap]
                at -= gap
            hashes[at], order[at] = value, point


@helper
def _total_sites(points: Floats, starts: Integers, before: Integers, totals: Integers) -> None:
    """Fill `totals`, leaving out the points that all but repeat an earlier one."""
    before[0] = sites = 0
    # Exact repeats are neighbours in the order, and near ones mostly share a small cell. So each
    # point is compared with the last WIDTH, which are held in lanes.
    earlier_u = earlier_v = fill(np.inf)
    for point in range(len(points)):
        u, v = points[point, U], points[point, V]
        apart = absolute(earlier_u - u) + absolute(earlier_v - v)
        sites += not any_less(apart, _SAME_SITE)
        before[point + 1] = sites
        earlier_u, earlier_v = pushed(earlier_u, u), pushed(earlier_v, v)
    for row in range(len(starts) - 1):
        first = before[starts[row, 0]]
        for column in range(starts.shape[1]):
            in_row = before[unsigned(starts[row, column])] - first
            totals[row + 1, column] = totals[row, column] + in_row


@kernel
def _arrange(
    points: Floats,
    frame: Frame,
    capacity: int,
    scratch: Integers,
    starts: Integers,
    totals: Integers,
    out: Floats,
) -> int:
    cells, hashes, order = scratch[0], scratch[1], scratch[2]
    cursors, weighted = starts.reshape(-1), points.shape[1] > WEIGHT
    for point in range(len(points)):
        row, column = _locate(points, point, frame)
        cells[point] = row * (frame.width + 1) + column
        cursors[unsigned(cells[point])] += 1
    start = 0
    for cell in range(len(cursors)):
        cursors[cell], start = start, start + cursors[cell]
    for point in range(len(points)):
        later = cursors[unsigned(cells[min(point + _AHEAD, len(points) - 1)])]
        prefetch(hashes, later)
        prefetch(order, later)
        cell = unsigned(cells[point])
        at, weight = unsigned(cursors[cell]), points[point, WEIGHT] if weighted else 1.0
        u, v = points[point, U] * _STEPS, points[point, V] * _STEPS
        hashes[at], order[at] = point_hash(u, v, points[point, Z], weight, signed(0)), point
        cursors[cell] += 1
    start, kept = signed(0), signed(0)
    for row in range(frame.height):
        for column in range(frame.width + 1):
            end, starts[row, column] = starts[row, column], kept
            if end == start:
                continue
            few = end - start <= _FEW_TO_SORT
            if not few:
                _shell_sort(hashes, order, start, end)
            for item in range(unsigned(start), unsigned(min(end, start + capacity))):
                prefetch(points, order[signed(item) + _AHEAD] * points.shape[1])
                rank = signed(item) - start
                if few:
                    # Counting has no branch to mispredict, which sorting has.
                    rank = 0
                    for other in range(unsigned(start), unsigned(end)):
                        rank += hashes[other] - (other < item) < hashes[item]
                at, point = unsigned(kept + rank), unsigned(order[item])
                out[at, U], out[at, V] = points[point, U], points[point, V]
                out[at, Z] = points[point, Z]
                out[at, WEIGHT] = points[point, WEIGHT] if weighted else 1.0
                for further in range(WEIGHT + 1, out.shape[1]):
                    out[at, further] = points[point, further]
            start, kept = end, kept + min(end - start, capacity)
    _total_sites(out[:kept], starts, cells, totals)
    return kept
