"""The checks on options' values. Each returns the value in normal form, or raises InputError.

A message starts with "NAME must be", by which the command line knows to show NAME as a flag.
"""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from dsplines.errors import InputError

if TYPE_CHECKING:
    from dsplines.core.types import Region


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return a whole number in a range, or refuse it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= most
    ):
        allowed = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def as_float(value: Any) -> float:
    """Return a single number as a float, and NaN for anything else, True and False included."""
    import numpy as np  # The command line's help imports this module, and must be quick.

    try:
        array = np.asarray(value)
        return float(array.item()) if array.ndim == 0 and array.dtype.kind != "b" else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


def finite(name: str, value: Any) -> float:
    """Return a finite number of either sign."""
    if not math.isfinite(real := as_float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return real


def number(name: str, value: Any, zero: bool = False, infinite: bool = False) -> float:
    """Return a positive number; `zero` and `infinite` allow those too."""
    real = as_float(value)
    if (real > 0 or (zero and real == 0)) and (infinite or math.isfinite(real)):
        return real
    allowed = "zero or a positive number" if zero else "a positive number"
    raise InputError(f"{name} must be {allowed}, not {value!r}.")


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """Return the items for x and for y, unchecked. One item serves for both."""
    items = _items(value)
    if len(items) not in (1, 2):
        raise InputError(f"{name} must be one number, or one for x and one for y; not {value!r}.")
    return items[0], items[-1]


def shape(name: str, value: Any) -> tuple[int, int]:
    """Return the numbers of rows and of columns."""
    sizes = [as_float(item) for item in _items(value)]
    if len(sizes) != 2 or not all(size >= 1 and size.is_integer() for size in sizes):
        raise InputError(f"{name} must be two whole numbers (ny, nx) of at least 1, not {value!r}.")
    return int(sizes[0]), int(sizes[1])


def region(name: str, value: Any) -> Region:
    """Return (west, east, south, north), from four numbers or from text such as "0/5/0/3"."""
    edges = [as_float(item) for item in _items(value)]
    if len(edges) == 4 and all(map(math.isfinite, edges)):
        west, east, south, north = edges
        # West may exceed east only across 180 degrees, which is checked once the CRS is known.
        if west != east and south < north:
            return west, east, south, north
    raise InputError(
        f"{name} must be four finite numbers (west, east, south, north), with west < east "
        f"and south < north; not {value!r}."
    )


def items_of(value: Any) -> list[Any]:
    """A sequence's items. Anything else, text included, is one item."""
    try:
        return [value] if isinstance(value, str) else list(value)
    except TypeError:
        return [value]


def _items(value: Any) -> list[Any]:
    """Split a sequence, or text with slashes as GMT writes it. Anything else is one item."""
    if isinstance(value, str):
        return list(value.split("/"))
    return items_of(value)


def flag(name: str, value: Any) -> bool:
    """Return True or False, or refuse anything else."""
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(role: str, value: Any, known: Iterable[str]) -> str:
    """Return one of the known names, in any case, or refuse it and suggest the nearest."""
    known, name = list(known), str(value).lower()
    if name not in known:
        raise InputError(
            f"Unknown {role} {value!r}.{did_you_mean(name, known)} Choose from: {', '.join(known)}."
        )
    return name


def keywords(given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that is not one of those known, and suggest the nearest."""
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(
                f"Unknown option {name!r}.{did_you_mean(name, known)} Choose from: "
                f"{', '.join(known)}."
            )


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that was probably meant, if there is one."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    matches = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return by_lower_case[matches[0]] if matches else None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a sentence to append to an error, with its leading space, or nothing."""
    match = nearest(name, known)
    return "" if match is None else f" Did you mean {match!r}?"
