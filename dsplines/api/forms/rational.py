"""Rational splines, and the shapes that they hold exactly."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dsplines.api.forms.piecewise import Piecewise
from dsplines.api.forms.tensor import TensorSpline
from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.forms import arguments, conics
from dsplines.forms.bform import BForm
from dsplines.forms.quotient import weight_vanishes

_TURN = 2 * math.pi


class RationalSpline(Piecewise):
    """The quotient r = s / w, held as the tensor-product spline [s; w] with the weight last.

    The constructor takes the B-form, and `from_pieces` the piecewise-polynomial form. Their
    arguments are `TensorSpline`'s, with one last axis of coefficients for the components of s
    and for w. If s has one component, the values are scalars. The function w must not be zero
    anywhere in the basic interval, though its coefficients may have any sign.

    The parameters of the exact shapes run from 0 to 1, and angles are in radians.

    Parameters
    ----------
    knots, degree, crs
        As for `TensorSpline`.
    coefficients
        Shape (n_1, ..., n_d, components + 1).

    Examples
    --------
    >>> runge = RationalSpline([-5, -5, -5, 5, 5, 5], [[1, 26], [1, -24], [1, 26]])
    >>> float(runge(2).round(9)), float(runge(1, derivative=1).round(9))  # 1 / (1 + x^2)
    (0.2, -0.5)
    >>> RationalSpline.circle(2)([0, 0.25]).round(9)
    array([[2., 0.],
           [0., 2.]])
    """

    stored_kind = "rational"
    _rational = True

    @classmethod
    def from_control_points(
        cls, knots: Any, points: ArrayLike, weights: ArrayLike, *, crs: Any = None
    ) -> Self:
        """Build a NURBS from control points and their positive weights.

        Parameters
        ----------
        knots, crs
            As for `TensorSpline`.
        points, weights
            Shapes (n_1, ..., n_d, components) and (n_1, ..., n_d).

        Examples
        --------
        >>> corner = [(1, 0), (1, 1), (0, 1)]
        >>> quarter = RationalSpline.from_control_points([0, 0, 0, 1, 1, 1], corner, [1, 1, 2])
        >>> quarter(0.5)
        array([0.6, 0.8])
        """
        numbers, factors = arguments.finite(points, "points"), arguments.finite(weights, "weights")
        if factors.size == 0 or factors.shape not in (numbers.shape, numbers.shape[:-1]):
            raise InputError(
                f"weights must have one number for each control point, but their shape is "
                f"{factors.shape} and the points' is {numbers.shape}."
            )
        arguments.positive_weights(factors.ravel(), factors.size)
        factors = factors[..., None]
        weighted = numbers.reshape(*factors.shape[:-1], -1) * factors
        return cls(knots, np.concatenate([weighted, factors], axis=-1), crs=crs)

    @property
    def homogeneous(self) -> TensorSpline:
        """The ordinary spline [s; w]."""
        return self._hand_down(TensorSpline._of(self._form, self._held_shape))

    @classmethod
    def circle(cls, radius: float = 1.0, centre: ArrayLike = (0, 0)) -> Self:
        """Return a circle, anticlockwise from the positive x axis.

        Parameters
        ----------
        radius, centre
            A length, and (x, y).

        Examples
        --------
        >>> RationalSpline.circle(2, centre=(1, 0))(0).round(9)
        array([3., 0.])
        """
        return cls.arc(radius, centre, (0, _TURN))

    @classmethod
    def arc(
        cls, radius: float = 1.0, centre: ArrayLike = (0, 0), angles: ArrayLike = (0, _TURN / 4)
    ) -> Self:
        """Return a circle's arc from one angle to another, clockwise if they decrease.

        Parameters
        ----------
        radius, centre
            A length, and (x, y).
        angles
            The first and the last, in radians from the x axis.

        Examples
        --------
        >>> RationalSpline.arc(2, angles=(0, np.pi / 3))(1).round(3)
        array([1.   , 1.732])
        """
        start, stop = _numbers(angles, 2, "angles")
        if not 0 < abs(stop - start) <= _TURN * (1 + 1e-12):
            raise InputError(
                f"angles must differ, and by at most 2 pi (they are in radians), "
                f"not {start:g} and {stop:g}."
            )
        return cls._shape(conics.unit_arc(start, stop), _length(radius, "radius"), centre)

    @classmethod
    def ellipse(cls, radii: ArrayLike = (2, 1), centre: ArrayLike = (0, 0)) -> Self:
        """Return an ellipse with these semi-axes along x and y.

        Parameters
        ----------
        radii, centre
            Two lengths, and (x, y).

        Examples
        --------
        >>> RationalSpline.ellipse((3, 2))(0.25).round(9)
        array([0., 2.])
        """
        scale = np.array([_length(radius, "radii") for radius in _numbers(radii, 2, "radii")])
        return cls._shape(conics.unit_arc(0, _TURN), scale, centre)

    @classmethod
    def cylinder(
        cls, radius: float = 1.0, height: float = 1.0, centre: ArrayLike = (0, 0, 0)
    ) -> Self:
        """Return a cylinder that rises along z from the centre of its base.

        Parameters
        ----------
        radius, height, centre
            Two lengths, and (x, y, z).

        Examples
        --------
        >>> RationalSpline.cylinder(2, 5)(0, 1).round(9)
        array([2., 0., 5.])
        """
        radius, height = _length(radius, "radius"), _length(height, "height")
        return cls._shape(conics.revolved(conics.segment((radius, 0), (radius, height))), 1, centre)

    @classmethod
    def cone(cls, radius: float = 1.0, height: float = 1.0, centre: ArrayLike = (0, 0, 0)) -> Self:
        """Return a cone that rises along z from the centre of its base to its apex.

        Parameters
        ----------
        radius, height, centre
            Two lengths, and (x, y, z).

        Examples
        --------
        >>> RationalSpline.cone(2, 5)(0, 0.5).round(9)
        array([1. , 0. , 2.5])
        """
        profile = conics.segment((_length(radius, "radius"), 0), (0, _length(height, "height")))
        return cls._shape(conics.revolved(profile), 1, centre)

    @classmethod
    def sphere(cls, radius: float = 1.0, centre: ArrayLike = (0, 0, 0)) -> Self:
        """Return a sphere. The first variable goes round z, and the second from south to north.

        Parameters
        ----------
        radius, centre
            A length, and (x, y, z).

        Examples
        --------
        >>> RationalSpline.sphere(2)(0, 0.5).round(9)
        array([2., 0., 0.])
        """
        meridian = conics.unit_arc(-_TURN / 4, _TURN / 4)
        return cls._shape(conics.revolved(meridian), _length(radius, "radius"), centre)

    @classmethod
    def torus(
        cls, radius: float = 1.0, tube_radius: float = 0.25, centre: ArrayLike = (0, 0, 0)
    ) -> Self:
        """Return a torus about z, whose tube follows a circle of the given radius.

        Parameters
        ----------
        radius, tube_radius, centre
            Two lengths, and (x, y, z).

        Examples
        --------
        >>> RationalSpline.torus(3, 1)(0, 0).round(9)
        array([4., 0., 0.])
        """
        middle = np.array([_length(radius, "radius"), 0])
        tube = conics.placed(conics.unit_arc(0, _TURN), _length(tube_radius, "tube_radius"), middle)
        return cls._shape(conics.revolved(tube), 1, centre)

    @classmethod
    def _shape(cls, shape: BForm, scale: float | Floats, centre: ArrayLike) -> Self:
        components = shape.coefficients.shape[-1]
        origin = _numbers(centre, components - 1, "centre")
        return cls._of(conics.placed(shape, scale, origin), (components,))

    def _check_defined(self) -> None:
        if weight_vanishes(self._form, self._interval):
            raise InputError(
                f"The weight w, the last component, is zero somewhere in the interval "
                f"{self._interval}, so s / w is undefined there. Give weights of one sign, "
                f"none of them zero, and end knots of full multiplicity."
            )

    def _value_shape(self) -> tuple[int, ...]:
        if len(self._held_shape) != 1 or self._held_shape[0] < 2:
            raise InputError(
                f"The coefficients of a rational spline need one last axis, for the components "
                f"of s and then the weight w, so of length 2 or more; not {self._held_shape}."
            )
        return () if self._held_shape == (2,) else (self._held_shape[0] - 1,)

    def _coefficient_rows(self) -> Floats:
        return self._form.coefficients.reshape(-1, *self._held_shape)

    def _terms(self) -> Floats:
        return self._coefficient_rows()[:, :-1].reshape(-1, *self.value_shape)

    def _with_terms(self, terms: Floats) -> Self:
        if terms.ndim > 2:
            raise InputError(
                f"A rational spline has scalar or vector values, not shape {terms.shape[1:]}."
            )
        rows = np.column_stack([terms, self._with_one()[1]])
        return self._of(self._reshaped(rows), rows.shape[1:])

    def _with_one(self) -> tuple[Self, Floats]:
        return self, self._coefficient_rows()[:, -1]


def _numbers(given: ArrayLike, count: int, name: str) -> Floats:
    numbers = arguments.finite(given, name)
    if numbers.shape != (count,):
        raise InputError(f"{name} must be {count} numbers, not {numbers.tolist()}.")
    return numbers


def _length(given: float, name: str) -> float:
    length = arguments.finite(given, name)
    if length.ndim or length <= 0:
        raise InputError(f"{name} must be a positive number, not {length.tolist()}.")
    return float(length)
