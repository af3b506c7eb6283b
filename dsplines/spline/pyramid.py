"""One spline as levels of sparse blocks. Where a level is not active, the next one is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from dsplines.core.types import Derivative, Floats, Integers
from dsplines.spline import evaluate_points, knots
from dsplines.spline.mesh import Mesh, Tiling
from dsplines.spline.records import SITE_STEPS

#: An adaptive model places its data to this many steps along a block's side.
PLACE_STEPS = 1 << 16
#: A grid's axes, the rows and columns of it that lie in a block, and whether to overwrite them.
Nodes = tuple[Floats, Floats, tuple[slice, slice], bool]
Kind = TypeVar("Kind", bound="Level")


class Blocks(Protocol):
    """Some blocks, in the order of their keys. Each has the same number of arrays."""

    @property
    def keys(self) -> Integers:
        """The blocks' keys, ascending."""

    def arrays(self, slot: int) -> tuple[NDArray[Any], ...]:
        """Return a block's arrays, which must not be changed."""


@dataclass(frozen=True)
class BlocksInMemory:
    """Blocks as arrays."""

    keys: Integers
    held: list[tuple[NDArray[Any], ...]]

    def arrays(self, slot: int) -> tuple[NDArray[Any], ...]:
        return self.held[slot]


@dataclass(frozen=True)
class Level:
    """The blocks on one mesh."""

    tiling: Tiling
    blocks: Blocks
    #: Which of a block's arrays is meant, where it has several of one kind.
    part: int = 0

    def as_kind(self, kind: type[Kind]) -> Kind:
        """The same blocks, known to be of a kind."""
        return kind(self.tiling, self.blocks)

    def layer(self, layer: int) -> tuple[int, Integers]:
        """Return the slot of a layer's first block, and the layer's keys."""
        keys, count = self.blocks.keys, self.tiling.blocks
        first, end = keys.searchsorted((layer * count, (layer + 1) * count))
        return int(first), keys[first:end]

    def slots_in(self, layer: int, west: int, east: int, south: int, north: int) -> list[int]:
        """Return the slots of the blocks that hold a box's cells, or the cells nearest to it."""
        tiling = self.tiling
        left, right = (
            min(max(column, tiling.west), tiling.east - 1) // tiling.block_columns
            for column in (west, east - 1)
        )
        low, high = (
            min(max(row, tiling.south), tiling.north - 1) // tiling.block_rows
            for row in (south, north - 1)
        )
        rows = range(low, high + 1)
        keys = [tiling.key_of(layer, across, up) for up in rows for across in (left, right + 1)]
        ends = self.blocks.keys.searchsorted(keys).tolist()
        return [slot for run in zip(ends[::2], ends[1::2], strict=True) for slot in range(*run)]


class SiteLevel(Level, ABC):
    """Blocks that say where the data lie."""

    @abstractmethod
    def sites_in(self, mesh: Mesh, slot: int) -> tuple[Floats, Floats]:
        """Return the x and y of the data in a block, as exactly as the model knows them."""


class PlaceLevel(SiteLevel):
    """Blocks that list the data's places, in steps from their corner."""

    def sites_in(self, mesh: Mesh, slot: int) -> tuple[Floats, Floats]:
        _, west, south = self.tiling.locate(int(self.blocks.keys[slot]))
        u, v = (self.blocks.arrays(slot)[0].T + 0.5) * (self.tiling.block_columns / PLACE_STEPS)
        return mesh.from_cells(west + u, south + v)


class SplineLevel(Level, ABC):
    """The blocks of a spline."""

    @abstractmethod
    def at_points(
        self, slot: int, derivative: Derivative, u: Floats, v: Floats, order: Integers, out: Floats
    ) -> None:
        """Set `out` at the points listed in `order`, which lie in one block."""

    @abstractmethod
    def on_grid(self, slot: int, derivative: Derivative, nodes: Nodes, out: Floats) -> bool:
        """Set the nodes that lie in one block; return whether some may be left NaN."""


class RecordLevel(SplineLevel, SiteLevel):
    """Blocks of polynomial pieces on triangles: each vertex's record, and each cell's state."""

    def at_points(
        self, slot: int, derivative: Derivative, u: Floats, v: Floats, order: Integers, out: Floats
    ) -> None:
        (records, state), key = self.blocks.arrays(slot), int(self.blocks.keys[slot])
        evaluate_points.at_points(records, state, self.tiling, key, derivative, u, v, order, out)

    def on_grid(self, slot: int, derivative: Derivative, nodes: Nodes, out: Floats) -> bool:
        (records, state), key = self.blocks.arrays(slot), int(self.blocks.keys[slot])
        return evaluate_points.on_grid(records, state, self.tiling, key, derivative, *nodes, out)

    def sites_in(self, mesh: Mesh, slot: int) -> tuple[Floats, Floats]:
        _, west, south = self.tiling.locate(int(self.blocks.keys[slot]))
        state = self.blocks.arrays(slot)[1]
        row, column = np.nonzero(state > 1)
        bits = np.uint32(2) << np.arange(SITE_STEPS**2, dtype=np.uint32)
        cell, square = np.nonzero(state[row, column, None] & bits)
        higher, further = np.divmod(square, SITE_STEPS)
        u = west + column[cell] + (further + 0.5) / SITE_STEPS
        v = south + row[cell] + (higher + 0.5) / SITE_STEPS
        return mesh.from_cells(u, v)


class KnotLevel(SplineLevel):
    """Blocks of B-spline coefficients: of the values, and perhaps of their standard deviations."""

    def _block(self, slot: int) -> tuple[Floats, Any]:
        """A block's coefficients, which are empty where it is not active, and its corner."""
        coefficients = np.asarray(self.blocks.arrays(slot)[self.part], np.float64)
        return coefficients, self.tiling.box(int(self.blocks.keys[slot]))[1::2]

    def at_points(
        self, slot: int, derivative: Derivative, u: Floats, v: Floats, order: Integers, out: Floats
    ) -> None:
        if (block := self._block(slot))[0].size:
            knots.at_points(*block, derivative, u, v, order, out)

    def on_grid(self, slot: int, derivative: Derivative, nodes: Nodes, out: Floats) -> bool:
        u, v, (rows, columns), overwrite = nodes
        if (block := self._block(slot))[0].size:
            first = rows.start, columns.start
            return knots.on_grid(*block, derivative, u[columns], v[rows], first, overwrite, out)
        if overwrite:
            out[rows, columns] = np.nan
        return True


def at_points(
    levels: Sequence[SplineLevel],
    layer: int,
    derivative: Derivative,
    u: Floats,
    v: Floats,
    out: Floats,
) -> None:
    """Evaluate at points in the first level's cell units; NaN coordinates give NaN."""
    out.fill(np.nan)
    pending = None
    for depth, level in enumerate(levels):
        first, keys = level.layer(layer)
        if len(keys):
            values = out if pending is None else np.full(len(u), np.nan)
            tiling = level.tiling
            order, starts = evaluate_points.group_by_block(
                u, v, tiling, keys, layer * tiling.blocks
            )
            for slot in np.flatnonzero(starts[1:-1] > starts[:-2]).tolist():
                points = order[starts[slot] : starts[slot + 1]]
                level.at_points(first + slot, derivative, u, v, points, values)
            if pending is not None:
                out[pending] = values / 2 ** (depth * sum(derivative))
        if level is levels[-1]:
            return
        left = np.flatnonzero(np.isnan(out if pending is None else out[pending]))
        if not len(left):
            return
        u, v, pending = u[left] / 2, v[left] / 2, left if pending is None else pending[left]


def _runs(axis: Floats, first: int, end: int, block_cells: int) -> tuple[list[int], Integers]:
    """Split an axis where it changes block; return the cuts and each run's block, or -1."""
    places = np.clip(axis, first, end - 1) // block_cells - first // block_cells
    blocks = np.where(np.isnan(axis), -1, places).astype(np.int64)
    cuts = [0, *(np.flatnonzero(blocks[1:] != blocks[:-1]) + 1).tolist(), len(axis)]
    return cuts, blocks[cuts[:-1]]


def on_grid(
    levels: Sequence[SplineLevel],
    layer: int,
    derivative: Derivative,
    u: Floats,
    v: Floats,
    out: Floats,
) -> None:
    """Evaluate on a grid, shaped (len(v), len(u)), in the first level's cell units."""
    # Values are kept in the current level's cell units, so that no kernel needs a factor.
    growth, depth = 2.0 ** sum(derivative), 0
    for depth, level in enumerate(levels):
        if depth:
            u, v = u / 2, v / 2
            if growth > 1:
                out *= growth
        tiling = level.tiling
        first, keys = level.layer(layer)
        column_cuts, across = _runs(u, tiling.west, tiling.east, tiling.block_columns)
        row_cuts, up = _runs(v, tiling.south, tiling.north, tiling.block_rows)
        wanted = layer * tiling.blocks + up[:, None] * tiling.blocks_across + across
        slots = keys.searchsorted(wanted)
        inside = (up[:, None] >= 0) & (across >= 0)
        present = inside & (np.append(keys, -1)[slots] == wanted)
        if not depth and not present.all():
            out.fill(np.nan)
        missing = int((inside & ~present).sum())
        for row, column in np.argwhere(present).tolist():
            part = slice(*row_cuts[row : row + 2]), slice(*column_cuts[column : column + 2])
            if not depth or np.isnan(out[part]).any():
                slot = first + int(slots[row, column])
                missing += level.on_grid(slot, derivative, (u, v, part, not depth), out)
        if not missing:
            break
    if depth and growth > 1:
        out /= growth**depth
