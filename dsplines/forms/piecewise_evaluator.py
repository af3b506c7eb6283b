"""Evaluates tensor-product and rational splines on plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsplines.core.types import Booleans, Floats
from dsplines.forms.arguments import Interval
from dsplines.forms.bform import BForm
from dsplines.forms.ppform import PPForm
from dsplines.forms.quotient import quotient_derivative


@dataclass(frozen=True)
class PiecewiseEvaluator:
    """An `Evaluator`, but of any number of coordinates. It gives NaN outside the interval."""

    form: BForm | PPForm
    interval: Interval
    #: Whether the last component divides the others.
    rational: bool

    def at_points(self, *arguments: Any) -> Floats:
        *coordinates, orders, layers = arguments
        clipped, outside = zip(*map(_clipped, coordinates, self.interval), strict=True)
        evaluate = partial(self._select(layers).at_points, np.column_stack(clipped))
        values = self._derivative(evaluate, orders)
        values[:, np.any(outside, axis=0)] = np.nan
        return values

    def on_grid(self, x: Floats, y: Floats, derivative: Sequence[int], layers: range) -> Floats:
        axes, (columns, rows) = zip(*map(_clipped, (x, y), self.interval), strict=True)
        values = self._derivative(partial(self._select(layers).on_grid, axes), derivative)
        values[:, rows] = values[:, :, columns] = np.nan
        return values

    def distance(self, x: Floats, y: Floats, layers: range) -> Floats:
        raise TypeError("A tensor-product spline has no data sites to measure from.")

    def _select(self, layers: range) -> BForm | PPForm:
        components = [*layers, -1] if self.rational else [*layers]
        if len(components) == self.form.coefficients.shape[-1]:
            return self.form
        return replace(self.form, coefficients=self.form.coefficients.take(components, axis=-1))

    def _derivative(
        self, evaluate: Callable[[Sequence[int]], Floats], orders: Sequence[int]
    ) -> Floats:
        """Return a derivative with its axes reversed: components first, x last."""

        def polynomial(orders: Sequence[int]) -> Floats:
            if all(map(int.__le__, orders, self.form.degree)):
                return evaluate(orders)
            return np.zeros_like(evaluate([0] * len(orders)))

        values = quotient_derivative(polynomial, orders) if self.rational else polynomial(orders)
        return np.ascontiguousarray(values.T)


def _clipped(sites: Floats, ends: tuple[float, float]) -> tuple[Floats, Booleans]:
    """Move sites into an interval, and say which were outside it by more than rounding."""
    low, high = ends
    rounding = 4 * np.spacing(max(abs(low), abs(high)))
    inside = (sites >= low - rounding) & (sites <= high + rounding)
    return np.fmin(np.fmax(sites, low), high), ~inside
