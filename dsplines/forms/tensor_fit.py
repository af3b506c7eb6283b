"""Fits along one axis of gridded data. A tensor-product fit is these, axis after axis.

Each takes increasing sites and values of shape (sites, columns), and returns a SciPy spline.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline, make_lsq_spline, make_smoothing_spline
from scipy.sparse import block_array, diags_array
from scipy.sparse.linalg import splu

from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.forms import arguments
from dsplines.forms.bform import BForm

# SciPy's smoothing spline needs five sites, and silently loses a digit for every factor of ten
# in lambda / step^3. Past these limits the equations are solved here.
_SCIPY_FEWEST = 5
_SCIPY_STIFFEST = 1e6


def fit_each_axis(
    axes: Sequence[Floats],
    values: Floats,
    weights: Sequence[Floats],
    fit: Callable[[int, Floats, Floats, Floats], BSpline],
) -> BForm:
    """Apply `fit(axis, sites, values, weights)` to values of shape (*lengths, components)."""
    knots = []
    for axis, sites in enumerate(axes):
        order = np.argsort(sites, kind="stable")
        columns = values[order].reshape(len(sites), -1)
        try:
            spline = fit(axis, sites[order], columns, weights[axis][order])
        except InputError as error:
            raise InputError(f"Along variable {axis}: {error}") from None
        knots.append(spline.t)
        values = np.moveaxis(spline.c.reshape(-1, *values.shape[1:]), 0, -1)
    return BForm(tuple(knots), np.ascontiguousarray(np.moveaxis(values, 0, -1)))


def _refuse_repeats(sites: Floats) -> None:
    repeated = sites[1:][np.diff(sites) == 0]
    if len(repeated):
        raise InputError(
            f"the site {repeated[0]:g} is repeated. Average its values, or use least_squares."
        )


def _check_knots(sites: Floats, knots: Floats, degree: int) -> None:
    """Check that every B-spline can have a site of its own (Schoenberg and Whitney)."""
    ends = knots[[0, degree, -degree - 1, -1]] if len(knots) > 2 * degree + 1 else None
    if ends is None or ends[0] != ends[1] or ends[2] != ends[3]:
        raise InputError(
            f"for degree {degree}, the first and the last knot must each stand {degree + 1} times."
        )
    arguments.multiplicities(knots, degree)
    if sites[0] < knots[0] or sites[-1] > knots[-1]:
        raise InputError(
            f"the sites, from {sites[0]:g} to {sites[-1]:g}, go beyond the knots, from "
            f"{knots[0]:g} to {knots[-1]:g}. Widen the knots."
        )
    design = BSpline.design_matrix(np.unique(sites), knots, degree).tocsc()
    design.eliminate_zeros()
    taken = -1
    for spline in range(design.shape[1]):
        under = design.indices[design.indptr[spline] : design.indptr[spline + 1]]
        if not (under > taken).any():
            raise InputError(
                f"there are too few sites between the knots {knots[spline]:g} and "
                f"{knots[spline + degree + 1]:g} to determine the spline (the Schoenberg-Whitney "
                f"conditions fail). Use fewer knots there, or a lower degree."
            )
        taken = under[under > taken].min()


def interpolate(sites: Floats, values: Floats, degree: int | None, knots: Floats | None) -> BSpline:
    """Interpolate. With no knots given, the ends are not-a-knot."""
    _refuse_repeats(sites)
    if degree is None:
        degree = min(3, len(sites) - 1) if knots is None else max(len(knots) - len(sites) - 1, 0)
    if len(sites) <= degree:
        raise InputError(
            f"degree {degree} needs at least {degree + 1} sites, not {len(sites)}. Lower it."
        )
    if knots is not None:
        if len(knots) != len(sites) + degree + 1:
            raise InputError(
                f"{len(sites)} sites and degree {degree} need {len(sites) + degree + 1} knots, "
                f"not {len(knots)}."
            )
        _check_knots(sites, knots, degree)
    if degree == 0:
        # Each value holds up to half way to the next site.
        middles = np.r_[sites[0], (sites[:-1] + sites[1:]) / 2, sites[-1]]
        return BSpline(middles if knots is None else knots, values, 0)
    return make_interp_spline(sites, values, degree, knots)


def least_squares(
    sites: Floats, values: Floats, weights: Floats, degree: int, knots: Floats
) -> BSpline:
    """Minimise the weighted sum of squared errors."""
    _check_knots(sites, knots, degree)
    # SciPy's weights multiply the errors, not their squares.
    return make_lsq_spline(sites, values, knots, degree, np.sqrt(weights))


def smooth(sites: Floats, values: Floats, weights: Floats, p: float | None) -> BSpline:
    """Minimise p (weighted squared error) + (1 - p) (integral of the squared second derivative)."""
    penalty = None if p is None else arguments.penalty_of(p)
    _refuse_repeats(sites)
    if len(sites) > 2 and penalty != 0:
        step, weight = float(np.diff(sites).mean()), float(weights.mean())
        differences, moments = _reinsch_matrices(np.diff(sites) / step)
        # The default lambda gives lambda Q' W^-1 Q and R equal traces.
        errors = differences.power(2) @ (weight / weights)
        unit = weight * step**3
        stiffness = moments.trace() / errors.sum() if penalty is None else penalty / unit
        if len(sites) >= _SCIPY_FEWEST and stiffness < _SCIPY_STIFFEST / errors.max():
            return make_smoothing_spline(sites, values, weights, stiffness * unit)
        values = _smoothed_values(values, weights / weight, differences, moments / stiffness)
    return make_interp_spline(sites, values, bc_type="natural")


def _reinsch_matrices(steps: Floats) -> tuple[Any, Any]:
    """Return Q' and R, for which a natural cubic spline has Q' values = R second derivatives."""
    before, after, inner = 1 / steps[:-1], 1 / steps[1:], len(steps) - 1
    bands = [steps[1:-1] / 6, (steps[:-1] + steps[1:]) / 3, steps[1:-1] / 6]
    return (
        diags_array([before, -before - after, after], offsets=[0, 1, 2], shape=(inner, inner + 2)),
        diags_array(bands, offsets=[-1, 0, 1], shape=(inner, inner)),
    )


def _smoothed_values(values: Floats, weights: Floats, differences: Any, give: Any) -> Floats:
    """Solve for the values and the second derivatives together; `give` is R / lambda.

    Eliminating either would square the condition number.
    """
    balance = np.clip(np.sqrt(give.diagonal().mean()), len(values) ** -2.0, 1)
    system = block_array(
        [[diags_array(balance * weights), differences.T], [differences, -give / balance]],
        format="csc",
    )
    right = np.pad(balance * weights[:, None] * values, [(0, len(values) - 2), (0, 0)])
    return np.asarray(splu(system).solve(right)[: len(values)])
