"""The stage behind `robust=True`: it takes gross outliers out, for every method alike."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsplines.blocks.arrange import LevelLayout
from dsplines.core.batch import Batch
from dsplines.core.types import Floats
from dsplines.local import outliers
from dsplines.runtime.shuffle import Share
from dsplines.runtime.workspace import Workspace
from dsplines.spline.mesh import Mesh
from dsplines.stages.levels.shuffle_points import shuffle_points
from dsplines.stages.plan.planner import Planner
from dsplines.stages.prepare.sample import draw_sample
from dsplines.stages.prepare.survey import Survey, keep, kept
from dsplines.storage.location import Location

OUTLIER = "outlier"
_BLOCK_CELLS = 128


def _screen(
    layout: LevelLayout, like: Batch, scratch: Location | None, share: Share
) -> tuple[Any, int, Floats]:
    """Keep the points that are no outliers, with the columns that `like` has."""
    clean, layers = [np.empty((0, 4 + len(like.columns)))], [np.empty(0, np.int64)]
    dropped = [np.empty((0, 3))]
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
        places = layout.mesh.from_cells(*window.points[gross, :2].T)
        dropped.append(np.c_[np.full(gross.sum(), key // layout.tiling.blocks), *places])
    u, v, z, weights, *further = np.concatenate(clean).T.copy()
    named = zip(like.columns.items(), further, strict=True)
    batch = Batch(
        *layout.mesh.from_cells(u, v),
        z,
        None if like.weights is None else weights,
        None if like.layer is None else np.concatenate(layers),
        columns={name: column.astype(kind.dtype) for (name, kind), column in named},
    )
    return (
        keep(batch, scratch, f"screened/{share.low}") if len(z) else None,
        len(z),
        np.concatenate(dropped),
    )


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
    stage, names = "shuffle to drop outliers", list(points.columns)
    exchange = shuffle_points(survey.pieces, layout, 1.0, workspace, stage, columns=names)
    task = partial(_screen, layout, points.subset(np.arange(0)), workspace.scratch)
    results = workspace.runner.recorded("drop outliers", task, exchange.shares())
    notes, counts, gross = zip(*results, strict=True)
    pieces = [kept(note, workspace.scratch) for note in notes if note is not None]
    found = np.concatenate([np.reshape(rows, (-1, 3)) for rows in gross])
    reasons = {OUTLIER: len(found), "in a crowded cell": survey.count - sum(counts) - len(found)}
    dropped = survey.dropped | {reason: count for reason, count in reasons.items() if count}
    return replace(survey, pieces=pieces, count=sum(counts), dropped=dropped, outliers=found)


def without_outliers(planner: Planner, workspace: Workspace) -> Planner:
    """Drop the outliers, and plan again for the points that are left."""
    found, options = drop_outliers(planner, workspace), planner.options
    if options.anchor is not None and options.anchor.outliers:
        # An update must look for outliers on the same cells.
        options = replace(options, anchor=replace(options.anchor, spacing=planner.spacings))
    again = Planner.of(options, found, draw_sample(found, workspace.runner), planner.region)
    return replace(again, barriers=planner.barriers)
