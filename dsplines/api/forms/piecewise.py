"""What tensor-product and rational splines share: two forms, in any number of variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dsplines.api.forms.base import AnyForm, Form
from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.evaluate.at_points import Call
from dsplines.evaluate.view import SplineParts, View
from dsplines.forms import arguments, ppform
from dsplines.forms.bform import BForm
from dsplines.forms.piecewise_evaluator import PiecewiseEvaluator
from dsplines.forms.ppform import PPForm
from dsplines.options.grid_options import GridOptions

if TYPE_CHECKING:
    import xarray

_SEQUENCES = {"B": "knots", "pp": "breaks"}


class Piecewise(Form):
    """A spline held in B-form or in piecewise-polynomial form."""

    _rational: ClassVar[bool] = False

    def __init__(
        self, knots: Any, coefficients: ArrayLike, degree: Any = None, *, crs: Any = None
    ) -> None:
        sequences = arguments.ascending(knots, "knots", strictly=False)
        numbers = arguments.finite(coefficients, "coefficients")
        count, lengths = len(sequences), np.array([len(sequence) for sequence in sequences])
        counts = numbers.shape[:count]
        if degree is not None:
            degrees = arguments.whole_numbers(degree, count, "degree")
            needed = tuple((lengths - 1 - degrees).tolist())
            if counts != needed:
                raise InputError(
                    f"For these knots and degree {degree}, the coefficients' shape must start "
                    f"with {needed} (knots - degree - 1), but it is {numbers.shape}."
                )
        if len(counts) < count or numbers.size == 0 or (lengths <= counts).any():
            raise InputError(
                f"coefficients need an axis for each of the {count} variable(s), of length "
                f"knots - degree - 1, then any axes of the values. Their shape is "
                f"{numbers.shape}, for {lengths.tolist()} knots."
            )
        form = BForm(sequences, numbers.reshape(*counts, -1))
        for sequence, its_degree in zip(sequences, form.degree, strict=True):
            arguments.multiplicities(sequence, its_degree)
        self._hold(form, numbers.shape[count:], crs)
        self._check_defined()

    @classmethod
    def from_pieces(cls, breaks: Any, coefficients: ArrayLike, *, crs: Any = None) -> Self:
        """Build a spline in piecewise-polynomial form.

        Parameters
        ----------
        breaks
            An increasing vector for each variable.
        coefficients
            Shape `(*orders, *pieces, *value_shape)`, as for SciPy's `NdPPoly`. An order is
            degree + 1; powers descend, and are of the distance from the piece's left break.

        Examples
        --------
        >>> from dsplines import TensorSpline
        >>> float(TensorSpline.from_pieces([1, 4], [[1], [0], [5]])(3))  # (x - 1) ** 2 + 5
        9.0
        """
        sequences = arguments.ascending(breaks, "breaks", strictly=True)
        numbers = arguments.finite(coefficients, "coefficients")
        count, pieces = len(sequences), tuple(len(sequence) - 1 for sequence in sequences)
        if numbers.shape[count : 2 * count] != pieces or numbers.size == 0:
            raise InputError(
                f"coefficients must have shape (*orders, *pieces, *value_shape), with an order "
                f"for each of the {count} variable(s) and pieces = {pieces}, not {numbers.shape}."
            )
        form = PPForm(sequences, numbers.reshape(*numbers.shape[: 2 * count], -1))
        spline = cls._of(form, numbers.shape[2 * count :], crs)
        spline._check_defined()
        return spline

    @classmethod
    def _of(cls, form: BForm | PPForm, held_shape: tuple[int, ...], crs: Any = None) -> Self:
        spline = cls.__new__(cls)
        spline._hold(form, held_shape, crs)
        return spline

    def _hold(self, form: BForm | PPForm, held_shape: tuple[int, ...], crs: Any) -> None:
        """Take a checked form. `held_shape` is that of one coefficient."""
        self._form, self._held_shape = form, held_shape
        count = len(form.breaks)
        # The values are called z, so a third variable is not.
        self._variables = ("x", "y", *(f"x{number}" for number in range(3, count + 1)))[:count]
        interval = tuple((float(breaks[0]), float(breaks[-1])) for breaks in form.breaks)
        Form.__init__(self, interval, self._value_shape(), crs)

    def _value_shape(self) -> tuple[int, ...]:
        return self._held_shape

    @property
    def form(self) -> Literal["B", "pp"]:
        """How the spline is held: "B" for B-splines, "pp" for piecewise polynomials."""
        return "B" if isinstance(self._form, BForm) else "pp"

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, in the order in which a call takes them."""
        return self._variables

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree in each variable. MATLAB's order is one more."""
        return self._form.degree

    @property
    def breaks(self) -> tuple[Floats, ...]:
        """Where the pieces meet, and the two ends, in each variable."""
        return tuple(map(arguments.frozen, self._form.breaks))

    @property
    def knots(self) -> tuple[Floats, ...]:
        """The knots of the B-form, in each variable."""
        return tuple(map(arguments.frozen, ppform.to_bspline(self._form).knots))

    @property
    def coefficients(self) -> Floats:
        """The coefficients, shaped as the constructor or `from_pieces` takes them."""
        flat = self._form.coefficients
        return arguments.frozen(flat.reshape(*flat.shape[:-1], *self._held_shape))

    def to_pp(self) -> Self:
        """Return the same function in piecewise-polynomial form.

        Examples
        --------
        >>> from dsplines import TensorSpline
        >>> line = TensorSpline.interpolate([0, 1], [0, 10])
        >>> line.to_pp().form
        'pp'
        """
        converted = self._of(ppform.to_pp(self._form), self._held_shape)
        return self._hand_down(converted, same_values=True)

    def to_bspline(self) -> Self:
        """Return the same function in B-form, with each knot as often as its jumps need.

        Examples
        --------
        >>> from dsplines import TensorSpline
        >>> line = TensorSpline.interpolate([0, 1], [0, 10])
        >>> line.to_pp().to_bspline().form
        'B'
        """
        converted = self._of(ppform.to_bspline(self._form), self._held_shape)
        return self._hand_down(converted, same_values=True)

    def __call__(self, *coordinates: Any, derivative: Any = None) -> Any:
        """Return the values, or a derivative of any order, at points.

        Parameters
        ----------
        coordinates
            One for each variable: numbers, or NumPy, Dask or xarray arrays that broadcast.
        derivative
            The order along each variable. At a break it is that of the piece to the right.

        Returns
        -------
        An array of shape `(*broadcast shape, *value_shape)`, with NaN outside the basic interval.
        It is lazy for Dask arguments and labelled for xarray ones.
        """
        count = len(self._variables)
        # A Surface takes the derivative as its third argument too.
        third = coordinates[2] if (count, len(coordinates)) == (2, 3) else None
        if isinstance(third, tuple) and derivative is None:
            coordinates, derivative = coordinates[:2], third
        if len(coordinates) != count:
            raise InputError(
                f"The spline has {count} variable(s), ({', '.join(self._variables)}), but was "
                f"called with {len(coordinates)}. Pass one array for each, and derivative= by name."
            )
        orders: Any = arguments.derivative_orders(derivative, count)
        return Call(self._evaluator, self._layers, orders, layers_last=True)(*coordinates)

    def grid(self, spacing: Any = None, **options: Any) -> xarray.Dataset:
        """Return a lazy grid over the basic interval. Two variables give `Surface.grid`'s.

        Any other number takes `spacing` (for all variables, or for each) or `shape`,
        `registration` and `chunks`. The dimensions, and so `shape`, have the first variable last.

        Parameters
        ----------
        spacing
            The step, in the variables' units.
        **options
            As for `Surface.grid`.

        Examples
        --------
        >>> from dsplines import TensorSpline
        >>> line = TensorSpline.interpolate([0, 1], [0, 10])
        >>> line.grid(0.5).z.to_numpy()
        array([2.5, 7.5])
        """
        if len(self._variables) == 2:
            return super().grid(spacing, **options)
        from dsplines.evaluate.lazy_grid import lattice

        intervals = dict(zip(self._variables, self._interval, strict=True))
        return lattice(self, intervals, spacing, options)

    @property
    def _evaluator(self) -> PiecewiseEvaluator:
        return PiecewiseEvaluator(self._form, self._interval, self._rational)

    def _view(self, options: GridOptions, storage_options: dict[str, Any] | None = None) -> View:
        if len(self._variables) != 2:
            raise InputError(
                f"A raster needs a spline of two variables, not of {len(self._variables)}. "
                f"In Python, use the spline's grid()."
            )
        return super()._view(options, storage_options)

    def _hand_down(self, other: AnyForm, *, same_values: bool = False) -> AnyForm:
        if isinstance(other, Piecewise):
            other._variables = self._variables
        return super()._hand_down(other, same_values=same_values)

    def _stored(self) -> tuple[dict[str, Floats], dict[str, Any]]:
        sequences = self.knots if self.form == "B" else self.breaks
        arrays = {f"{_SEQUENCES[self.form]}_{axis}": item for axis, item in enumerate(sequences)}
        attributes = {"form": self.form, "variables": self._variables}
        return arrays | {"coefficients": self.coefficients}, attributes

    @classmethod
    def _from_stored(cls, read: Callable[[str], Floats], attributes: dict[str, Any]) -> Self:
        form, variables = attributes["form"], tuple(attributes["variables"])
        sequences = [read(f"{_SEQUENCES[form]}_{axis}") for axis in range(len(variables))]
        spline = (cls if form == "B" else cls.from_pieces)(sequences, read("coefficients"))
        spline._variables = variables
        return spline

    def _reshaped(self, components: Floats) -> BForm | PPForm:
        """Return this form with other coefficients, given with a row for each term."""
        shape = self._form.coefficients.shape[:-1]
        return replace(self._form, coefficients=components.reshape(*shape, -1))

    @property
    def _parts(self) -> SplineParts:
        summary = {
            "basis": "B-splines" if self.form == "B" else "piecewise polynomials",
            "degree": " x ".join(map(str, self.degree)),
            "pieces": " x ".join(f"{len(breaks) - 1:,}" for breaks in self.breaks),
        }
        return SplineParts(
            self._evaluator,
            self._layers,
            has_distance=False,
            layers_last=True,
            summary=summary,
            provenance={"form": self.stored_kind, "degree": list(self.degree)},
        )

    def _extent(self) -> str:
        ends = zip(self._variables, self._interval, strict=True)
        return ", ".join(f"{name} {low:.10g} to {high:.10g}" for name, (low, high) in ends)
