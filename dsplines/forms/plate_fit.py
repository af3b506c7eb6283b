"""The steps of a thin-plate fit: merge repeated sites, choose the smoothing, and solve."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, qr
from scipy.optimize import minimize_scalar

from dsplines.core.types import Floats
from dsplines.errors import InputError, warn
from dsplines.forms.plate_system import PlateSystem
from dsplines.forms.translates import tabulate

# Up to here the score is exact, from a dense eigendecomposition.
_MOST_EXACT_SITES = 3_000
_PROBES = 8
_MOST_ITERATIONS = 200
# The search covers these powers of ten, relative to the default lambda.
_LOWEST, _HIGHEST = -12, 6
# A direct solve that misses the tolerance gives a warning; past this it is of no use.
_USELESS_RESIDUAL = 1e-3

#: From lambda to the weighted sum of squared residuals and the trace of I - A, where the
#: matrix A takes values to fitted values.
_Misfit = Callable[[float], tuple[float, float]]


class PlateData(NamedTuple):
    sites: Floats
    #: Of shape (sites, columns).
    values: Floats
    weights: Floats


def merge_repeats(given: PlateData, *, interpolating: bool) -> tuple[PlateData, float]:
    """Give a repeated site its weighted mean and total weight, which leaves the fit the same.

    Also return the weighted sum of squares about those means.
    """
    _, firsts, groups = np.unique(given.sites, axis=0, return_index=True, return_inverse=True)
    kept, groups = np.unique(firsts[groups.ravel()], return_inverse=True)
    departures = given.values - given.values[kept][groups]
    rounding = 1e-12 * np.abs(given.values).max(axis=0)
    if interpolating and (conflicts := (np.abs(departures) > rounding).any(axis=1)).any():
        row = conflicts.argmax()
        raise InputError(
            f"Sites {kept[groups[row]]} and {row} are repeats, at {given.sites[row].tolist()}, "
            f"with conflicting values, so p = 1 cannot interpolate them. "
            f"Average the repeats, or smooth with p < 1."
        )
    weights = np.bincount(groups, given.weights).astype(np.float64)
    shifts = np.zeros((len(kept), given.values.shape[1]))
    np.add.at(shifts, groups, departures * (given.weights / weights[groups])[:, None])
    scatter = given.weights @ ((departures - shifts[groups]) ** 2).sum(axis=1)
    return PlateData(given.sites[kept], given.values[kept] + shifts, weights), float(scatter)


def default_penalty(system: PlateSystem, weights: Floats) -> float:
    """Return trace(Q'KQ) / (n - 3). With weights, rows are scaled by their roots."""
    roots = np.sqrt(weights)[:, None]
    # K has a zero diagonal, so its traces on the planes and on their complement cancel.
    planes = roots * np.linalg.qr(roots * system.planes)[0]
    return max(float(-(planes * system.product(planes)).sum()) / (len(weights) - 3), 0.0)


def _exact_misfit(system: PlateSystem, values: Floats, weights: Floats) -> _Misfit:
    roots = np.sqrt(weights)[:, None]
    free = roots * qr(roots * system.planes)[0][:, 3:]
    matrix = tabulate(system.sites[:, 0], system.sites[:, 1], system.sites)
    levels, modes = eigh(free.T @ matrix @ free, driver="evd")
    squares = ((modes.T @ (free.T @ values)) ** 2).sum(axis=1)

    def misfit(penalty: float) -> tuple[float, float]:
        removed = penalty / (np.maximum(levels, 0) + penalty)
        return removed**2 @ squares, removed.sum()

    return misfit


def _estimated_misfit(system: PlateSystem, values: Floats, weights: Floats) -> _Misfit:
    """Estimate the trace by smoothing a few fixed vectors of random signs."""
    roots = np.sqrt(weights)[:, None]
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(weights), _PROBES)) / roots
    columns = np.hstack([probes, values])
    # The residuals themselves are wanted, and for exact data they are tiny.
    shares = np.repeat([1e-4, 1e-7], [_PROBES, values.shape[1]])
    allowed = shares * np.abs(columns).max(axis=0)

    def misfit(penalty: float) -> tuple[float, float]:
        solved, _ = system.solve_iteratively(columns, penalty / weights, allowed, _MOST_ITERATIONS)
        squares = ((penalty * solved[:, _PROBES:] / roots) ** 2).sum()
        return squares, penalty * (probes * solved[:, :_PROBES]).sum() / _PROBES

    return misfit


def cross_validated_penalty(
    system: PlateSystem, data: PlateData, repeats: int, scatter: float
) -> float:
    """Return the lambda that minimises (weighted squared residuals) / trace(I - A) ** 2.

    `repeats` rows were merged into the sites, about whose means they have the weighted sum of
    squares `scatter`. The columns of the values share one lambda.
    """
    values, weights = system.without_plane(data.values), data.weights
    exact = len(weights) <= _MOST_EXACT_SITES
    misfit = (_exact_misfit if exact else _estimated_misfit)(system, values, weights)
    unit = default_penalty(system, weights)

    @cache
    def score(power: float) -> float:
        squares, freedom = misfit(unit * 10.0**power)
        return (squares + scatter) / (freedom + repeats) ** 2

    if exact:
        step = 0.25
        best = min(np.arange(_HIGHEST, _LOWEST - step, -step).tolist(), key=score)
    else:
        # Each score is a solve, so walk downhill from the default and stop when it levels out.
        step, best = 1.5, 0.0
        for move in -step, step:
            while _LOWEST <= best + move <= _HIGHEST and score(best + move) < 0.9999 * score(best):
                best += move
    found = minimize_scalar(
        score, bounds=(best - step, best + step), options={"xatol": 1e-4 if exact else 0.2}
    )
    return float(unit * 10.0 ** (found.x if found.fun < score(best) else best))


def solve(
    system: PlateSystem, data: PlateData, penalty: float, solver: str, tolerance: float, limit: int
) -> tuple[Floats, int, float]:
    """Return all the coefficients, the iterations, and the residual as a share of the range.

    `limit` is the most iterations. A residual above the tolerance gives a warning or an error.
    """
    # Taking out the middle keeps the digits of values with a large offset.
    middle = np.median(data.values, axis=0)
    values, spread = data.values - middle, np.ptp(data.values, axis=0)
    spread[spread == 0] = 1.0
    translates, iterations, residual = np.zeros_like(values), 0, 0.0
    # Beyond this the translates are lost in rounding beside the plane.
    stiffest = 1e20 * data.weights.sum() * np.ptp(data.sites, axis=0).max() ** 2
    if len(values) == 3 or penalty > stiffest:
        plane = system.plane(values, data.weights)
    else:
        slack = penalty / data.weights
        if solver == "direct":
            translates = system.solve_directly(values, slack)
        else:
            # The margin is for the drift of the iteration's own residual from the true one.
            allowed = tolerance / 100 * spread
            translates, iterations = system.solve_iteratively(values, slack, allowed, limit)
        remainder = system.remainder(values, slack, translates)
        plane = system.plane(remainder)
        residual = float((np.abs(system.without_plane(remainder)) / spread).max())
    if not residual <= tolerance:
        effort = f" in {iterations} iterations" if solver == "iterative" else ""
        message = (
            f"The thin-plate fit did not converge{effort}: its residual is {residual:.1e} of the "
            f"values' range, and the tolerance is {tolerance:g}. "
            f"{'Raise max_iterations. ' if iterations == limit else ''}"
            "Rounding limits a fit through different values at close sites, and the closest are "
            f"{system.gaps.min():.2g} apart: merge such sites, smooth with a lower p, or raise the "
            "tolerance."
        )
        if solver == "iterative" or not residual < _USELESS_RESIDUAL:
            raise InputError(message)
        warn(message)
    plane[2] += middle
    return np.vstack([translates, plane]), iterations, residual
