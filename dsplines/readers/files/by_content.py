"""Tells a file's format by its content, and hands it to the reader for that."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsplines.errors import InputError
from dsplines.options.read_options import ReadOptions
from dsplines.readers.clean import Rows
from dsplines.readers.crs_agreement import stated_crs
from dsplines.readers.files.file_access import open_file, reading
from dsplines.readers.files.file_plan import FilePlan, Part
from dsplines.readers.files.listing import Entry
from dsplines.readers.times.dates import date_in

#: As `time=`, this takes each file's time from the date in its name.
FILE_NAME = "filename"
_HEAD_BYTES = 4096
_LONGEST_PRJ = 1 << 16
#: How each format starts; its reader; and GDAL's driver, or the ending that selects it.
_FORMATS = [
    (re.compile(start, re.DOTALL), kind, detail)
    for start, kind, detail in (
        (rb"LASF", "las", ""),
        (rb"PAR1", "parquet", ""),
        (rb"\x89HDF|CDF[\x01\x02\x05]", "arrays", ""),
        (rb"PK\x03\x04|PK\x05\x06", "zip", ""),
        (rb"II[*+]\0|MM\0[*+]", "raster", "GTiff"),
        (rb"(?i)\s*(ncols|nrows)\s+\d+\s+(nrows|ncols)\s", "raster", "AAIGrid"),
        (rb"north:.{1,40}south:", "raster", "GRASSASCIIGrid"),
        (rb"DSAA\s", "raster", "GSAG"),
        (rb"DSBB.{0,60}\0", "raster", "GSBG"),
        (rb"DSRB\x04\0", "raster", "GS7BG"),
        (rb"SQLite format 3\0.{52}GP", "vector", ".gpkg"),
        (rb"SQLite format 3\0", "vector", ".sqlite"),
        (rb"\0\0\x27\x0a", "vector", ".shp"),
        (rb"fgb\x03", "vector", ".fgb"),
        (rb'[\s\x1e]*\{\s*"[^"]*"\s*:', "vector", ".geojson"),
        (rb"(?=\s*<).*<gpx[\s>]", "vector", ".gpx"),
        (rb"(?=\s*<).*<kml[\s>]", "vector", ".kml"),
        (rb"(?=\s*<).*(opengis\.net/gml|<OGRVRT|<VRTDataset)", "vector", ".gml"),
        (rb"(\s*999\s[^\n]*\n[^\n]*)*\s*0\s+SECTION\s|AutoCAD Binary DXF", "vector", ".dxf"),
        (rb"(?i)\s*version\s+\d+\s+(charset|delimiter|coordsys|columns)", "vector", ".mif"),
        (rb"(?i)!table\s", "vector", ".tab"),
        (rb"[\x08\xc8]\x09\xfe\x02", "vector", ".dgn"),
    )
]
_BINARY_SUFFIXES = {".las": "LAS", ".laz": "LAZ", ".parquet": "Parquet", ".nc": "NetCDF"}


@dataclass(frozen=True)
class _Dated:
    """A part whose rows all have one time."""

    part: Part
    time: str

    @property
    def rows(self) -> int:
        return self.part.rows

    def read(self) -> Iterator[Rows]:
        for rows in self.part.read():
            yield replace(rows, time=np.full(len(rows.x), np.datetime64(self.time, "ns")))


def file_format(entry: Entry) -> tuple[str, str]:
    """Return the kind of reader that a file needs, and what tells GDAL its format."""
    if entry.is_store:
        return "arrays", ""
    with open_file(entry.location, _HEAD_BYTES) as file:
        head = file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf")
    for start, kind, detail in _FORMATS:
        if start.match(head):
            if kind == "zip":
                from dsplines.readers.files.archive import members

                kind = "spreadsheet" if "xl/workbook.xml" in members(entry) else kind
            return kind, detail
    if expected := _BINARY_SUFFIXES.get(entry.location.suffix):
        raise InputError(
            f"{entry.location} is not a {expected} file: it is empty, damaged or misnamed."
        )
    return "text", ""


def plan_file(entry: Entry, options: ReadOptions, region: Sequence[float] | None) -> list[FilePlan]:
    """Plan a file, or each table of one that holds several."""
    with reading(entry.location):
        kind, detail = file_format(entry)
        if kind == "zip":
            from dsplines.readers.files.archive import unpacked

            entries, warnings = unpacked(entry)
            first, *others = (plan for one in entries for plan in plan_file(one, options, region))
            contents = replace(first.contents, warnings=(*first.contents.warnings, *warnings))
            return [replace(first, contents=contents), *others]
        date = date_in(entry.location.name)
        if options.time != FILE_NAME:
            plans = _plan_kind(entry, options, region, kind, detail)
            return [_with_surroundings(plan, entry, date) for plan in plans]
        plans = _plan_kind(entry, replace(options, time=None), region, kind, detail)
        return [_dated(_with_surroundings(plan, entry, None), date) for plan in plans]


def _plan_kind(
    entry: Entry, options: ReadOptions, region: Sequence[float] | None, kind: str, detail: str
) -> list[FilePlan]:
    # Each reader brings a heavy library, so only the one that is needed is imported.
    if kind == "las":
        from dsplines.readers.formats.las import plan_las

        return [plan_las(entry, options, region, prj_crs(entry)[0])]
    if options.classes is not None:
        raise InputError(
            f"{entry.location} is not a LAS or LAZ file, so its points have no classes: "
            "leave out classes=."
        )
    if kind == "parquet":
        from dsplines.readers.formats.parquet import plan_parquet

        return [plan_parquet(entry, options)]
    if kind == "arrays":
        from dsplines.readers.datasets.xarray_files import plan_arrays

        return [plan_arrays(entry, options)]
    if kind == "raster":
        from dsplines.readers.formats.raster import plan_raster

        return [plan_raster(entry, options, detail)]
    if kind == "vector":
        from dsplines.readers.formats.vector import plan_vector

        return plan_vector(entry, options, detail)
    from dsplines.readers.text.reader import open_text, plan_text

    return [plan_text(entry, open_text(entry, options, spreadsheet=kind == "spreadsheet"))]


def prj_crs(entry: Entry) -> tuple[str | None, tuple[str, ...]]:
    """Return the CRS in the .prj beside a file, and a warning if it cannot be read."""
    for sidecar in (sidecar for sidecar in entry.sidecars if sidecar.suffix == ".prj"):
        with open_file(sidecar) as file:
            text = file.read(_LONGEST_PRJ).decode("utf-8-sig", errors="replace").strip()
        try:
            return stated_crs(text), ()
        except InputError:
            return None, (f"The CRS in {sidecar} cannot be read. Give it with crs=.",)
    return None, ()


def _with_surroundings(plan: FilePlan, entry: Entry, date: str | None) -> FilePlan:
    """Add what the file's name and the .prj beside it say."""
    contents = plan.contents
    if date and not (contents.moment or contents.time or contents.layers.dimensions):
        contents = replace(contents, moment=(FILE_NAME, date))
    if contents.crs is None and entry.sidecars:
        from dsplines.core.crs import parse_crs

        crs, warnings = prj_crs(entry)
        # Beside a table of longitudes, a projection is that of a shapefile of the same name.
        if crs and (not contents.geographic or parse_crs(crs).is_geographic):
            decisions = (*contents.decisions, "The CRS is in the .prj file beside it.")
            contents = replace(contents, crs=crs, decisions=decisions)
        contents = replace(contents, warnings=contents.warnings + warnings)
    return replace(plan, contents=contents)


def _dated(plan: FilePlan, date: str | None) -> FilePlan:
    if date is None or plan.contents.time or plan.contents.layers.dimensions:
        raise InputError(
            f"time={FILE_NAME!r} needs files with a date such as 2024-01-31 in their names, and "
            f"no times within. {plan.location} is not one."
        )
    columns = plan.contents.columns | {"time": FILE_NAME}
    contents = replace(plan.contents, columns=columns, time="time", unused_time=None, moment=None)
    return replace(
        plan, parts=[_Dated(part, date) for part in plan.parts], contents=contents, sample=None
    )
