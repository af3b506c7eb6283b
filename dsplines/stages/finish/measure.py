"""The residuals of a fit at points."""

from functools import partial

import numpy as np

from dsplines.core.batch import Batch
from dsplines.core.evaluation import by_layer, uncertainty_of
from dsplines.core.types import Evaluator, Floats
from dsplines.runtime.runner import Runner
from dsplines.wrappers.transforms import Transforms
from dsplines.wrappers.trend import Given
from dsplines.wrappers.wrapping import Wrapping

_LEAST_IN_A_TASK = 2048


def fitted_at(
    model: Evaluator, wrapping: Wrapping, points: Batch, deviations: bool = False
) -> Floats:
    """Return the surface, or its deviation, at each point, with its layer and covariates."""
    out = np.full(points.rows, np.nan)
    for layer, some in by_layer(points.layer, points.rows):
        given = [] if points.covariates is None else list(map(Given, points.covariates[some].T))
        evaluator: Evaluator | None = wrapping.wrap(model, given)
        if evaluator and deviations:
            evaluator = uncertainty_of(evaluator)
        if evaluator:
            out[some] = evaluator.at_points(points.x[some], points.y[some], (0, 0), layer)[0]
    return out


def residuals_of(wrapping: Wrapping, points: Batch, fitted: Floats) -> Floats:
    """Return the values less the fit. Angles differ by the shorter way round."""
    residuals = points.z - fitted
    if (transforms := wrapping.find(Transforms)) and "angle" in transforms.names:
        turns = np.array(transforms.names)[points.layer_numbers // wrapping.per_variable] == "angle"
        residuals -= 360 * (residuals / 360).round() * turns
    return residuals


def _residuals(model: Evaluator, wrapping: Wrapping, points: Batch) -> Floats:
    return residuals_of(wrapping, points, fitted_at(model, wrapping, points))


def residuals_at(model: Evaluator, wrapping: Wrapping, points: Batch, runner: Runner) -> Floats:
    """Return the residuals at a sample; NaN outside the region."""
    # Bands keep each task to its own blocks of a stored model.
    order = np.lexsort((points.y,) if points.layer is None else (points.y, points.layer))
    bands = np.array_split(order, max(min(len(order) // _LEAST_IN_A_TASK, 2 * runner.threads), 1))
    results = runner.map("measure", partial(_residuals, model, wrapping), map(points.subset, bands))
    residuals = np.empty(len(order))
    residuals[order] = np.concatenate(results)
    return residuals
