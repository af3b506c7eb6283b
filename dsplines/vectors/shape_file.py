"""Reads the geometry that an option names, with the same guards as for files of points."""

import io
from typing import Any

from dsplines.errors import InputError, require
from dsplines.readers.columns.names import listed
from dsplines.readers.files.archive import unpacked
from dsplines.readers.files.by_content import file_format
from dsplines.readers.files.file_access import reading
from dsplines.readers.files.listing import Entry, list_inputs
from dsplines.readers.formats.vector import OPEN_OPTIONS, checked_path
from dsplines.storage.location import Location


def read_shapes(option: str, location: Location) -> Any:
    """Return the one layer of a vector file, or of an archive or a folder, as a GeoDataFrame."""
    if not location.exists():
        raise InputError(f"There is no file {location}, which {option}= names.")
    entries, _ = list_inputs([location.url], location.storage_options)
    with reading(location):
        if len(entries) == 1 and file_format(entries[0])[0] == "zip":
            entries, _ = unpacked(entries[0])
        if len(entries) > 1:
            raise InputError(f"{location} holds several files. Give {option}= one of them.")
        return _read(option, entries[0])


def _read(option: str, entry: Entry) -> Any:
    geopandas = require("geopandas", "vector", f"Reading {entry.location}")
    kind, suffix = file_format(entry)
    if kind == "parquet":
        return geopandas.read_parquet(io.BytesIO(entry.location.read_bytes()))
    if kind != "vector":
        raise InputError(
            f"{entry.location} is not a vector file, which {option}= needs. Save the geometry as "
            "a GeoPackage, a shapefile or GeoJSON."
        )
    with checked_path(entry, suffix) as path:
        layers = geopandas.list_layers(path).dropna()["name"].tolist()
        if len(layers) != 1:
            found = f"the layers {listed(layers)}" if layers else "no geometry"
            raise InputError(
                f"{entry.location} has {found}, and {option}= needs one layer. Export it to a file "
                "of its own."
            )
        table = geopandas.read_file(path, layer=layers[0], **OPEN_OPTIONS.get(suffix, {}))
    if suffix == ".kml":
        # KML lays shapes on the ground unless told otherwise, and writes 0 for their heights.
        heights = table.get_coordinates(include_z=True)["z"].fillna(0)
        is_laid = ~table.index.isin(heights.index[heights != 0])
        table.loc[is_laid, "geometry"] = table.geometry[is_laid].force_2d()
    return table
