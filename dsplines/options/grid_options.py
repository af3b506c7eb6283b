"""A request for a grid, checked as far as it can be without any data."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from dsplines.core import checks
from dsplines.core.crs import metres_in
from dsplines.errors import InputError
from dsplines.wrappers.bounds import checked_bounds

#: The mask that is the data's convex hull.
HULL = "hull"


@dataclass(frozen=True)
class GridOptions:
    """The keywords of `Spline2D.grid`, which documents them, in normal form once constructed."""

    spacing: Any = None
    shape: Any = None
    like: Any = None
    region: Any = None
    registration: str = "pixel"
    variables: Any = None
    max_distance: float | None = None
    bounds: Any = None
    z_units: str | None = None
    mask: Any = None
    covariates: Any = None
    chunks: Any = None
    dtype: Any = "float64"

    def __post_init__(self) -> None:
        for name, normalise in _NORMAL_FORMS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, normalise(getattr(self, name)))
        object.__setattr__(self, "dtype", _dtype(self.dtype))
        if self.registration not in ("pixel", "node"):
            raise InputError(f'registration must be "pixel" or "node", not {self.registration!r}.')
        if self.z_units is not None and metres_in(self.z_units) is None:
            raise InputError(
                f'z_units must be a length such as "m", "km", "ft" or "us-ft", '
                f"not {self.z_units!r}."
            )
        sizes = [name for name in ("spacing", "shape", "like") if getattr(self, name) is not None]
        if len(sizes) > 1:
            raise InputError(f"{' and '.join(sizes)} each set the grid's size: give only one.")
        if self.like is not None and self.region is not None:
            raise InputError("like sets the grid's extent too: leave out region, or crop like.")
        if self.registration == "node" and self.shape is not None and min(self.shape) < 2:
            raise InputError(
                f"shape must be at least (2, 2) with node registration, not {self.shape}."
            )

    def record(self) -> dict[str, Any]:
        """Return the options that were given, as JSON."""
        given = {item.name: getattr(self, item.name) for item in fields(self)}
        if self.like is not None:
            given["like"] = "another raster"
        if self.mask is not None and not (isinstance(self.mask, str) and self.mask == HULL):
            given["mask"] = "polygons"
        if self.covariates:
            given["covariates"] = list(self.covariates)
        return {name: value for name, value in given.items() if value is not None}


def _spacing(value: Any) -> tuple[float, float]:
    dx, dy = checks.pair("spacing", value)
    return checks.number("spacing", dx), checks.number("spacing", dy)


def _variables(value: Any) -> tuple[str, ...]:
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'variables must be names, such as ("z", "slope"), not {value!r}.')
    return tuple(dict.fromkeys(names))


def _max_distance(value: Any) -> float | None:
    distance = checks.number("max_distance", value, infinite=True)
    return None if distance == math.inf else distance


def _chunks(value: Any) -> Any:
    def size(item: Any) -> int:
        is_whole = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if not is_whole or not (item > 0 or item == -1):
            raise InputError(
                "chunks must be a size, sizes such as (ny, nx), or a dict of sizes by dimension, "
                f"each a positive whole number or -1 for the whole length; not {value!r}."
            )
        return int(item)

    if isinstance(value, str) and value == "auto":
        return None
    if isinstance(value, Mapping):
        return {name: size(item) for name, item in value.items()}
    sizes = tuple(map(size, value if isinstance(value, tuple | list) else [value]))
    return sizes * 2 if len(sizes) == 1 else sizes


def _dtype(value: Any) -> str:
    try:
        name = str(np.dtype(value).name)
    except TypeError:
        name = repr(value)
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be float32 or float64, which can hold NaN; not {name}.")
    return name


_NORMAL_FORMS: dict[str, Callable[[Any], Any]] = {
    "spacing": _spacing,
    "shape": partial(checks.shape, "shape"),
    "region": partial(checks.region, "region"),
    "variables": _variables,
    "max_distance": _max_distance,
    "bounds": checked_bounds,
    "chunks": _chunks,
}
