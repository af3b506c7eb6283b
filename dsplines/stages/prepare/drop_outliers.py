"""The stage behind `robust=True`: it takes gross outliers out, for every method alike."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsplines.blocks.arrange import LevelLayout
from dsplines.core.batch import Batch
from dsplines.local import outliers
from dsplines.runtime.shuffle import Share
from dsplines.runtime.workspace import Workspace
from dsplines.spline.mesh import Mesh
from dsplines.stages.levels.shuffle_points import shuffle_points
from dsplines.stages.plan.planner import Planner
from dsplines.stages.prepare.survey import Survey, keep, kept
from dsplines.storage.location import Location

_BLOCK_CELLS = 128


def _screen(
    layout: LevelLayout, weighted: bool, layered: bool, scratch: Location | None, share: Share
) -> tuple[Any, int, int]:
    clean, layers, count = [np.empty((0, 4))], [np.empty(0, np.int64)], 0
    for key, parts in share.load(layout.shrink).items():
        window, (low, high, left, right) = (
            layout.window(key, np.concatenate(parts)),
            layout.own(key),
        )
        counts = np.diff(window.starts[:-1])
        own = np.zeros(counts.shape, bool)
        own[low:high, left:right] = True
        gross = outliers.find_outliers(
            window, np.ascontiguousarray(np.argwhere(own & (counts > 0)))
        )
        clean.append(window.points[np.repeat(own.ravel(), counts.ravel()) & ~gross])
        layers.append(np.full(len(clean[-1]), key // layout.tiling.blocks))
        count += int(gross.sum())
    u, v, z, weights = np.concatenate(clean).T.copy()
    layer = np.concatenate(layers) if layered else None
    batch = Batch(*layout.mesh.from_cells(u, v), z, weights if weighted else None, layer)
    return keep(batch, scratch, f"screened/{share.low}") if len(z) else None, len(z), count


def drop_outliers(planner: Planner, workspace: Workspace) -> Survey:
    """Return the survey with its outliers dropped, and counted."""
    survey, points = planner.survey, planner.sample.points
    if planner.options.anchor is not None and not planner.options.anchor.outliers:
        options = replace(planner.options, anchor=None)
        planner = Planner.of(options, survey, planner.sample, planner.region)
    # The mesh covers all the data, since points outside the region inform its edge.
    bounds = survey.bounds
    sides = (bounds[1] - bounds[0]) * planner.x_scale, bounds[3] - bounds[2]
    size = planner.spacing * math.sqrt(outliers.POINTS_PER_CELL)
    columns, rows = (max(round(side / size + 1e-3), 1) for side in sides)
    mesh = Mesh(bounds, columns, rows, survey.geographic, planner.aspect)
    if planner.options.anchor is not None:
        width, height = (step * math.sqrt(outliers.POINTS_PER_CELL) for step in planner.spacings)
        lattice = *planner.origin, width, height
        mesh = Mesh.anchored(bounds, lattice, survey.geographic, planner.aspect)
    layout = LevelLayout(mesh, 0, mesh.tiling(0, _BLOCK_CELLS), outliers.LIMITS.reach + 1)
    exchange = shuffle_points(survey.pieces, layout, 1.0, workspace, "shuffle to drop outliers")
    task = partial(
        _screen, layout, points.weights is not None, points.layer is not None, workspace.scratch
    )
    results = workspace.runner.recorded("drop outliers", task, exchange.shares())
    notes, counts, gross = zip(*results, strict=True)
    pieces = [kept(note, workspace.scratch) for note in notes if note is not None]
    reasons = {"outlier": sum(gross), "in a crowded cell": survey.count - sum(counts) - sum(gross)}
    dropped = survey.dropped | {reason: count for reason, count in reasons.items() if count}
    return replace(survey, pieces=pieces, count=sum(counts), dropped=dropped)
