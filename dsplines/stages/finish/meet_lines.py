"""Breaklines and shores: as further points before the fit, and as corrections after it."""

from functools import partial

import numpy as np

from dsplines.core.batch import Batch
from dsplines.core.types import Evaluator, Floats
from dsplines.errors import InputError
from dsplines.runtime.runner import Runner
from dsplines.spline.segments import near, shares_within, subdivide, widened
from dsplines.stages.plan.planner import Planner
from dsplines.stages.prepare.additions import Additions
from dsplines.wrappers.lines import Lines
from dsplines.wrappers.trend import Given
from dsplines.wrappers.wrapping import Wrapping

#: In cells or spacings, whichever are larger: how far a correction reaches.
_REACH = 1.5
#: The misses are taken so many times in a reach, and are linear in between.
_STEPS_IN_A_REACH = 8
#: The most segments, times layers, that lines are cut into.
MOST_SEGMENTS = 20_000_000
_TASK_POINTS = 1 << 18


def _cut(
    rows: Floats, planner: Planner, step: float, layers: int
) -> tuple[Floats, Floats, np.ndarray]:
    """Cut up as much of some segments as can inform the region."""
    starts, ends = np.hsplit(rows, 2)
    shape, box = planner.x_scale, widened(planner.region)
    enter, leave = shares_within(starts, ends, box)
    lengths = np.hypot((ends[:, 0] - starts[:, 0]) * shape, ends[:, 1] - starts[:, 1])
    if (count := (lengths @ (leave - enter) / step + len(rows)) * layers) > MOST_SEGMENTS:
        raise InputError(
            f"The lines and shores would be cut into {count:.3g} segments, and the limit is "
            f"{MOST_SEGMENTS:,}. Simplify them, or set a larger cell_size=."
        )
    return subdivide(starts, ends, lengths, step, box)


def _first_variable(planner: Planner) -> slice:
    """The layers to which the heights of lines and polygons belong."""
    return slice(len(planner.survey.layer_counts) // planner.survey.variables)


def breakline_points(planner: Planner, additions: Additions) -> Batch:
    """Points along the breaklines, about as far apart as the data, at every time that has data."""
    assert additions.breaklines is not None
    layers = np.flatnonzero(planner.survey.layer_counts[_first_variable(planner)])
    starts, ends, _ = _cut(additions.breaklines, planner, planner.spacing, len(layers))
    is_last = (ends != np.roll(starts, -1, axis=0)).any(axis=1)
    rows, sites = np.concatenate([starts, ends[is_last]]), planner.sample.points
    rows = near(np.c_[rows[:, :2], rows], widened(planner.region))[:, 2:]
    x, y, z = np.tile(rows.T, len(layers))
    weights = None if sites.weights is None else np.full(len(x), planner.good_weight)
    layer = None if sites.layer is None else np.repeat(layers, len(rows))
    return Batch(x, y, z, weights, layer, covariates=additions.covariates_at(np.c_[x, y], sites))


def _heights(model: Evaluator, wrapping: Wrapping, layers: int, places: Floats) -> Floats:
    """The surface at rows of x, y and any covariates."""
    x, y, *covariates = places.T.copy()
    return wrapping.wrap(model, list(map(Given, covariates))).at_points(x, y, (0, 0), range(layers))


def meet_lines(
    model: Evaluator,
    wrapping: Wrapping,
    planner: Planner,
    cell: float,
    additions: Additions,
    runner: Runner,
) -> Lines:
    """Find the lakes' levels, and what a surface misses along the breaklines and shores."""
    reach, layers = _REACH * max(cell, planner.spacing), len(planner.survey.layer_counts)
    breaklines = np.empty((0, 6)) if additions.breaklines is None else additions.breaklines
    shores = np.empty((0, 5)) if additions.shores is None else additions.shores
    rows = np.concatenate([breaklines, np.insert(shores[:, :4], [2, 4], np.nan, axis=1)])
    starts, ends, numbers = _cut(rows, planner, reach / _STEPS_IN_A_REACH, layers)
    vertices = np.stack([starts, ends], axis=1).reshape(-1, 3)
    west, east, south, north = planner.region
    places = np.clip(vertices[:, :2], (west, south), (east, north))
    outside = np.hypot(*((vertices[:, :2] - places) * (planner.x_scale, 1)).T)
    if (covariates := additions.covariates_at(places, planner.sample.points)) is not None:
        places = np.c_[places, covariates]
    parts = np.array_split(places, -(-len(places) * layers // _TASK_POINTS))
    heights = np.hstack(runner.map("meet lines", partial(_heights, model, wrapping, layers), parts))

    lakes = np.repeat(np.append(np.full(len(breaklines), -1), shores[:, 4])[numbers], 2).astype(
        np.int64
    )
    given = np.empty(0) if additions.lake_heights is None else additions.lake_heights
    levels, first = np.full((layers, len(given)), np.nan), _first_variable(planner)
    levels[first] = given
    order = lakes.argsort(kind="stable")
    for lake in np.flatnonzero(np.isnan(levels[-1])):
        shore = order[slice(*lakes.searchsorted((lake, lake + 1), sorter=order))]
        # A shore beyond the region says nothing of the ground, unless there is no other.
        usual = np.median(heights[:, shore[outside[shore] == outside[shore].min()]], axis=1)
        np.copyto(levels[:, lake], usual, where=np.isnan(levels[:, lake]))
    wanted = np.full(heights.shape, np.nan)
    wanted[first] = vertices[:, 2]
    wanted[:, lakes >= 0] = levels[:, lakes[lakes >= 0]]
    misses = np.nan_to_num(wanted - heights).reshape(layers, -1, 2)
    kept = (outside.reshape(-1, 2).min(axis=1) < reach / _STEPS_IN_A_REACH) & (
        starts[:, :2] != ends[:, :2]
    ).any(axis=1)
    centre = planner.central_longitude
    segments = np.c_[starts[:, :2], ends[:, :2]][kept]
    return Lines(
        segments,
        np.ascontiguousarray(misses[:, kept]),
        reach,
        planner.x_scale,
        shores,
        levels,
        centre,
    )
