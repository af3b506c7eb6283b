"""Tensor-product splines in piecewise-polynomial form, and conversion to and from B-form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline, NdPPoly, PPoly

from dsplines.core.types import Floats, Integers
from dsplines.forms.bform import BForm

# A jump smaller than this share of the nearby terms is taken for rounding.
_JUMP = 1e-12


@dataclass(frozen=True)
class PPForm:
    """Breaks for each variable, and coefficients of shape (*orders, *pieces, components).

    As in SciPy, powers descend, and are of the distance from the piece's left break.
    """

    breaks: tuple[Floats, ...]
    coefficients: Floats

    @property
    def degree(self) -> tuple[int, ...]:
        return tuple(order - 1 for order in self.coefficients.shape[: len(self.breaks)])

    def at_points(self, points: Floats, orders: Sequence[int]) -> Floats:
        """Return shape (n, components) for points of shape (n, d)."""
        return np.asarray(NdPPoly(self.coefficients, self.breaks)(points, nu=orders))

    def on_grid(self, axes: Sequence[Floats], orders: Sequence[int]) -> Floats:
        """Return shape (*lengths of the axes, components), one axis at a time."""
        values = _paired(self.coefficients)
        for breaks, sites, order in zip(self.breaks, axes, orders, strict=True):
            # A tile of a large grid needs only the pieces that reach it.
            first, last = np.searchsorted(breaks[1:-1], [sites.min(), sites.max()], side="right")
            pieces = PPoly(values[:, first : last + 1], breaks[first : last + 2])
            values = np.moveaxis(pieces(sites, order), 0, -1)
        return np.moveaxis(values, 0, -1)

    def differentiate(self, orders: Sequence[int]) -> "PPForm":
        derivative = NdPPoly(self.coefficients, self.breaks).derivative(tuple(orders))
        return replace(self, coefficients=np.ascontiguousarray(derivative.c))

    def with_one(self) -> tuple["PPForm", Floats]:
        """Return the same spline on a basis that spans 1, and the coefficients of 1."""
        one = np.zeros(self.coefficients.shape[:-1])
        one[(-1,) * len(self.breaks)] = 1.0
        return self, one


def _paired(coefficients: Floats) -> Floats:
    """Reorder the axes to (order_1, pieces_1, ..., order_d, pieces_d, components)."""
    count = coefficients.ndim // 2
    return coefficients.transpose(*np.arange(2 * count).reshape(2, count).T.flat, -1)


def to_pp(form: BForm | PPForm) -> PPForm:
    """Expand each piece about its left break."""
    if isinstance(form, PPForm):
        return form
    values = form.clamped.coefficients
    for knots, breaks, degree in zip(form.clamped.knots, form.breaks, form.degree, strict=True):
        spline = BSpline(knots, values, degree)
        terms = [spline(breaks[:-1], power) / math.factorial(power) for power in range(degree + 1)]
        values = np.moveaxis(np.array(terms[::-1]), (0, 1), (-2, -1))
    order = [*range(1, values.ndim, 2), *range(2, values.ndim, 2), 0]
    return PPForm(form.breaks, np.ascontiguousarray(values.transpose(order)))


def to_bspline(form: BForm | PPForm, *, fewest_knots: bool = True) -> BForm:
    """Convert, repeating each break as often as the jumps there need, or else degree + 1 times.

    In the second case the coefficients are each piece's Bernstein coefficients.
    """
    if isinstance(form, BForm):
        return form
    values, all_knots = _paired(form.coefficients), []
    for axis, (breaks, degree) in enumerate(zip(form.breaks, form.degree, strict=True)):
        repeats = np.full(len(breaks), degree + 1)
        if fewest_knots:
            repeats[1:-1] = _multiplicities(form, axis)
        all_knots.append(np.repeat(breaks, repeats))
        values = np.moveaxis(_blossoms(values, breaks, all_knots[-1]), 0, -1)
    return BForm(tuple(all_knots), np.ascontiguousarray(np.moveaxis(values, 0, -1)))


def _multiplicities(form: PPForm, axis: int) -> Integers:
    """Return how many knots each inner break of one variable needs; at least one."""
    # Scaled to pieces of unit size, all terms are in the units of the values.
    terms = _paired(form.coefficients).copy()
    for other, (breaks, degree) in enumerate(zip(form.breaks, form.degree, strict=True)):
        view = np.moveaxis(terms, (2 * other, 2 * other + 1), (-2, -1))
        view *= np.diff(breaks) ** np.arange(degree, -1, -1)[:, None]
    terms = np.moveaxis(terms, (2 * axis, 2 * axis + 1), (0, 1))[::-1]
    terms = terms.reshape(*terms.shape[:2], -1, terms.shape[-1])
    rounding = _JUMP * np.abs(terms).max(axis=(0, 1, 2))
    widths = np.diff(form.breaks[axis])[:, None, None]
    shorter = np.minimum(widths[:-1], widths[1:])
    degree = form.degree[axis]
    needed = np.ones(len(shorter), np.int64)
    for order in reversed(range(degree)):
        left = sum(math.comb(power, order) * terms[power, :-1] for power in range(degree + 1))
        jumps = left * (shorter / widths[:-1]) ** order
        jumps -= terms[order, 1:] * (shorter / widths[1:]) ** order
        needed[(np.abs(jumps) > rounding).any(axis=(1, 2))] = degree + 1 - order
    return needed


def _blossoms(pieces: Floats, breaks: Floats, knots: Floats) -> Floats:
    """Return the B-spline coefficients of pieces of shape (order, pieces, ...).

    Each is the blossom, at the B-spline's inner knots, of any piece under it. The widest piece
    loses the fewest digits.
    """
    degree = len(pieces) - 1
    supports = np.lib.stride_tricks.sliding_window_view(knots, degree + 2)
    left = supports[np.arange(len(supports)), np.diff(supports).argmax(axis=1)]
    symmetric = np.zeros((degree + 1, len(supports)))
    symmetric[0] = 1.0
    for offsets in supports[:, 1:-1].T - left:
        symmetric[1:] += offsets * symmetric[:-1]
    symmetric /= np.array([[math.comb(degree, power)] for power in range(degree + 1)])
    chosen = pieces[::-1, np.searchsorted(breaks, left)]
    return np.asarray(np.einsum("pb,pb...->b...", symmetric, chosen))
