"""Where a requested grid lies: as its options say, or on another raster's nodes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dsplines.core.crs import same_crs
from dsplines.core.layers import Layers
from dsplines.core.types import Region
from dsplines.errors import InputError
from dsplines.grids.geometry import Geometry, lay_out
from dsplines.options.grid_options import GridOptions

if TYPE_CHECKING:
    from pyproj import CRS


def place_grid(
    options: GridOptions,
    region: Region,
    crs: CRS | None,
    layers: Layers,
    natural_spacing: float | tuple[float, float] | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Geometry:
    """Return the geometry of a grid of a surface with this region and CRS."""
    if options.like is None:
        return lay_out(options, region, names=layers.axes, crs=crs, natural_spacing=natural_spacing)
    return geometry_like(options.like, crs, storage_options)


def geometry_like(like: Any, crs: CRS | None, storage_options: dict[str, Any] | None) -> Geometry:
    """Return a raster's geometry. It keeps its own CRS if that is not the surface's."""
    from dsplines.rasters.read import raster_geometry

    geometry = like if isinstance(like, Geometry) else raster_geometry(like, storage_options)
    if geometry.crs_is_guessed:
        # Degrees with no datum of their own are in the surface's.
        own = None if crs is None else crs if crs.is_geographic else crs.geodetic_crs
        return replace(geometry, crs=own)
    if crs is not None and (geometry.crs is None or same_crs(crs, geometry.crs)):
        return replace(geometry, crs=crs)
    return geometry


def cropped(geometry: Geometry, region: Region) -> Geometry:
    """Keep the nodes that lie in a region."""
    axes = []
    for axis, low, high in (geometry.x, *region[:2]), (geometry.y, *region[2:]):
        inside = np.flatnonzero((axis.values >= low) & (axis.values <= high))
        if not len(inside):
            raise InputError(
                f"No node of the covariate's raster lies in the region {region}. Give spacing=."
            )
        axes.append(axis.thinned(slice(inside[0], inside[-1] + 1, 1)))
    return replace(geometry, x=axes[0], y=axes[1])
