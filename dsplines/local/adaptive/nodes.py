"""Which variogram and direction suit a place.

At every third vertex, a *node*, a fixed set of variograms is scored by likelihood. A patch pools
the scores of the nodes around it, and takes the mean of the parameters by the result. So it
chooses from a few hundred sites, and its pool changes gradually with the data.
"""

import math
from typing import NamedTuple

import numpy as np

from dsplines.compiled.elementary import ramp
from dsplines.compiled.lanes import WIDTH
from dsplines.compiled.policy import helper
from dsplines.core.types import Floats
from dsplines.local.adaptive import models
from dsplines.local.adaptive.kriging import SCORE, X, Y
from dsplines.local.adaptive.models import NOISINESS, STRETCH_COSINE, STRETCH_SINE, TEMPER, Trial
from dsplines.local.adaptive.readings import MOST_FILLED, RELIEF, SPACING, Readings

#: In cells: the distance between nodes, and those within which a patch pools them. Detail is local,
#: but noise is a trait of the survey, so a node that finds little else counts farther.
STEP, _DETAIL_CELLS, POOL_CELLS = 3, 6, 9
#: A node comes to be such a one between these values of its NOISINESS, and of its sites' FILLED.
#: Among means of many points, what looks like noise is detail that they have blurred.
_NOISY, _UNFILLED = (0.5, 2.5), (1.0, 0.3)

#: Each variogram's power, rounding, and nugget over its detail, in sets of eight. Each set ends
#: with three that lead on to the next, which is smoother or noisier.
_VARIOGRAMS: list[list[tuple[float, float, float]]] = [
    [(0.5, 0, 0.012), (1, 0, 0.012), (1.5, 0, 0.012), (1.5, 0.6, 0.012), (1.25, 0, 0.7)],
    [(1, 1.5, 0.012), (1.5, 1, 0.7), (1.5, 1, 8)],
    [(0.5, 1, 0.1), (0.5, 2, 2), (1.5, 1, 2.5), (1.25, 0.5, 10), (1.5, 2.5, 40)],
    [(1.5, 2.5, 1000), (1, 2.5, 4), (1, 3, 0.1)],
    [(0.5, 4, 0.1), (1, 6, 0.02), (1, 6, 1), (1, 6, 50), (1, 12, 0.1)],
    [(1, 12, 10), (1, 12, 1000), (1, 30, 1)],
]
_SCORES, _FIRST_LEADING = 3 * WIDTH, 5
#: In log-likelihood. A set is skipped if those that lead to it fall this far short of the best,
#: and is then taken to fall this much further. No model falls further than the last.
_HOPELESS, _UNSCORED, _WORST = 10.0, 3.0, 20.0
#: The last set is tried as the sites' spacing rises between these numbers of cells. Closer sites
#: are means that blur the ground, and would make it seem that smooth.
_UNCROWDED = 0.3, 0.45
#: Scores need less precision than values do, since they are pooled.
_PRECISION = 3e-6

#: The stretch that is tried each way, and the change of rounding and noise in a second try.
_PROBE, _SHARPER, _QUIETER = 0.4, -0.3, -1.5
#: The stretch is this many times the evidence for it a site, as if so many more sites gave none.
_GAIN, _SCEPTICAL_SITES = 1.8, 30.0
#: Pairs within so many spacings show whether the sites lie on lines. Between these two measures of
#: that, the evidence for a direction comes to be believed.
_PAIR, _LINED_UP = 1.3, (0.2, 0.03)
#: The weights of the nodes within the pool and within a step, for the variogram and the direction.
_VARIOGRAM_WEIGHTS, _DIRECTION_WEIGHTS = (1.2, 0.3), (0.5, 1.0)
#: Between so many sites, a domain comes to have too few to tell noise from detail.
_FEW_SITES = 24.0, 12.0

#: The columns of a node: each variogram's score, then the evidence for the two parts of the
#: stretch, the number of sites behind that, the node's weight, its relief, and the square of
#: the distance at which it still counts.
_COSINE, _SINE, _SITES, WEIGHT, _RELIEF, _REACH = range(_SCORES, _SCORES + 6)
COLUMNS = _REACH + 1


class Pool(NamedTuple):
    """Room to pool nodes."""

    #: The scored variograms' parameters.
    variograms: Floats
    #: A node's columns, summed over the pool, and the parameters that follow from them.
    pooled: Floats
    parameters: Floats


def pool_room() -> Pool:
    """Allocate a `Pool`."""
    variograms = np.concatenate(_VARIOGRAMS)
    variograms[:, 1:] = np.log(variograms[:, 1:] + (models.SHARP, 0))
    return Pool(variograms, np.empty(COLUMNS), np.empty(STRETCH_SINE + 1))


@helper
def _take_mean(pool: Pool, scores: Floats) -> None:
    """Set the variogram's parameters to the mean of the scored ones, by their likelihoods."""
    top, total, power, rounding, noisiness = -np.inf, 0.0, 0.0, 0.0, 0.0
    for model in range(_SCORES):
        top = max(top, scores[model])
    for model in range(_SCORES):
        weight, own = math.exp(scores[model] - top), pool.variograms[model]
        total, power = total + weight, power + weight * own[0]
        rounding, noisiness = rounding + weight * own[1], noisiness + weight * own[2]
    parameters = pool.parameters
    parameters[0], parameters[1], parameters[2] = power / total, rounding / total, noisiness / total


@helper
def _score_variograms(trial: Trial, pool: Pool, count: int, node: Floats) -> None:
    top, leading, chance = -np.inf, -np.inf, 1.0
    for first in range(0, _SCORES, WIDTH):
        if chance:
            for lane in range(WIDTH):
                own = pool.variograms[first + lane]
                models.set_model(trial, lane, (own[0], own[1], own[2], 0.0, 0.0))
            models.score(trial, count, _PRECISION)
        unscored, leading = leading - _UNSCORED, -np.inf
        for lane in range(WIDTH):
            found = trial.double.results[SCORE, lane]
            if first:
                found = unscored + chance * (max(found, top - _WORST) - unscored)
            node[first + lane], top = found, max(top, found)
            if lane >= _FIRST_LEADING:
                leading = max(leading, found)
        chance *= ramp(leading - top, (-_HOPELESS, 0.0))
        if first:
            chance *= ramp(trial.readings.summary[SPACING], _UNCROWDED)
    for model in range(_SCORES):
        node[model] = max(node[model] - top, -_WORST)


@helper
def _lined_up(readings: Readings, near: int) -> float:
    """From 0 to 1, how far the close pairs of sites all lie along one direction."""
    table, cosine, sine, total = readings.table, 0.0, 0.0, 1.0
    scale = 1 / (_PAIR * readings.summary[SPACING]) ** 2
    for site in range(near):
        for other in range(site):
            x, y = table[site, X] - table[other, X], table[site, Y] - table[other, Y]
            squared = x * x + y * y + 1e-30
            weight = max(1 - squared * scale, 0.0)
            total, weight = total + weight, weight / squared
            cosine, sine = cosine + weight * (x * x - y * y), sine + weight * 2 * x * y
    return (cosine * cosine + sine * sine) / (total * total)


@helper
def _score_directions(trial: Trial, pool: Pool, near: int, count: int, node: Floats) -> None:
    """Find how the log-likelihood of the node's own variogram rises with each part of a stretch."""
    own = pool.parameters
    for lane in range(WIDTH):
        part, again = _PROBE * (1 - 2 * (lane & 1)), lane // 4
        rounding, noisiness = own[1] + _SHARPER * again, own[2] + _QUIETER * again
        cosine, sine = part * (lane & 2 == 0), part * (lane & 2 != 0)
        models.set_model(trial, lane, (own[0], rounding, noisiness, cosine, sine))
    models.score(trial, count, _PRECISION)
    scores, top, total, cosine, sine = trial.double.results[SCORE], -np.inf, 0.0, 0.0, 0.0
    for lane in range(WIDTH):
        top = max(top, scores[lane])
    for lane in range(WIDTH):
        weight, first = math.exp(TEMPER * (scores[lane] - top)), lane & 4
        cosine += weight * (scores[first] - scores[first + 1])
        sine, total = sine + weight * (scores[first + 2] - scores[first + 3]), total + weight
    # Along a line of sites, a variogram that is a little too rough looks like a direction.
    belief = ramp(_lined_up(trial.readings, near), _LINED_UP) / total
    node[_COSINE], node[_SINE], node[_SITES] = cosine * belief, sine * belief, count


@helper
def score(trial: Trial, pool: Pool, near: int, count: int, share: float, node: Floats) -> None:
    """Fill a node's columns from the readings of its domain, in which kriging has a share."""
    summary = trial.readings.summary
    _score_variograms(trial, pool, count, node)
    _take_mean(pool, node)
    noisy = ramp(pool.parameters[NOISINESS], _NOISY) * ramp(summary[MOST_FILLED], _UNFILLED)
    node[_REACH] = (_DETAIL_CELLS + (POOL_CELLS - _DETAIL_CELLS) * noisy) ** 2
    _score_directions(trial, pool, near, count, node)
    # Nodes that are close, for the spacing of the sites, share them, and so count less.
    node[WEIGHT], node[_RELIEF] = share * min(1 / summary[SPACING] ** 2, 1.0), summary[RELIEF]


@helper
def around(vertex: int) -> range:
    """Along one axis, the nodes that a vertex pools."""
    return range((vertex - POOL_CELLS) // STEP + 1, (vertex + POOL_CELLS - 1) // STEP + 1)


@helper
def choose(pool: Pool, nodes: Floats, column: int, row: int, count: int, relief: float) -> None:
    """Choose the parameters for the domain at a vertex, which is counted from the first node."""
    pooled = pool.pooled
    for item in range(COLUMNS):
        pooled[item] = 0.0
    for up in around(row):
        for across in around(column):
            node = nodes[up, across]
            squared = (STEP * across - column) ** 2 + (STEP * up - row) ** 2
            if not node[WEIGHT] or squared >= node[_REACH]:
                continue
            # Rough ground learns nothing from smooth ground beside it, nor that from it.
            likeness = (2 / (node[_RELIEF] / relief + relief / node[_RELIEF])) ** 2
            wide = likeness * (1 - squared / node[_REACH]) ** 2 * node[WEIGHT]
            close = likeness * max(1 - squared / STEP**2, 0.0) ** 2
            weight = _VARIOGRAM_WEIGHTS[0] * wide + _VARIOGRAM_WEIGHTS[1] * close
            for model in range(_SCORES):
                pooled[model] += weight * node[model]
            weight = _DIRECTION_WEIGHTS[0] * wide + _DIRECTION_WEIGHTS[1] * close
            for item in range(_COSINE, _SITES + 1):
                pooled[item] += weight * node[item]
    # A map that missed its few sites would look wrong, so noise then has a price.
    price = ramp(float(count), _FEW_SITES)
    for model in range(_SCORES):
        pooled[model] -= price * max(pool.variograms[model, NOISINESS] + 2, 0.0)
    _take_mean(pool, pooled)
    gain = _GAIN / (pooled[_SITES] + _SCEPTICAL_SITES)
    pool.parameters[STRETCH_COSINE] = gain * pooled[_COSINE]
    pool.parameters[STRETCH_SINE] = gain * pooled[_SINE]
