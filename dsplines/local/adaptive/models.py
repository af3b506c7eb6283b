"""Kriging models by their parameters, and their likelihoods on a domain.

Distances are in the spacing of the domain's sites, so parameters mean the same on every level.
"""

import math
from typing import NamedTuple

import numpy as np

from dsplines.compiled.lanes import WIDTH
from dsplines.compiled.policy import helper
from dsplines.core.types import Floats
from dsplines.local.adaptive import kriging
from dsplines.local.adaptive.kriging import NUGGET, OFFSET, SLOPE, Ensemble
from dsplines.local.adaptive.neighbours import MOST_SITES
from dsplines.local.adaptive.readings import REACH, SPACING, Readings, readings_room

#: A model's parameters: its power; the logarithms of its rounding, plus `SHARP`, and of its nugget
#: over its `detail`; and the two parts of its stretch. Means of them are sensible models.
POWER, ROUNDING, NOISINESS, STRETCH_COSINE, STRETCH_SINE = range(5)
Parameters = tuple[float, float, float, float, float]
SHARP = 0.5
#: Neighbouring errors are not as independent as the likelihood takes them to be, so the models of
#: one domain are weighted by this power of it.
TEMPER = 0.3
#: In spacings: about how close the closest sites of a domain come.
_CLOSEST = 0.2
#: Across a domain, a random slope varies this many times as much as the rest. The scores are then
#: nearly those of a plane that is not known.
_RANDOM_SLOPE = 3.0


class Trial(NamedTuple):
    """Room to try eight models on a domain. The ensembles share their results."""

    readings: Readings
    single: Ensemble
    double: Ensemble


def trial_room() -> Trial:
    """Allocate a `Trial`."""
    single, double = (kriging.ensemble(MOST_SITES, dtype) for dtype in (np.float32, np.float64))
    return Trial(readings_room(), single._replace(results=double.results), double)


@helper
def detail(models: Floats, lane: int, step: float) -> float:
    """The nugget whose third differences, over a step, would vary as much as a model's signal."""
    near = 1.5 * kriging.variogram_at(models, lane, step)
    near -= 0.6 * kriging.variogram_at(models, lane, 2 * step)
    return max(near + 0.1 * kriging.variogram_at(models, lane, 3 * step), 0.0)


@helper
def set_model(trial: Trial, lane: int, parameters: Parameters) -> None:
    """Give a lane the model that has some parameters."""
    models, summary = trial.double.models, trial.readings.summary
    power, rounding, noisiness, cosine, sine = parameters
    rounding, reach = max(math.exp(rounding) - SHARP, 0.0), summary[REACH]
    kriging.set_variogram(models, lane, min(max(power, 0.5), 1.5), rounding)
    kriging.set_stretch(models, lane, cosine, sine, summary[SPACING])
    models[NUGGET, lane] = math.exp(noisiness) * detail(models, lane, 1.0)
    across = kriging.variogram_at(models, lane, reach) + models[NUGGET, lane]
    models[SLOPE, lane] = _RANDOM_SLOPE * across / (reach * reach)


@helper
def score(trial: Trial, count: int, precision: float) -> bool:
    """Score the models that were set; return whether single precision was enough.

    It is if their least variances are over `precision` times their largest.
    """
    models, reach, is_enough = trial.double.models, trial.readings.summary[REACH], True
    for lane in range(WIDTH):
        largest = kriging.variogram_at(models, lane, reach) + models[OFFSET, lane]
        largest += models[SLOPE, lane] * reach * reach
        is_enough &= models[NUGGET, lane] + detail(models, lane, _CLOSEST) > precision * largest
        for item in range(len(models)):
            trial.single.models[item, lane] = models[item, lane]
    if is_enough:
        kriging.score(trial.single, trial.readings.table, count)
    else:
        kriging.score(trial.double, trial.readings.table, count)
    return is_enough
