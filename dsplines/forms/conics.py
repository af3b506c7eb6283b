"""Exact conics and surfaces of revolution, as B-forms of [s; w] with parameters from 0 to 1."""

import math

import numpy as np

from dsplines.core.types import Floats
from dsplines.forms.bform import BForm


def unit_arc(start: float, stop: float) -> BForm:
    """Return an arc of the unit circle, in equal quadratic pieces of a quarter turn or less."""
    pieces = max(1, math.ceil(abs(stop - start) / (math.pi / 2) - 1e-9))
    angles = np.linspace(start, stop, 2 * pieces + 1)
    # A piece's middle control point is where its end tangents meet, 1 / cos(half its angle)
    # from the centre; its weight is that cosine.
    weights = np.ones(len(angles))
    weights[1::2] = math.cos(angles[1] - angles[0])
    knots = np.pad(np.repeat(np.linspace(0, 1, pieces + 1), 2), 1, mode="edge")
    coefficients = np.column_stack([np.cos(angles), np.sin(angles), weights])
    # Zeros that are exact make a full circle close exactly.
    coefficients[np.abs(coefficients) < 1e-15] = 0.0
    return BForm((knots,), coefficients)


def segment(start: tuple[float, float], stop: tuple[float, float]) -> BForm:
    """Return a straight line in the plane."""
    return BForm((np.array([0.0, 0.0, 1.0, 1.0]),), np.array([[*start, 1.0], [*stop, 1.0]]))


def placed(shape: BForm, scale: float | Floats, centre: Floats) -> BForm:
    """Scale a shape along the axes, then move its origin to the centre."""
    points, weights = shape.coefficients[..., :-1], shape.coefficients[..., -1:]
    return BForm(shape.knots, np.concatenate([points * scale + weights * centre, weights], -1))


def revolved(profile: BForm) -> BForm:
    """Turn a curve of (radius, z) about the z axis. The first variable goes round."""
    circle = unit_arc(0, 2 * math.pi)
    coefficients = (
        circle.coefficients[:, None, [0, 1, 2, 2]] * profile.coefficients[:, [0, 0, 1, 2]]
    )
    return BForm(circle.knots + profile.knots, coefficients)
