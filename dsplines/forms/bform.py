"""Tensor-product splines in B-form, on plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, NdBSpline

from dsplines.core.types import Floats


@dataclass(frozen=True)
class BForm:
    """Knots for each variable, and coefficients of shape (n_1, ..., n_d, components)."""

    knots: tuple[Floats, ...]
    coefficients: Floats

    @property
    def degree(self) -> tuple[int, ...]:
        counts = zip(self.knots, self.coefficients.shape, strict=False)
        return tuple(len(knots) - count - 1 for knots, count in counts)

    @property
    def breaks(self) -> tuple[Floats, ...]:
        return tuple(np.unique(knots) for knots in self.knots)

    @cached_property
    def clamped(self) -> "BForm":
        """The same spline with end knots of full multiplicity, and zeros for the new B-splines.

        SciPy needs them to be right over the whole range of the knots.
        """
        missing = [
            (degree + 1 - (knots == knots[0]).sum(), degree + 1 - (knots == knots[-1]).sum())
            for knots, degree in zip(self.knots, self.degree, strict=True)
        ]
        knots = (np.pad(*both, mode="edge") for both in zip(self.knots, missing, strict=True))
        if not np.any(missing):
            return replace(self)
        return BForm(tuple(knots), np.pad(self.coefficients, [*missing, (0, 0)]))

    def at_points(self, points: Floats, orders: Sequence[int]) -> Floats:
        """Return shape (n, components) for points of shape (n, d)."""
        spline = NdBSpline(self.clamped.knots, self.clamped.coefficients, self.degree)
        return np.asarray(spline(points, nu=orders))

    def on_grid(self, axes: Sequence[Floats], orders: Sequence[int]) -> Floats:
        """Return shape (*lengths of the axes, components), one axis at a time."""
        knots, window = list(self.clamped.knots), []
        # A tile of a large grid needs only the B-splines that reach it.
        for axis, (sites, degree) in enumerate(zip(axes, self.degree, strict=True)):
            inner = knots[axis][degree + 1 : -degree - 1]
            first, last = np.searchsorted(inner, [sites.min(), sites.max()], side="right")
            knots[axis] = knots[axis][first : last + 2 * degree + 2]
            window.append(slice(first, last + degree + 1))
        values = self.clamped.coefficients[tuple(window)]
        for axis, degree in enumerate(self.degree):
            values = BSpline(knots[axis], values, degree, axis=axis)(axes[axis], orders[axis])
        return values

    def differentiate(self, orders: Sequence[int]) -> "BForm":
        form = self.clamped
        for axis, order in enumerate(orders):
            for _ in range(min(order, self.degree[axis] + 1)):
                form = form._differentiate_once(axis)
        return form

    def _differentiate_once(self, axis: int) -> "BForm":
        # SciPy's own derivative refuses a spline that jumps; here each piece is differentiated.
        knots, degree = self.knots[axis], self.degree[axis]
        if degree == 0:
            return replace(self, coefficients=np.zeros_like(self.coefficients))
        spans = knots[degree + 1 : -1] - knots[1 : -degree - 1]
        empty = np.flatnonzero(spans == 0)
        steps = np.delete(np.diff(self.coefficients, axis=axis), empty, axis)
        slopes = np.moveaxis(steps, axis, -1) * (degree / np.delete(spans, empty))
        fewer = (*self.knots[:axis], np.delete(knots[1:-1], empty), *self.knots[axis + 1 :])
        return BForm(fewer, np.ascontiguousarray(np.moveaxis(slopes, -1, axis)))

    def with_one(self) -> tuple["BForm", Floats]:
        """Return the same spline on a basis that spans 1, and the coefficients of 1."""
        return self.clamped, np.ones(self.clamped.coefficients.shape[:-1])
