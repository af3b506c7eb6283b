"""What a fit takes beside its points: rasters of covariates, lines and polygons."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsplines.core.batch import Batch, Mapped, PointSource, without
from dsplines.core.crs import wrap
from dsplines.core.types import Floats, Region
from dsplines.errors import InputError, warn
from dsplines.options import settings

GEOMETRY = tuple(setting.name for setting in settings.GEOMETRY)


@dataclass(frozen=True, eq=False)
class Additions:
    """All in the points' CRS."""

    #: `RasterCovariate`s.
    rasters: tuple[Any, ...] = ()
    #: Rows of the x, y and z of both ends.
    breaklines: Floats | None = None
    #: Rows of the x and y of both ends.
    barriers: Floats | None = None
    #: The lakes' edges, as `sort_edges` takes them, and each lake's height, or NaN.
    shores: Floats | None = None
    lake_heights: Floats | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any], source: PointSource) -> Additions:
        """Read the options GEOMETRY, and the rasters in "covariates"."""
        found: dict[str, Any] = {}
        storage_options = given.get("storage_options")
        if rasters := given.get("covariates"):
            from dsplines.rasters.covariates import RasterCovariate

            found["rasters"] = tuple(
                RasterCovariate.open(name, raster, source.crs, storage_options)
                for name, raster in rasters.items()
            )
        for option in GEOMETRY:
            if given.get(option) is None:
                continue
            from dsplines.vectors.shapes import Shapes

            if option != "barriers" and source.covariates:
                warn(
                    f"Along {option}=, the covariates {', '.join(source.covariates)} are taken "
                    "from the nearest sites, so the surface meets the lines only as well as those "
                    "agree. Give them as rasters to make it exact."
                )
            shapes = Shapes(option, given[option], source.crs, None, storage_options)
            if option == "flatten":
                found["shores"], found["lake_heights"] = shapes.polygons(merge=False)
            elif option == "barriers":
                found[option] = shapes.lines()[:, [0, 1, 3, 4]]
            elif np.isnan(found.setdefault(option, shapes.lines())).any():
                raise InputError(
                    "breaklines must have heights, as 3-D lines or in a column named z, and some "
                    "have none. For cliffs and faults with no heights, use barriers=."
                )
        return cls(**found)

    @property
    def has_geometry(self) -> bool:
        """Whether there are any lines or polygons."""
        return any(rows is not None for rows in (self.breaklines, self.barriers, self.shores))

    def covariates_at(self, places: Floats, sites: Batch) -> Floats | None:
        """The covariates at rows of x and y: a raster's value, or else the nearest site's."""
        if sites.covariates is None:
            return None
        from scipy.spatial import KDTree

        values: Floats = sites.covariates[KDTree(np.c_[sites.x, sites.y]).query(places)[1]]
        for column, raster in zip(values.T[::-1], self.rasters[::-1], strict=False):
            found = raster.at_points(*places.T.copy())
            np.copyto(column, found, where=np.isfinite(found))
        return values

    @property
    def digest(self) -> str | None:
        """Changes with the geometry and the rasters; None if a change might not show."""
        content = hashlib.sha256()
        for array in self.breaklines, self.barriers, self.shores, self.lake_heights:
            content.update(b"-" if array is None else array.tobytes() + b"+")
        for raster in self.rasters:
            if not (stamp := raster.stamp):
                return None
            content.update(f"{raster.name} {stamp}".encode())
        return content.hexdigest()

    def sampled(self, source: PointSource) -> PointSource:
        """Give a source's points the rasters' values, after any covariates of their own."""
        if not self.rasters:
            return source
        from dask.delayed import delayed

        sampler = _Sampler(self.rasters)
        return replace(
            source,
            pieces=[Mapped(piece, sampler) for piece in source.pieces],
            delayed=[delayed(sampler, pure=False)(part) for part in source.delayed],
            covariates=(*source.covariates, *(raster.name for raster in self.rasters)),
        )

    def placed(self, region: Region, geographic: bool) -> Additions:
        """Write longitudes as a region does, and warn of geometry that misses it."""
        moved: dict[str, Any] = {}
        for name, option in zip(("breaklines", "barriers", "shores"), GEOMETRY, strict=True):
            if (rows := getattr(self, name)) is None:
                continue
            moved[name] = rows = rows.copy()
            second = 3 if name == "breaklines" else 2
            x, y = rows[:, 0 : second + 1 : second], rows[:, 1 : second + 2 : second]
            if geographic:
                x[:] = wrap(x, (region[0] + region[1]) / 2)
            if (
                x.min() > region[1]
                or x.max() < region[0]
                or y.min() > region[3]
                or y.max() < region[2]
            ):
                warn(
                    f"All of {option}= lies outside the region: it spans x {x.min():.10g} to "
                    f"{x.max():.10g} and y {y.min():.10g} to {y.max():.10g}. Check that it and "
                    "the points state their CRS."
                )
        return replace(self, **moved)


@dataclass(frozen=True, eq=False)
class _Sampler:
    rasters: tuple[Any, ...]

    def __call__(self, batch: Batch) -> Batch:
        own = [] if batch.covariates is None else list(batch.covariates.T)
        values = np.stack(
            [*own, *(raster.at_points(batch.x, batch.y) for raster in self.rasters)], axis=1
        )
        return without(
            replace(batch, covariates=values), ~np.isfinite(values).all(axis=1), "no covariate"
        )
