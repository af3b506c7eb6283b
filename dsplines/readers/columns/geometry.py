"""The vertices of a column of geometry: shapely objects, WKB, WKT or GeoArrow."""

import re
from typing import Any

import numpy as np

from dsplines.core.types import Floats, Integers
from dsplines.errors import require
from dsplines.readers.contents import BadCell

WKT = re.compile(
    r"(?:SRID=(\d+);)?(?:(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION) ?[ZM]{0,2} ?\(",
    re.IGNORECASE,
)


def vertices(column: Any) -> tuple[Floats, Integers]:
    """Return rows of x, y and z, and the feature of each. An empty feature gives one of NaN."""
    if hasattr(column, "buffers") and column.type.num_fields:
        points, features = _nested_vertices(column)
    else:
        shapely = require("shapely", "vector", "Reading geometry")
        shapes = _shapes(column, shapely)
        points, features = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    empty = np.flatnonzero(np.bincount(features, minlength=len(column)) == 0)
    places = np.searchsorted(features, empty)
    return np.insert(points, places, np.nan, axis=0), np.insert(features, places, empty)


def has_heights(column: Any) -> bool:
    """Whether geometry has heights. Drawings and KML write zeros where there are none."""
    return bool(np.nan_to_num(vertices(column)[0][:, 2]).any())


def _shapes(column: Any, shapely: Any) -> Any:
    cells = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
    kind = next((type(cell) for cell in cells if isinstance(cell, str | bytes)), shapely.Geometry)
    given = np.empty(len(cells), dtype=object)
    given[:] = [cell if isinstance(cell, kind) else None for cell in cells]
    if kind is shapely.Geometry:
        return given
    with np.errstate(invalid="ignore", over="ignore"):
        if issubclass(kind, bytes):
            shapes = shapely.from_wkb(given, on_invalid="ignore")
        else:
            texts = [cell.rpartition(";")[2] if cell else None for cell in given]
            shapes = shapely.from_wkt(np.array(texts, dtype=object), on_invalid="ignore")
    for row in np.flatnonzero(shapely.is_missing(shapes)):
        if given[row]:
            raise BadCell(f"{given[row][:40]!r} is not a point, a line or a polygon.", int(row))
    return shapes


def _nested_vertices(column: Any) -> tuple[Floats, Integers]:
    features = np.arange(len(column))
    while hasattr(column, "value_parent_indices"):
        features = features[column.value_parent_indices().to_numpy()]
        column = column.flatten()
    points = np.full((len(column), 3), np.nan)
    for field, values in zip(column.type, column.flatten(), strict=True):
        if field.name in ("x", "y", "z"):
            points[:, "xyz".index(field.name)] = values.to_numpy(zero_copy_only=False)
    return points, features
