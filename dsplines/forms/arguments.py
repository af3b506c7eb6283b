"""Turns what users pass to the forms into plain arrays, or says what is wrong with it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsplines.core.crs import parse_crs
from dsplines.core.types import Floats
from dsplines.errors import InputError

#: The lower and upper end along each variable.
Interval = tuple[tuple[float, float], ...]


def finite(values: ArrayLike, name: str) -> Floats:
    """Return a contiguous float copy of real, finite numbers."""
    try:
        given: Any = np.ma.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"they are of type {given.dtype}")
        array: Floats = np.array(given.astype(np.float64).filled(np.nan), order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}") from error
    bad = ~np.isfinite(array)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(
            f"{name} must be finite, but {bad.sum()} of {bad.size} are NaN, infinite or masked, "
            f"the first{where}. Remove or fill them."
        )
    return array


def frozen(array: Floats) -> Floats:
    """Return a read-only view, so that a spline's parts cannot be changed behind its back."""
    view = array.view()
    view.flags.writeable = False
    return view


def plane_points(points: ArrayLike, name: str) -> Floats:
    """Return points of shape (n, 2)."""
    array = finite(points, name)
    if array.ndim != 2 or array.shape[1] != 2:
        hint = " Transpose them." if array.ndim == 2 and len(array) == 2 else ""
        raise InputError(
            f"{name} must have shape (n, 2), a row (x, y) for each, not {array.shape}.{hint}"
        )
    return array


def positive_weights(weights: ArrayLike | None, count: int, name: str = "weights") -> Floats:
    """Return one weight for each of `count` sites; ones if none are given."""
    if weights is None:
        return np.ones(count)
    array = finite(weights, name)
    if array.shape != (count,):
        raise InputError(
            f"{name} must have shape ({count},), one for each site, not {array.shape}."
        )
    if array.min() <= 0:
        raise InputError(
            f"{name} must be positive, but weight {array.argmin()} is "
            f"{'zero' if array.min() == 0 else 'negative'}. Leave out sites that should not count."
        )
    return array


def penalty_of(p: Any, alternatives: str = "") -> float:
    """Return lambda = (1 - p) / p, the weight of roughness against squared error."""
    if isinstance(p, str) or np.ndim(p) != 0 or not 0 <= finite(p, "p") <= 1:
        raise InputError(
            f"p must be a number in [0, 1]{alternatives}, not {p!r}: "
            f"1 interpolates, and 0 smooths the most."
        )
    return (1 - float(p)) / float(p) if p > 0 else np.inf


def whole_numbers(numbers: Any, count: int, name: str) -> tuple[int, ...]:
    """Return one non-negative integer for each variable; a single one serves for all."""
    array = finite(numbers, name)
    if array.shape not in ((), (count,)) or (array < 0).any() or (array % 1).any():
        raise InputError(
            f"{name} must be a whole number, 0 or more, for each of the {count} variable(s), "
            f"not {numbers!r}."
        )
    return tuple(int(number) for number in np.broadcast_to(array, count))


def derivative_orders(derivative: Any, count: int) -> tuple[int, ...]:
    """Return the order of a derivative along each variable."""
    if derivative is None:
        return (0,) * count
    if count > 1 and np.ndim(derivative) == 0 and derivative != 0:
        example = (1,) + (0,) * (count - 1)
        raise InputError(f"derivative needs an order for each variable, such as {example}.")
    return whole_numbers(derivative, count, "derivative")


def vectors(given: Any, name: str) -> tuple[Floats, ...]:
    """Return a vector for each variable. A flat list of numbers means one variable."""
    if not np.iterable(given) or len(items := list(given)) == 0:
        raise InputError(f"{name} must be a vector for each variable, not {given!r}.")
    if not np.iterable(items[0]):
        items = [given]
    arrays = tuple(finite(item, name) for item in items)
    for variable, array in enumerate(arrays):
        if array.ndim != 1 or array.size == 0:
            raise InputError(
                f"{name} must be a vector for each variable, "
                f"but those of variable {variable} have shape {array.shape}."
            )
    return arrays


def ascending(given: Any, name: str, *, strictly: bool) -> tuple[Floats, ...]:
    """Return knots or breaks: for each variable, a sorted vector that spans an interval."""
    arrays = vectors(given, name)
    for variable, array in enumerate(arrays):
        steps = np.diff(array)
        wrong = np.flatnonzero(steps <= 0 if strictly else steps < 0)
        if len(wrong):
            raise InputError(
                f"{name} must {'increase' if strictly else 'not decrease'}, but in variable "
                f"{variable}, {array[wrong[0]]:g} is followed by {array[wrong[0] + 1]:g}. "
                f"Give them in increasing order."
            )
        if array[0] == array[-1]:
            raise InputError(f"The {name} of variable {variable} need two different values.")
    return arrays


def interval_of(given: ArrayLike, count: int) -> Interval:
    """Return a basic interval, from pairs or from a flat (west, east, south, north)."""
    ends = finite(given, "interval")
    if ends.shape not in ((count, 2), (2 * count,)) or (np.diff(ends.reshape(-1, 2)) <= 0).any():
        raise InputError(
            f"interval must be (low, high), with low < high, for each of the {count} "
            f"variable(s), not {ends.tolist()}."
        )
    return tuple((low, high) for low, high in ends.reshape(-1, 2).tolist())


def multiplicities(knots: Floats, degree: int) -> None:
    """Refuse knots that would make a B-spline zero everywhere."""
    distinct, counts = np.unique(knots, return_counts=True)
    if counts.max() > degree + 1:
        raise InputError(
            f"the knot {distinct[counts.argmax()]:g} stands {counts.max()} times, but degree "
            f"{degree} allows {degree + 1} at most. Remove the extra ones."
        )


def reference_system(crs: Any) -> Any:
    """Return a pyproj CRS, or None."""
    return None if crs is None else parse_crs(crs, "crs")
