"""A file of sites at which to sample, with all of its columns kept as text."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsplines.core.crs import parse_crs, transformer
from dsplines.core.types import Floats
from dsplines.errors import InputError, warn
from dsplines.options.read_options import ReadOptions
from dsplines.readers.clean import Rows
from dsplines.readers.columns.choice import Choice
from dsplines.readers.contents import ReadRequest
from dsplines.readers.crs_agreement import Agreement
from dsplines.readers.files.archive import unpacked
from dsplines.readers.files.by_content import file_format
from dsplines.readers.files.file_access import reading
from dsplines.readers.files.file_plan import prj_crs
from dsplines.readers.files.listing import Entry, list_inputs
from dsplines.storage.location import Location

_PIECE_ROWS = 100_000


@dataclass(frozen=True)
class TablePiece:
    """Some rows, in the file's order. None is left out; a missing x or y is NaN."""

    x: Floats
    y: Floats
    #: For each of the table's columns, its cells as typed.
    cells: list[list[str]]


_Read = Callable[[], Iterator[TablePiece]]
#: The roles, the names of the columns, the decimal mark, and what reads the rows.
_Opened = tuple[Choice, Sequence[str], str, _Read]


@dataclass(frozen=True)
class Table:
    """An opened file of sites. Iterate over it for its pieces."""

    location: Location
    #: All the file's columns.
    names: list[str]
    #: Those taken for x and y, by role.
    columns: dict[str, Any]
    #: The decimal mark of the cells.
    decimal: str
    _read: _Read
    _reprojection: tuple[str, str] | None
    #: The CRS that the file states, and whether its sites are longitude and latitude.
    crs: str | None
    geographic: bool

    def __iter__(self) -> Iterator[TablePiece]:
        with reading(self.location):
            for piece in self._read():
                x, y = piece.x, piece.y
                if self._reprojection is not None:
                    x, y = transformer(*self._reprojection).transform(x, y)
                yield replace(piece, x=np.array(x, np.float64), y=np.array(y, np.float64))


def read_table(
    path: Any,
    options: ReadOptions | None = None,
    storage_options: dict[str, Any] | None = None,
    *,
    crs: Any = None,
) -> Table:
    """Open a file of sites. Those in a known CRS are reprojected to `crs`."""
    options = ReadRequest.of(options or ReadOptions(), with_values=False)
    entries, _ = list_inputs([path], storage_options)
    if len(entries) != 1:
        raise InputError(f"{Location(path)} names {len(entries)} files: give one file of sites.")
    entry = entries[0]
    with reading(entry.location):
        kind, detail = file_format(entry)
        if kind == "zip":
            entry, *others = unpacked(entry)[0]
            kind, detail = ("zip", "") if others else file_format(entry)
        opener = _OPENERS.get(kind)
        if opener is None:
            raise InputError(
                f"{entry.location}: give the sites as one table, vector file or LAS file."
            )
        choice, names, decimal, read = opener(entry, options, detail or kind)
        stated = choice.crs or (None if choice.geographic else prj_crs(entry)[0])
    reprojection = None
    if crs is not None and (stated or options.crs is not None or choice.geographic):
        # Degrees with no datum of their own are in the model's.
        given = parse_crs(crs, "crs").geodetic_crs if options.crs is None else options.crs
        agreement = Agreement(ReadOptions(crs=given, to_crs=crs))
        reprojection = agreement.add(str(entry.location), stated, choice.geographic)
    for warning in choice.warnings:
        warn(warning)
    columns = {"x": choice.names[choice.x], "y": choice.names[choice.y]}
    return Table(
        entry.location, list(names), columns, decimal, read, reprojection, stated, choice.geographic
    )


def _piece(rows: Rows, cells: list[list[str]], entry: Entry) -> TablePiece:
    if cells and len(rows.x) != len(cells[0]):
        raise InputError(
            f"{entry.location} has lines or polygons, but sites must be single points."
        )
    return TablePiece(rows.x, rows.y, cells)


def _text(entry: Entry, options: ReadRequest, kind: str) -> _Opened:
    from dsplines.readers.formats.spreadsheet import open_sheet
    from dsplines.readers.text.reader import open_text, read_records

    table = (open_sheet if kind == "spreadsheet" else open_text)(entry, options)
    if table is None:
        raise InputError(f"There are no points in {entry.location}.")
    stream, layout, dialect = table.stream, table.layout, table.dialect

    def read() -> Iterator[TablePiece]:
        for records in read_records(stream, dialect, layout.start, None, keep_cells=True):
            if records.cells:
                cells = [list(column) for column in zip(*records.cells, strict=True)]
                yield _piece(records.rows, cells, entry)

    return dialect.choice, dialect.names, dialect.decimal, read


def _arrow(
    entry: Entry, choice: Choice, batches: Callable[[], Iterator[Any]], names: list[str]
) -> _Opened:
    """Keep a table's columns, with x and y in place of any geometry."""
    from dsplines.readers.formats.arrow import arrow_rows

    kept = [at for at in range(len(names)) if not choice.geometry or at != choice.geometry[0]]
    axes = [choice.names[choice.x], choice.names[choice.y]] if choice.geometry else []

    def read() -> Iterator[TablePiece]:
        for batch in batches():
            rows = arrow_rows(batch, choice, str(entry.location))
            columns = [*(batch[at].to_pylist() for at in kept), *([rows.x, rows.y] if axes else [])]
            yield _piece(rows, [*map(_as_text, columns)], entry)

    return choice, [*(names[at] for at in kept), *axes], ".", read


def _parquet(entry: Entry, options: ReadRequest, kind: str) -> _Opened:
    from dsplines.readers.formats.parquet import choose_parquet_columns, open_parquet

    with open_parquet(entry.location) as file:
        choice = choose_parquet_columns(file, options, str(entry.location))
        names = file.schema_arrow.names

    def batches() -> Iterator[Any]:
        with open_parquet(entry.location) as file:
            yield from file.iter_batches(_PIECE_ROWS, use_threads=False)

    return _arrow(entry, choice, batches, names)


def _vector(entry: Entry, options: ReadRequest, suffix: str) -> _Opened:
    from dsplines.readers.formats.vector import Features, plan_vector

    plans = plan_vector(entry, options, suffix)
    layers = [part for plan in plans for part in plan.parts if isinstance(part, Features)]
    if len(layers) != 1:
        raise InputError(f"{entry.location} has {len(layers)} layers of sites: export just one.")
    choice = layers[0].choice
    return _arrow(
        entry, choice, lambda: (batch for batch, _ in layers[0].batches()), list(choice.names[:-3])
    )


def _las(entry: Entry, options: ReadRequest, kind: str) -> _Opened:
    from dsplines.readers.formats.las import plan_las

    (plan,) = plan_las(entry, replace(options, columns=None, with_values=True), "")
    choice = Choice(
        ("x", "y", "z"), 0, 1, (), crs=plan.contents.crs, warnings=plan.contents.warnings
    )
    return choice, choice.names, ".", partial(_las_pieces, plan.parts)


def _las_pieces(parts: Sequence[Any]) -> Iterator[TablePiece]:
    for part in parts:
        for rows in part.read():
            # Scaled integers have far fewer digits than this; the rest is rounding.
            columns = (rows.x, rows.y, rows.values[0])
            cells = [[f"{value:.15g}" for value in column.tolist()] for column in columns]
            yield TablePiece(rows.x, rows.y, cells)


def _as_text(values: Any) -> list[str]:
    return ["" if value is None else str(value) for value in values]


_OPENERS = {
    "text": _text,
    "spreadsheet": _text,
    "parquet": _parquet,
    "vector": _vector,
    "las": _las,
}
