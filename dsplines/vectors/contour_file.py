"""Contour lines as GeoDataFrames, and in vector files."""

from __future__ import annotations

import errno
import io
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dsplines.core.types import Floats
from dsplines.errors import InputError, require
from dsplines.storage.location import Location

if TYPE_CHECKING:
    from pyproj import CRS

#: A line: the labels of its level and layer, and rows of x and y.
Contour = tuple[dict[str, Any], Floats]
#: These formats can be appended to, so they are written so many vertices at a time.
_APPENDABLE, _BATCH_VERTICES = (".gpkg", ".shp"), 2_000_000
#: They are read back so many lines at a time.
_CHECKED_LINES = 20_000
#: These formats are one file, which is made in memory.
_IN_MEMORY = ".dxf", ".fgb", ".geojson", ".geojsonl", ".geojsons", ".parquet", ".sql"
#: GDAL's other formats that hold lines with their levels, in files that can be read back.
_ON_DISK = ".db .dbf .gml .gmt .gpkg .jml .kmz .mid .mif .shp .shz .sqlite .tab .zip"
#: A file must have room to grow by this much, which is more than a disk's block.
_SPARE_BYTES = 1 << 16
#: The endings of the files that share a format's name and describe its contents.
_SIDE_ENDINGS = {
    ".shp": "prj qpj cpg qix sbn sbx fbn fbx ain aih ixs mxs idm ind",
    ".gml": "gfs xsd",
    ".tab": "ind",
}


def as_frame(lines: list[Contour], crs: CRS | None) -> Any:
    """Return a GeoDataFrame with a row for each line."""
    geopandas = require("geopandas", "vector", "Contouring")
    shapely = require("shapely", "vector", "Contouring")
    columns = [labels for labels, _ in lines] or {"level": np.empty(0)}
    geometry = [shapely.linestrings(vertices) for _, vertices in lines]
    return geopandas.GeoDataFrame(columns, geometry=geometry, crs=crs and crs.to_2d())


def check_format(location: Location) -> None:
    """Refuse a name that is not that of a format for lines."""
    pyogrio = require("pyogrio", "vector", "Writing contours")
    way_out = "End it in .gpkg, .shp, .geojson, .fgb, .dxf or .parquet."
    try:
        if location.suffix != ".parquet":
            pyogrio.detect_write_driver(location.name)
    except ValueError:
        raise InputError(
            f"Cannot tell a vector format from the name {location.name!r}. {way_out}"
        ) from None
    if location.suffix not in (*_IN_MEMORY, *_ON_DISK.split()):
        raise InputError(f"The format of {location.name} cannot hold contours. {way_out}")


def side_files(location: Location) -> list[str]:
    """Name the indexes, journals and descriptions that programs keep beside a vector file."""
    stem = Path(location.name).stem
    beside = [f"{stem}.{ending}" for ending in _SIDE_ENDINGS.get(location.suffix, "").split()]
    return beside + [location.name + ending for ending in ("-wal", "-shm", "-journal", ".aux.xml")]


def write_lines(lines: Iterable[Contour], crs: CRS | None, draft: Location) -> int:
    """Write a vector file, with any side files beside it; return the number of lines.

    GDAL mostly ignores a failure to write. So it writes to memory where it can, and what it
    writes to a disk is checked.
    """
    if draft.suffix in _IN_MEMORY:
        every, content = list(lines), io.BytesIO()
        # A sequence of no lines is an empty file, which pyogrio takes for a failure.
        if every or draft.suffix not in (".geojsonl", ".geojsons"):
            _write(as_frame(every, crs), content, draft)
        draft.write_bytes(content.getbuffer())
        return len(every)
    errors = require("pyogrio.errors", "vector", "Writing contours")
    with tempfile.TemporaryDirectory(prefix="dsplines-") as folder:
        path = draft.path if draft.is_local else os.path.join(folder, draft.name)
        written = vertices = 0
        try:
            for batch in _batches(lines, draft.suffix in _APPENDABLE):
                _write(as_frame(batch, crs), path, draft, append=written > 0)
                _check_room(Path(path).parent)
                written += len(batch)
                vertices += sum(len(line) for _, line in batch)
            if written and _count_vertices(path, written) != vertices:
                raise OSError(errno.EIO, "Some lines were not written. The disk may be full", path)
        except (errors.DataSourceError, errors.DataLayerError) as error:
            _check_room(Path(path).parent)
            reason = str(error).rstrip(".")
            raise OSError(errno.EIO, f"{reason}. The disk may be full", path) from error
        for name in os.listdir(folder):
            draft.filesystem.put_file(os.path.join(folder, name), (draft.parent / name).path)
    return written


def _batches(lines: Iterable[Contour], can_append: bool) -> Iterator[list[Contour]]:
    """Give at least one batch, so that a file without lines is written too."""
    batch: list[Contour] = []
    vertices = 0
    for line in lines:
        if vertices > _BATCH_VERTICES and can_append:
            yield batch
            batch, vertices = [], 0
        batch.append(line)
        vertices += len(line[1])
    yield batch


def _write(frame: Any, target: str | io.BytesIO, draft: Location, append: bool = False) -> None:
    if draft.suffix == ".parquet":
        frame.to_parquet(target)
        return
    # Left to itself, geopandas writes a folder of shapefiles for an ending that it does not know.
    pyogrio = require("pyogrio", "vector", "Writing contours")
    options = {"driver": pyogrio.detect_write_driver(draft.name)}
    if not isinstance(target, str):
        options["layer"] = Path(draft.name).stem
    if draft.suffix == ".dxf":  # It has no columns, so the level becomes the height.
        frame = frame.force_3d(frame["level"])
    else:
        options["geometry_type"] = "LineString"
    if draft.suffix == ".gpkg" and not append:
        options["VERSION"] = "1.2"  # Older GDAL and QGIS warn of any later version.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        frame.to_file(target, mode="a" if append else "w", **options)


def _check_room(folder: Path) -> None:
    """Raise the system's error if any file could not be longer, and so may have been cut off."""
    for path in filter(Path.is_file, folder.rglob("*")):
        size = path.stat().st_size
        try:
            with path.open("ab") as file:
                file.write(os.urandom(_SPARE_BYTES))  # A disk that compresses has room for zeros.
        except OSError as error:
            error.filename = str(path)
            raise
        os.truncate(path, size)


def _count_vertices(path: str, lines: int) -> int:
    """Read a file back, a part at a time if it was written so."""
    pyogrio = require("pyogrio", "vector", "Writing contours")
    shapely = require("shapely", "vector", "Writing contours")
    step = _CHECKED_LINES if path.lower().endswith(_APPENDABLE) else lines
    parts = (
        pyogrio.raw.read(path, columns=[], skip_features=start, max_features=step)[2]
        for start in range(0, lines, step)
    )
    return sum(
        int(shapely.get_num_coordinates(shapely.from_wkb(part, on_invalid="ignore")).sum())
        for part in parts
    )
