"""Cuts a mesh into blocks that suit the memory, and estimates the size of the job."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dsplines.blocks.barriers import BIN_CELLS
from dsplines.core.types import Floats
from dsplines.local.recipe import AdaptiveRecipe, Recipe
from dsplines.runtime.shuffle import needs_merging
from dsplines.runtime.workspace import BYTES_PER_POINT, Workspace
from dsplines.spline.knots import PER_CELL
from dsplines.spline.mesh import Mesh, Tiling
from dsplines.spline.records import block_bytes
from dsplines.spline.segments import subdivide
from dsplines.stages.plan.design import Design
from dsplines.stages.plan.planner import ADAPTIVE_SIDE, Planner

#: The blocks of a store that will be updated, so that a change redoes little beyond itself.
_UPDATED_SIDE = 64
#: Densities are measured from few neighbours, so the highest overstates the truth by this or more.
_DENSITY_SCATTER = 1.5


def _stored_blocks(planner: Planner, mesh: Mesh, tiling: Tiling) -> float:
    """About how many blocks the finest level would have."""
    layers = planner.filled_layers
    if tiling.blocks == 1:
        return float(tiling.blocks * layers)
    u, v = mesh.to_cells(planner.sample.points.x, planner.sample.points.y)
    inside = (u >= tiling.west) & (u < tiling.east) & (v >= tiling.south) & (v < tiling.north)
    across, up = u[inside] // tiling.block_columns, v[inside] // tiling.block_rows
    seen = len(np.unique(tiling.key_of(0, across, up)))
    area = math.prod(mesh.cell_size) * tiling.block_columns * tiling.block_rows
    spread = planner.occupied(area * planner.x_scale)
    return float(min(max(seen * layers, spread), tiling.blocks * layers))


def design_blocks(
    planner: Planner,
    mesh: Mesh,
    recipe: Recipe | AdaptiveRecipe,
    workspace: Workspace,
    for_updates: bool = False,
) -> Design:
    """Choose the blocks: as large as memory allows, unless they would be mostly empty."""
    largest = 256 // recipe.continuity**2
    design = Design(mesh, recipe, largest, 1 / planner.good_weight, _barriers_on(planner, mesh))
    side = planner.options.block_cells
    if isinstance(recipe, AdaptiveRecipe):
        # A small survey takes smaller blocks, so that every thread has some. So does a store
        # that will be updated, so that a change redoes little beyond itself.
        small = mesh.columns * mesh.rows < (4 * ADAPTIVE_SIDE) ** 2 and planner.filled_layers == 1
        side = side or ADAPTIVE_SIDE >> (small or for_updates)
        # Sites merge in squares of two cells.
        return replace(design, block_cells=side + side % 2)

    repeats = planner.survey.count / planner.density.count if planner.options.region is None else 1
    fullest = math.prod(mesh.cell_size) / planner.density.areas.min() * repeats / _DENSITY_SCATTER
    layout = design.layout(0)
    fullest = min(fullest, layout.capacity)
    if layout.condensing and fullest > layout.condensing.crowd:
        design = replace(design, condense_first=True)
        fullest = layout.condensing.crowd
    if side is not None:
        return replace(design, block_cells=side)

    def held(side: int) -> float:
        sides = (min(side + 2 * layout.halo, count) for count in (mesh.columns, mesh.rows))
        return float(min(math.prod(sides) * fullest, planner.survey.layer_counts.max()))

    def stored(side: int) -> float:
        tiling = mesh.tiling(0, side)
        return _stored_blocks(planner, mesh, tiling) * tiling.block_columns * tiling.block_rows

    side = largest
    while side > 16 and held(side) > workspace.task_points:
        side //= 2
    full = planner.active_cells(planner.size_of(mesh)) > 0.8 * mesh.columns * mesh.rows
    while side > 128 and not full and stored(side) > 1.3 * stored(side // 2):
        side //= 2
    return replace(design, block_cells=min(side, _UPDATED_SIDE) if for_updates else side)


def _barriers_on(planner: Planner, mesh: Mesh) -> Floats | None:
    if planner.barriers is None:
        return None
    starts, ends = (
        np.stack(mesh.to_cells(*pair.T), axis=1) for pair in np.hsplit(planner.barriers, 2)
    )
    return np.hstack(subdivide(starts, ends, np.hypot(*(ends - starts).T), 2 * BIN_CELLS)[:2])


def default_design(planner: Planner, workspace: Workspace) -> Design:
    """The design for the method given; for "auto", for the kind that it mostly chooses."""
    return design_blocks(planner, *planner.default(planner.likely_method), workspace)


def estimate_size(planner: Planner, design: Design, workspace: Workspace) -> dict[str, Any]:
    """The size of a job, as a dry run shows it."""
    mesh, recipe = design.mesh, design.recipe
    tiling = mesh.tiling(0, design.block_cells)
    if isinstance(recipe, AdaptiveRecipe):
        blocks = math.ceil(_stored_blocks(planner, mesh, tiling))
        # The sites of all the levels take about three times the room of the points.
        routed = 4.0 * planner.survey.count
        cells = min(mesh.columns, design.block_cells) * min(mesh.rows, design.block_cells)
        size = cells * PER_CELL**2 * (12 if recipe.uncertainty else 8)
        if not (planner.options.cells or planner.options.cell_size):
            # Sparse parts have no fine level.
            blocks = min(blocks, math.ceil(2 * planner.density.count / cells))
    else:
        every = tiling.blocks * planner.filled_layers
        blocks = (
            every if recipe.continuity == 2 else math.ceil(_stored_blocks(planner, mesh, tiling))
        )
        routed = planner.survey.count * (1.5 if design.condense_first else design.layout(0).copies)
        size = block_bytes(tiling.block_columns, tiling.block_rows, recipe.continuity)
    block_tasks = min(blocks, math.ceil(routed / workspace.task_load(routed)))
    runs = routed / workspace.task_points
    row_bytes = 24 if planner.sample.points.weights is None else 32
    return {
        "region": mesh.region,
        "points": planner.survey.count,
        "layers": len(planner.survey.layer_counts),
        "cells": (mesh.columns, mesh.rows),
        "block_cells": design.block_cells,
        "blocks": blocks,
        "tasks": 3 * len(planner.survey.pieces) + 2 * block_tasks,
        "task_memory_bytes": int(min(routed, workspace.task_points) * BYTES_PER_POINT + 4 * size),
        "scratch_bytes": int(routed * row_bytes * (1 + needs_merging(runs * block_tasks, runs))),
        "model_bytes": blocks * size,
    }
