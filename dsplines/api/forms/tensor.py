"""Tensor-product splines, and their fits to gridded data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from dsplines.api.forms.base import labelled
from dsplines.api.forms.gridded_input import GriddedInput, gridded_input
from dsplines.api.forms.piecewise import Piecewise
from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.forms import arguments, tensor_fit

_CUBIC = 3


class TensorSpline(Piecewise):
    """A tensor-product spline of any number of variables, with scalar or vector values.

    The constructor takes the B-form, and `from_pieces` the piecewise-polynomial form.
    `interpolate`, `least_squares` and `smooth` fit gridded data.

    Parameters
    ----------
    knots
        A non-decreasing vector for each variable. Their range is the basic interval.
    coefficients
        Shape `(n_1, ..., n_d, *value_shape)`, with n = knots - degree - 1 in each variable.
    degree
        It follows from the shapes; if given, they are checked against it.
    crs
        The coordinate reference system that grids carry.

    Examples
    --------
    >>> saddle = TensorSpline([[0, 0, 1, 1], [0, 0, 2, 2]], [[0, 0], [0, 2]])  # x y
    >>> float(saddle(0.5, 1.5)), float(saddle(0.5, 1.5, derivative=(1, 0)))
    (0.75, 1.5)
    """

    stored_kind = "tensor"

    @classmethod
    def interpolate(
        cls,
        sites: Any,
        values: ArrayLike | None = None,
        *,
        degree: Any = None,
        knots: Any = None,
        dims: str | Sequence[str] | None = None,
        crs: Any = None,
    ) -> Self:
        """Return the spline through gridded values.

        Options are given once for all variables, for each in order, or by dimension name.

        Parameters
        ----------
        sites, values
            A vector of sites for each variable, in any order, and values of shape
            `(*lengths, *value_shape)`. Or a DataArray alone, whose names, units and CRS are kept.
        degree
            By default cubic, or what the knots imply, or the most that few sites allow.
        knots
            Sites + degree + 1 of them. By default the ends are not-a-knot.
        dims
            The DataArray's dimensions that are variables, in calling order; the others index
            the values. By default all numeric ones, with x and y first.
        crs
            The coordinate reference system that grids carry, where the data state none.

        Examples
        --------
        >>> x, y = np.arange(5.0), np.arange(4.0)
        >>> spline = TensorSpline.interpolate([x, y], np.outer(x**3, y))
        >>> float(spline(1.5, 2).round(9))
        6.75
        """
        data = gridded_input(sites, values, dims, crs)
        degrees = data.for_each(degree, "degree")
        all_knots = data.for_each(knots, "knots", vectors=True)

        def fit(axis: int, sites: Floats, values: Floats, _: Floats) -> BSpline:
            its_knots = None if all_knots[axis] is None else _knots(all_knots[axis])
            its_degree = None if degrees[axis] is None else _degree(degrees[axis])
            return tensor_fit.interpolate(sites, values, its_degree, its_knots)

        return cls._fitted(data, None, fit)

    @classmethod
    def least_squares(
        cls,
        sites: Any,
        values: ArrayLike | None = None,
        *,
        breaks: Any = None,
        knots: Any = None,
        degree: Any = _CUBIC,
        weights: Any = None,
        dims: str | Sequence[str] | None = None,
        crs: Any = None,
    ) -> Self:
        """Return the spline with the least weighted sum of squared errors on gridded values.

        The data, `degree`, `dims` and `crs` are as for `interpolate`, but sites may repeat.

        Parameters
        ----------
        breaks
            Where the pieces meet, ends included; or a number of pieces, which then share the
            sites equally. The spline is as smooth there as its degree allows.
        knots
            The whole sequence in place of `breaks`, with each end degree + 1 times.
        weights
            A positive vector for each variable. A value's weight is the product of its sites'.

        Examples
        --------
        >>> line = TensorSpline.least_squares([0, 1, 2], [0, 3, 0], breaks=1, degree=1)
        >>> float(line(0).round(9))
        1.0
        """
        data = gridded_input(sites, values, dims, crs)
        degrees = data.for_each(degree, "degree")
        all_knots = data.for_each(knots, "knots", vectors=True)
        all_breaks = data.for_each(breaks, "breaks", vectors=not _counts(breaks, len(data.axes)))

        def fit(axis: int, sites: Floats, values: Floats, weights: Floats) -> BSpline:
            its_degree = _CUBIC if degrees[axis] is None else _degree(degrees[axis])
            if (all_knots[axis] is None) == (all_breaks[axis] is None):
                raise InputError("give either breaks or knots.")
            if all_knots[axis] is None:
                its_knots = np.pad(_breaks(all_breaks[axis], sites), its_degree, mode="edge")
            else:
                its_knots = _knots(all_knots[axis])
            return tensor_fit.least_squares(sites, values, weights, its_degree, its_knots)

        return cls._fitted(data, weights, fit)

    @classmethod
    def smooth(
        cls,
        sites: Any,
        values: ArrayLike | None = None,
        p: Any = None,
        *,
        weights: Any = None,
        dims: str | Sequence[str] | None = None,
        crs: Any = None,
    ) -> Self:
        """Return the cubic smoothing spline of gridded values.

        Along each variable it minimises p (weighted squared error) + (1 - p) (integral of the
        squared second derivative). The other arguments are as for `least_squares`.

        Parameters
        ----------
        p
            1 gives the natural interpolant, and 0 the least-squares line. For sites a step h
            apart the default is 1 / (1 + h^3 / 9), where the result is most sensitive to p.

        Examples
        --------
        >>> TensorSpline.smooth([0, 1, 2], [0, 3, 0], p=0.9)([0, 1, 2]).round(3)
        array([0.5, 2. , 0.5])
        """
        data = gridded_input(sites, values, dims, crs)
        shares = data.for_each(p, "p")

        def fit(axis: int, sites: Floats, values: Floats, weights: Floats) -> BSpline:
            return tensor_fit.smooth(sites, values, weights, shares[axis])

        return cls._fitted(data, weights, fit)

    @classmethod
    def _fitted(
        cls, data: GriddedInput, weights: Any, fit: Callable[[int, Floats, Floats, Floats], BSpline]
    ) -> Self:
        count = len(data.axes)
        given = data.for_each(weights, "weights", vectors=True)
        checked = list(map(arguments.positive_weights, given, map(len, data.axes)))
        flat = data.values.reshape(*data.values.shape[:count], -1)
        form = tensor_fit.fit_each_axis(data.axes, flat, checked, fit)
        spline = cls._of(form, data.values.shape[count:], data.crs)
        spline._variables = data.variables or spline._variables
        return labelled(spline, data.layers)

    def differentiate(self, derivative: Any) -> Self:
        """Return a derivative, of the given order in each variable, as a spline in the same form.

        Each piece is differentiated, so jumps leave no trace.

        Parameters
        ----------
        derivative
            An order for each variable.

        Examples
        --------
        >>> TensorSpline.interpolate([0, 1, 2, 3], [0, 1, 8, 27]).differentiate(1).degree
        (2,)
        """
        orders = arguments.derivative_orders(derivative, len(self._variables))
        return self._hand_down(self._of(self._form.differentiate(orders), self._held_shape))

    def _terms(self) -> Floats:
        return self._form.coefficients.reshape(-1, *self.value_shape)

    def _with_terms(self, terms: Floats) -> Self:
        return self._of(self._reshaped(terms), terms.shape[1:])

    def _with_one(self) -> tuple[Self, Floats]:
        form, one = self._form.with_one()
        return self._of(form, self._held_shape), one.ravel()


def _degree(given: Any) -> int:
    return arguments.whole_numbers(given, 1, "degree")[0]


def _knots(given: Any) -> Floats:
    return arguments.ascending([given], "knots", strictly=False)[0]


def _counts(breaks: Any, variables: int) -> bool:
    """Tell a number of pieces for each of several variables from one vector of breaks."""
    if variables == 1 or not isinstance(breaks, tuple | list) or len(breaks) != variables:
        return False
    return all(isinstance(item, int | np.integer) and item > 0 for item in breaks)


def _breaks(given: Any, sites: Floats) -> Floats:
    if np.iterable(given):
        return arguments.ascending([given], "breaks", strictly=True)[0]
    (pieces,) = arguments.whole_numbers(given, 1, "breaks")
    distinct = np.unique(sites)
    if not 0 < pieces <= len(distinct):
        raise InputError(f"breaks must be from 1 to {len(distinct)} pieces here, not {pieces}.")
    return np.asarray(np.quantile(distinct, np.linspace(0, 1, pieces + 1)))
