"""Ordinary kriging with eight models side by side, and each one's restricted likelihood.

A model's variogram is, with h the distance after stretching,

    gamma(h) = ((h^2 + c^2)^(p/2) - c^p) / ((1 + c^2)^(p/2) - c^p) + s h^2,   p from 1/2 to 3/2,

in which s gives a random slope. A reading at site i has noise of variance n_i, the nugget times the
site's own factor. The differences d_i = z_i - z_0 from the first site then have the covariance

    K_ij = gamma_i0 + gamma_j0 - gamma_ij + n_0 + [i = j] n_i.

With K = L L' and e = L^-1 d, row i is the error at site i given those before it. With the sill
profiled out, and m + 3 sites, the log-likelihood is

    log s - sum log L_ii - m/2 log(sum e_i^2 / m).

As s grows, that tends to the restricted likelihood for a plane that is not known, so that no model
gains by explaining a slope.

See Stein (1999), Interpolation of Spatial Data, on kriging with generalised covariances.
"""

import math
from typing import NamedTuple

import numpy as np

from dsplines.compiled.elementary import logarithm
from dsplines.compiled.lanes import (
    Lanes,
    aligned,
    fill,
    fill_like,
    load,
    maximum,
    root,
    store,
    where_less,
    widened,
)
from dsplines.compiled.policy import helper, unsigned
from dsplines.core.types import Floats
from dsplines.local import cholesky

#: The rows of a table of models. The variogram is q (A + q (B + q C)) + SLOPE h^2 - OFFSET, with
#: q = (h^2 + ROUNDING)^(1/4). A place (x, y) is stretched to (XX x + XY y, XY x + YY y).
A, B, C, SLOPE, OFFSET, ROUNDING, NUGGET, XX, XY, YY = range(10)
#: The columns of a domain's readings. A reading is a mean over about a circle of some RADIUS.
X, Y, VALUE, NOISE, RADIUS = range(5)
#: The rows of the results: the log-likelihood, the sill, and the constant in the fit.
SCORE, SILL, CONSTANT = range(3)
#: The columns of the work for each site: its stretched place, gamma_i0, its weight in the fit, and
#: its noise.
_P, _Q, _TO_FIRST, _FACTOR, _NOISE = range(5)
#: A mean's error from the bending of the ground counts this many times, since neighbours share it.
_BIAS = 6.0
#: The most runs of lanes that the places of a patch fill.
_RUNS = 8


class Ensemble(NamedTuple):
    """Eight models, and room to solve them in one precision."""

    models: Floats
    sites: Floats
    matrix: Floats
    floor: Floats
    #: In double precision.
    results: Floats
    #: For one model's variance: each site's error, at every place.
    row: Floats


def ensemble(size: int, dtype: type) -> Ensemble:
    """Allocate room for domains of up to `size` sites."""
    shapes = (YY + 1,), (size, 5), (size + cholesky.SPARE, size + 1), (size,)
    models, sites, matrix, floor = (aligned(*shape, dtype=dtype) for shape in shapes)
    return Ensemble(models, sites, matrix, floor, aligned(3), aligned(size, _RUNS, dtype=dtype))


@helper
def set_variogram(models: Floats, lane: int, power: float, rounding: float) -> None:
    """Give a lane a variogram that is 1 at a distance of 1. Other powers mix the two nearest."""
    at_zero, at_one = math.sqrt(rounding), math.sqrt(math.sqrt(1 + rounding * rounding))
    low = high = 1.0
    offset = 0.0
    for term in range(3):
        low, high = low * at_zero, high * at_one
        models[A + term, lane] = max(1 - abs(2 * power - 1 - term), 0.0) / (high - low)
        offset += models[A + term, lane] * low
    models[OFFSET, lane], models[ROUNDING, lane] = offset, rounding * rounding


@helper
def variogram_at(models: Floats, lane: int, distance: float) -> float:
    """A lane's variogram, without its nugget and its slope."""
    quarter = math.sqrt(math.sqrt(distance * distance + models[ROUNDING, lane]))
    terms = models[A, lane] + quarter * (models[B, lane] + quarter * models[C, lane])
    return float(quarter * terms - models[OFFSET, lane])


@helper
def set_stretch(models: Floats, lane: int, cosine: float, sine: float, unit: float) -> None:
    """Stretch a lane's distances, by a vector at twice the angle of the slowest change.

    With b its length, the variation is (sqrt(1 + b^2) + b)^2 times slower along than across.
    Distances are then counted in `unit`.
    """
    diagonal = math.sqrt(1 + cosine * cosine + sine * sine)
    models[XX, lane], models[YY, lane] = (diagonal - cosine) / unit, (diagonal + cosine) / unit
    models[XY, lane] = -sine / unit


@helper
def _variogram(x: Lanes, y: Lanes, shape: tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]) -> Lanes:
    a, b, c, d, offset, rounding = shape
    squared = x * x + y * y
    quarter = root(root(squared + rounding))
    return quarter * (a + quarter * (b + quarter * c)) + (d * squared - offset)


@helper
def _factor(fits: Ensemble, readings: Floats, count: int) -> None:
    """Factor the covariance of the differences, and put their errors in the row below it."""
    models, sites, matrix = fits.models, fits.sites, fits.matrix
    a, b, c = load(models, A), load(models, B), load(models, C)
    shape = a, b, c, load(models, SLOPE), load(models, OFFSET), load(models, ROUNDING)
    nugget, size = load(models, NUGGET), count - 1
    first_noise = nugget
    for site in range(count):
        x, y = readings[site, X], readings[site, Y]
        p = load(models, XX) * x + load(models, XY) * y
        q = load(models, XY) * x + load(models, YY) * y
        store(p, sites, site, _P)
        store(q, sites, site, _Q)
        noise = nugget * readings[site, NOISE]
        if readings[site, RADIUS]:
            # A mean differs from the value at its centre, as that of two points at its radius
            # would. Only bending counts, so that is measured over at least the sites' spacing.
            radius = (load(models, XX) + load(models, YY)) * (readings[site, RADIUS] / 2)
            step, none = maximum(radius, 1.0), fill_like(radius, 0.0)
            bias = 2.0 * _variogram(step, none, shape) - 0.5 * _variogram(2.0 * step, none, shape)
            share = radius * radius / (step * step)
            noise += maximum(bias, 0.0) * (share * share * _BIAS)
        store(noise, sites, site, _NOISE)
        if not site:
            first_noise = noise
            continue
        to_first = _variogram(p - load(sites, 0, _P), q - load(sites, 0, _Q), shape)
        store(to_first, sites, site, _TO_FIRST)
        shared = to_first + first_noise
        for other in range(1, site):
            between = _variogram(p - load(sites, other, _P), q - load(sites, other, _Q), shape)
            store(shared + load(sites, other, _TO_FIRST) - between, matrix, site - 1, other - 1)
        store(shared + to_first + noise, matrix, site - 1, site - 1)
        # No pivot can be less than its noise, except by rounding.
        store(noise, fits.floor, site - 1)
        store(readings[site, VALUE] - readings[0, VALUE], matrix, size, site - 1)
    cholesky.factor(matrix, size, count, fits.floor, False)


@helper
def score(fits: Ensemble, readings: Floats, count: int) -> None:
    """Find each model's log-likelihood and sill."""
    _factor(fits, readings, count)
    matrix, size, freedom = fits.matrix, count - 1, max(count - 3, 1)
    squares, product = fill(1e-30), fill(1.0)
    for row in range(size):
        error = widened(load(matrix, size, row))
        squares += error * error
        product *= widened(load(matrix, row, row))
    sill = squares / freedom
    value = logarithm(product * widened(load(fits.models, SLOPE))) - logarithm(sill) * (freedom / 2)
    # A model that overflows is as bad as can be, but stays a number.
    store(where_less(squares + product, np.inf, value, -1e4), fits.results, SCORE)
    store(sill, fits.results, SILL)


@helper
def solve(fits: Ensemble, readings: Floats, count: int) -> None:
    """Write each factored model's fit as a constant plus sum_i factor_i gamma(x - x_i)."""
    matrix, sites, size = fits.matrix, fits.sites, count - 1
    cholesky.backward(matrix, size, size)
    first_noise = load(sites, 0, _NOISE)
    total = constant = fill_like(first_noise, 0.0)
    for site in range(1, count):
        weight = load(matrix, size, site - 1)
        store(0.0 - weight, sites, site, _FACTOR)
        total += weight
        constant += weight * (load(sites, site, _TO_FIRST) + first_noise)
    store(total, sites, 0, _FACTOR)
    store(widened(constant) + readings[0, VALUE], fits.results, CONSTANT)


@helper
def _shape_of(models: Floats, lane: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    like = load(models, A)
    return (
        fill_like(like, models[A, lane]),
        fill_like(like, models[B, lane]),
        fill_like(like, models[C, lane]),
        fill_like(like, models[SLOPE, lane]),
        fill_like(like, models[OFFSET, lane]),
        fill_like(like, models[ROUNDING, lane]),
    )


@helper
def _stretched(models: Floats, lane: int, places: Floats, run: int) -> tuple[Lanes, Lanes]:
    x, y = load(places, 0, run), load(places, 1, run)
    return x * models[XX, lane] + y * models[XY, lane], x * models[XY, lane] + y * models[YY, lane]


@helper
def sample(fits: Ensemble, lane: int, count: int, places: Floats, out: Floats) -> None:
    """Evaluate a solved model, less its constant, at `places`, shaped (2, runs, WIDTH)."""
    sites, shape, own = fits.sites, _shape_of(fits.models, lane), unsigned(lane)
    for run in range(places.shape[1]):
        p, q = _stretched(fits.models, lane, places, run)
        value = fill_like(p, 0.0)
        for site in range(unsigned(count)):
            gamma = _variogram(p - sites[site, _P, own], q - sites[site, _Q, own], shape)
            value += gamma * sites[site, _FACTOR, own]
        store(value, out, run)


@helper
def variance(fits: Ensemble, lane: int, count: int, places: Floats, out: Floats) -> None:
    """The variance of a new reading's error, over the sill: 2 gamma_x0 + n_0 + n - |L^-1 k|^2."""
    sites, errors, shape = fits.sites, fits.row, _shape_of(fits.models, lane)
    nugget, own = fits.models[NUGGET, lane], unsigned(lane)
    first_noise = sites[0, _NOISE, own]
    for run in range(places.shape[1]):
        p, q = _stretched(fits.models, lane, places, run)
        to_first = _variogram(p - sites[0, _P, own], q - sites[0, _Q, own], shape)
        store(2.0 * to_first + (first_noise + nugget), out, run)
        for site in range(1, count):
            gamma = _variogram(p - sites[site, _P, own], q - sites[site, _Q, own], shape)
            store(to_first + (sites[site, _TO_FIRST, own] + first_noise) - gamma, errors, site, run)
    # Four runs at once hide the latency of the substitution.
    for run in range(0, places.shape[1], 4):
        for site in range(1, count):
            factors = fits.matrix[site - 1]
            a, b = load(errors, site, run), load(errors, site, run + 1)
            c, d = load(errors, site, run + 2), load(errors, site, run + 3)
            for earlier in range(1, site):
                entry = factors[unsigned(earlier - 1), own]
                a -= load(errors, earlier, run) * entry
                b -= load(errors, earlier, run + 1) * entry
                c -= load(errors, earlier, run + 2) * entry
                d -= load(errors, earlier, run + 3) * entry
            for step, error in enumerate((a, b, c, d)):
                store(error * factors[site - 1, own], errors, site, run + step)
    for run in range(places.shape[1]):
        left = load(out, run)
        for site in range(1, count):
            left -= load(errors, site, run) * load(errors, site, run)
        store(left, out, run)
