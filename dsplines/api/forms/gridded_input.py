"""Gridded data for tensor-product fits, from arrays or from an xarray DataArray."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsplines.core.jsonable import plain
from dsplines.core.layers import Layers
from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.forms import arguments

_X_NAMES = {"x", "lon", "long", "longitude", "easting"}
_Y_NAMES = {"y", "lat", "latitude", "northing"}


@dataclass(frozen=True)
class GriddedInput:
    """Sites along each variable, and values of shape `(*lengths, *value_shape)`."""

    axes: tuple[Floats, ...]
    values: Floats
    #: The names and labels are known for a DataArray only.
    variables: tuple[str, ...] | None = None
    layers: Layers | None = None
    crs: Any = None

    def for_each(self, option: Any, name: str, *, vectors: bool = False) -> list[Any]:
        """Return an option for each variable, given for all, in order, or by dimension name.

        `vectors` says that one variable's option is itself a vector.
        """
        count = len(self.axes)
        if isinstance(option, Mapping):
            if self.variables is None or not set(option) <= set(self.variables):
                raise InputError(
                    f"{name} can be given by name for the variables of a DataArray only, here "
                    f"{list(self.variables or ())}; not for {list(option)}."
                )
            return [option.get(variable) for variable in self.variables]
        if isinstance(option, str) or not np.iterable(option):
            return [option] * count
        items = list(option)
        if vectors and not any(item is None or np.iterable(item) for item in items):
            return [option] * count
        if len(items) != count:
            raise InputError(
                f"{name} must be given once, or for each of the {count} variable(s), "
                f"not {len(items)} times."
            )
        return items


def gridded_input(
    sites: Any, values: Any, dims: str | Sequence[str] | None, crs: Any
) -> GriddedInput:
    """Check gridded data: sites and values, or a DataArray alone."""
    labelled = isinstance(sites, getattr(sys.modules.get("xarray"), "DataArray", ()))
    crs = arguments.reference_system(crs)
    if values is None:
        if not labelled:
            raise InputError(
                "Give the sites along each variable and the values, or one xarray DataArray "
                '(from a Dataset, choose it as in dataset["z"]).'
            )
        data = _from_data_array(sites, dims)
        own = arguments.reference_system(data.crs)
        if own and crs and not own.equals(crs, ignore_axis_order=True):
            raise InputError(
                f"The DataArray is in {own.name}, but crs is {crs.name}. Leave crs out, or "
                f"reproject the data first."
            )
        return replace(data, crs=own or crs)
    if labelled and np.isscalar(values):
        raise InputError(
            f"The second argument is the values, not {values!r}. After a DataArray, give options "
            f"by name, as in p=0.9."
        )
    if dims is not None:
        raise InputError("dims names dimensions of a DataArray: pass that alone, without values.")
    return GriddedInput(*_checked(sites, values), crs=crs)


def _checked(sites: Any, values: Any) -> tuple[tuple[Floats, ...], Floats]:
    axes, numbers = arguments.vectors(sites, "sites"), arguments.finite(values, "values")
    lengths = tuple(map(len, axes))
    if numbers.shape[: len(axes)] != lengths or numbers.size == 0:
        swapped = len(axes) == 2 and numbers.shape[:2] == lengths[::-1]
        hint = ' Transpose them, or use meshgrid(..., indexing="ij").' if swapped else ""
        raise InputError(
            f"The values' shape must start with {lengths}, an axis for each variable in order, "
            f"but it is {numbers.shape}.{hint}"
        )
    for variable, axis in enumerate(axes):
        if axis.min() == axis.max():
            raise InputError(f"Variable {variable} needs at least two different sites.")
    return axes, numbers


def _variables(array: Any, dims: str | Sequence[str] | None) -> tuple[str, ...]:
    numeric = [name for name in array.dims if array[name].dtype.kind in "iuf"]
    if dims is None:
        # A raster is stored as (y, x), but called as (x, y).
        dims = sorted(
            numeric,
            key=lambda name: [str(name).lower() not in kind for kind in (_X_NAMES, _Y_NAMES)],
        )
    names = (dims,) if isinstance(dims, str) else tuple(dims)
    if not names or len(set(names)) < len(names) or not set(names) <= set(numeric):
        raise InputError(
            f"The variables must be different dimensions with numeric coordinates, here any of "
            f"{numeric}; not {list(names)}. To fit along time, assign it numbers first."
        )
    return names


def _from_data_array(array: Any, dims: str | Sequence[str] | None) -> GriddedInput:
    variables = _variables(array, dims)
    array = array.transpose(*variables, ...)
    name = "z" if array.name is None else str(array.name)
    if name in array.dims:
        name = "values"
    attributes = {name: array.attrs} | {str(key): array[key].attrs for key in array.dims}
    layers = Layers(
        (name,),
        {str(key): array[key].values for key in array.dims[len(variables) :]},
        plain(attributes),
        (variables[0], variables[1] if len(variables) > 1 else Layers.axes[1]),
    )
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping", "spatial_ref")
    described = array.coords[mapping].attrs if mapping in array.coords else {}
    crs = described.get("crs_wkt") or described.get("spatial_ref")
    axes, values = _checked([array[key].values for key in variables], array.values)
    return GriddedInput(axes, values, variables, layers, crs)
