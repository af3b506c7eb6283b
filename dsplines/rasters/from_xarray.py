"""Finds the grid in an xarray object: its axes, its CRS and its maps."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import CRSError

from dsplines.core.crs import LONGITUDE_LATITUDE, parse_crs
from dsplines.errors import InputError, warn
from dsplines.grids.geometry import Axis, Geometry
from dsplines.grids.plan import CRS_COORDINATE
from dsplines.rasters.formats import Raster

#: Dimension names, standard names and units that mark the x axis, and the y axis.
_MARKS = (
    {"x", "lon", "long", "longitude", "easting", "east", "projection_x_coordinate", "degrees_east"},
    {"y", "lat", "latitude", "northing", "north", "projection_y_coordinate", "degrees_north"},
)
_LONGITUDE_MARKS = {"lon", "long", "longitude", "degrees_east", "degree_east"}
_DEFAULT_READ_SIDE = 1024


class NoGridError(InputError):
    """The data are readable, but are not a grid."""


def geometry_of(data: xarray.Dataset | xarray.DataArray, name: str) -> Geometry:
    """Return where a raster's nodes lie; `name` is what messages call it."""
    arrays = list(data.data_vars.values()) if isinstance(data, xarray.Dataset) else [data]
    names = _axis_names(data, arrays, name)
    mapping = _grid_mapping(data, arrays)
    x, y = (_axis(data, names[index], index, mapping, name) for index in (0, 1))
    registration = "node" if data.attrs.get("node_offset") == 0 else "pixel"
    crs = _crs(mapping, arrays, name)
    marks = {str(mark).lower() for mark in (names[0], *data[names[0]].attrs.values())}
    degrees = crs is None and bool(marks & _LONGITUDE_MARKS) and abs(y.values).max() <= 90
    return Geometry(
        x, y, names, parse_crs(LONGITUDE_LATITUDE) if degrees else crs, registration, degrees
    )


def raster_of(
    data: xarray.Dataset,
    name: str,
    format_name: str,
    preview: Callable[[str], NDArray[Any] | None],
) -> Raster:
    """Describe a lazily opened Dataset. `preview` reads a variable's thinned copy, if any."""
    geometry = geometry_of(data, name)
    x, y = geometry.names
    maps = {str(key): array for key, array in data.data_vars.items() if {x, y} <= set(array.dims)}
    if not maps:
        raise NoGridError(f"{name} has no variable on both {y} and {x}.")
    dimensions = {
        key: {str(other): array[other].values for other in array.dims if other not in (x, y)}
        for key, array in maps.items()
    }

    def picture(key: str, place: tuple[int, ...]) -> NDArray[Any]:
        shape = geometry.thinned().shape
        stored = None if any(place) else preview(key)
        if stored is not None and stored.size == shape[0] * shape[1]:
            return stored.reshape(shape)
        layer = maps[key].isel(dict(zip(dimensions[key], place, strict=True)))
        stored_chunks = layer.encoding.get("preferred_chunks", {})
        chunks = {axis: stored_chunks.get(axis, _DEFAULT_READ_SIDE) for axis in (y, x)}
        rows, columns = geometry.picture_nodes
        pieces = layer.transpose(y, x).chunk(chunks).data[rows, columns]
        # Thinned chunks are copied so that they do not keep the whole ones alive.
        return np.asarray(pieces.map_blocks(np.array, dtype=pieces.dtype).compute(), np.float64)

    def read(key: str, rows: slice, columns: slice) -> NDArray[Any]:
        window = maps[key].variable.isel({y: rows, x: columns} | dict.fromkeys(dimensions[key], 0))
        # This runs inside a task, which must not wait for further ones.
        values = np.array(
            window.compute(scheduler="synchronous").transpose(y, x).values, np.float64
        )
        for name in "_FillValue", "missing_value", "nodata":
            values[np.isin(values, np.array(window.attrs.get(name, ()), np.float64))] = np.nan
        return values

    first = next(iter(maps.values()))
    chunks = list(first.encoding.get("preferred_chunks", {}).values())
    return Raster(
        geometry,
        {key: dict(array.attrs) for key, array in maps.items()},
        dimensions,
        dict(data.attrs),
        {"format": format_name, "dtype": str(first.dtype), "chunks": chunks or None},
        picture,
        read,
    )


def _axis_names(data: Any, arrays: list[Any], name: str) -> tuple[str, str]:
    def marked(index: int) -> list[str]:
        found = []
        for dimension in data.dims:
            attributes = data[dimension].attrs
            marks = [dimension, *map(attributes.get, ("axis", "standard_name", "units"))]
            if _MARKS[index] & {str(mark).lower() for mark in marks}:
                found.append(dimension)
        return found

    x, y = marked(0), marked(1)
    if len(x) == len(y) == 1 and x != y:
        return x[0], y[0]
    # Unmarked axes are taken to be in the usual order.
    pairs = {array.dims[-2:] for array in arrays if array.ndim >= 2}
    if len(pairs) == 1 and all(dimension in data.coords for dimension in next(iter(pairs))):
        rows, columns = pairs.pop()
        return (rows, columns) if rows in x or columns in y else (columns, rows)
    raise NoGridError(
        f"{name} must be a raster with one x and one y dimension, each with coordinates; its "
        f"dimensions are {', '.join(map(str, data.dims)) or 'none'}. Rename two to x and y."
    )


def _axis(data: Any, dimension: str, index: int, mapping: dict[str, Any], name: str) -> Axis:
    if dimension not in data.coords or data[dimension].dtype.kind not in "iuf":
        raise NoGridError(f"{name} has no numeric coordinates along {dimension!r}.")
    values = data[dimension].values
    steps = np.diff(values.astype(np.float64))
    if not (values.size and np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
        raise InputError(
            f"The coordinates of {name} along {dimension!r} must be finite, and strictly "
            "increasing or decreasing. Sort it, or call the surface at those points."
        )
    axis = Axis.through(values)
    # A recorded transform is exact, but stale if the raster has been cropped or thinned since.
    with contextlib.suppress(KeyError, ValueError, IndexError):
        numbers = [float(number) for number in str(mapping["GeoTransform"]).split()]
        edge, step = numbers[3 * index], numbers[1 + 4 * index]
        centres = edge + (np.arange(len(values)) + 0.5) * step
        if step and np.abs(centres - values).max() <= 1e-6 * abs(step):
            return Axis(values, step, edge)
        if step and len(values) == 1:
            return Axis.stepping(values, step)
    return axis


def _grid_mapping(data: Any, arrays: list[Any]) -> dict[str, Any]:
    variables = data.variables if isinstance(data, xarray.Dataset) else data.coords
    named = [(array.encoding | array.attrs).get("grid_mapping") for array in arrays]
    for name in (*named, CRS_COORDINATE, "crs"):
        if name in variables:
            return dict(variables[name].attrs)
    return {}


def _crs(mapping: dict[str, Any], arrays: list[Any], name: str) -> CRS | None:
    try:
        if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(mapping):
            return CRS.from_cf(mapping)
        for array in arrays:
            if isinstance(array.attrs.get("_CRS"), dict):
                return CRS.from_wkt(array.attrs["_CRS"]["wkt"])
    except (CRSError, KeyError):
        warn(f"The CRS of {name} cannot be read, and is left out.")
    return None
