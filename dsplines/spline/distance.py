"""Distances from grid nodes to the data, from the sites noted in the cells' states."""

from functools import lru_cache
from typing import Any

import numpy as np

from dsplines.arrays import Floats
from dsplines.spline.evaluation import OCCUPIED, SITE_STEPS
from dsplines.spline.mesh import Mesh
from dsplines.spline.pyramid import Level

#: The Earth's mean radius, in metres.
EARTH_RADIUS = 6_371_008.8


def _positions(mesh: Mesh, x: Floats, y: Floats) -> Floats:
    """Coordinates in which straight lines measure distance: chords, on the globe."""
    if not mesh.geographic:
        return np.stack([x, y * mesh.aspect], axis=1)
    longitude, latitude = np.radians(x), np.radians(y)
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], 1)


def to_data(mesh: Mesh, level: Level, layer: int, x: Floats, y: Floats) -> Floats:
    """Return distances shaped (len(y), len(x)): in units of x, or metres on the globe."""
    from scipy.spatial import cKDTree

    tiling, (first, keys) = level.tiling, level.layer(layer)
    up, across = np.divmod(keys % tiling.blocks, tiling.blocks_across)
    columns, rows = across * tiling.block_columns, up * tiling.block_rows
    wests, souths = mesh.from_cells(columns, rows)
    easts, norths = mesh.from_cells(columns + tiling.block_columns, rows + tiling.block_rows)
    widest = np.cos(np.radians(min(np.abs([*y, *mesh.region[2:]]).max(), 90)))

    def gaps(slot: Any, west: Any, east: Any, south: Any, north: Any) -> tuple[Floats, Floats]:
        """Lower bounds on the distances from blocks, along each axis."""
        along_x = np.maximum(np.maximum(wests[slot] - east, west - easts[slot]), 0)
        along_y = np.maximum(np.maximum(souths[slot] - north, south - norths[slot]), 0)
        if not mesh.geographic:
            return along_x, along_y * mesh.aspect
        along_x = np.minimum(along_x, 360 - (mesh.region[1] - mesh.region[0]) - along_x).clip(0)
        return 2 * widest * np.sin(np.radians(along_x) / 2), 2 * np.sin(np.radians(along_y) / 2)

    @lru_cache(maxsize=32)
    def tree(slot: int) -> Any:
        state = level.blocks.state(first + slot)
        row, column = np.nonzero(state >= OCCUPIED)
        higher, further = np.divmod(state[row, column] - OCCUPIED, SITE_STEPS)
        u = columns[slot] + column + (further + 0.5) / SITE_STEPS
        v = rows[slot] + row + (higher + 0.5) / SITE_STEPS
        return cKDTree(_positions(mesh, *mesh.from_cells(u, v)), balanced_tree=False)

    best = np.full((len(y), len(x)), np.inf)

    def visit(slot: int, radius: float) -> None:
        along_x, along_y = gaps(slot, x, x, y, y)
        near_rows, near_columns = (
            np.flatnonzero(along_y <= radius),
            np.flatnonzero(along_x <= radius),
        )
        bound = np.hypot(along_y[near_rows, None], along_x[near_columns])
        # Nodes inside the block were measured on the first visit.
        unsure = (bound < best[np.ix_(near_rows, near_columns)]) & ((bound > 0) == (radius > 0))
        row, column = np.nonzero(unsure)
        if len(row) and tree(slot).n:
            nodes = near_rows[row], near_columns[column]
            found = tree(slot).query(_positions(mesh, x[nodes[1]], y[nodes[0]]))[0]
            best[nodes] = np.minimum(best[nodes], found)

    away = np.hypot(*gaps(slice(None), x.min(), x.max(), y.min(), y.max()))
    for slot in np.flatnonzero(away == 0).tolist():
        visit(slot, 0.0)
    for slot in away.argsort().tolist():
        if away[slot] >= (radius := best.max()):
            break
        visit(slot, radius)
    if not len(keys):
        return np.full_like(best, np.nan)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(best / 2, 1)) if mesh.geographic else best
