"""Reads the table that `stations=` gives, from a file or from memory."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dsplines.core.types import Floats
from dsplines.errors import InputError, warn
from dsplines.options.read_options import ReadOptions
from dsplines.readers.clean import as_floats, is_lazy
from dsplines.readers.columns.roles import choose_columns
from dsplines.readers.columns.stations import Stations
from dsplines.readers.contents import ReadRequest
from dsplines.readers.memory.in_memory import table_columns
from dsplines.readers.passthrough import read_table
from dsplines.readers.text.grammar import is_missing, number, trim
from dsplines.storage.location import Location

#: Every task carries the table.
MOST_STATIONS = 1_000_000


def with_stations(options: ReadOptions, storage_options: dict[str, Any] | None) -> ReadOptions:
    """Return the options with their table of stations read."""
    table = options.stations
    if table is None or isinstance(table, Stations):
        return options
    if hasattr(table, "dims"):
        table = table.to_dataframe()
    table = table.compute() if is_lazy(table) else table
    # The first two of columns= name the stations' x and y, if the table has such columns.
    axes = ReadOptions(columns=(options.columns or ())[:2] or None, crs=options.crs)
    if axes.columns and len(axes.columns) == 2 and not str(axes.columns[0]).isdecimal():
        with suppress(InputError):
            return replace(options, stations=_read(table, axes, storage_options))
    return replace(options, stations=_read(table, replace(axes, columns=None), storage_options))


def _read(table: Any, options: ReadOptions, storage_options: dict[str, Any] | None) -> Stations:
    if isinstance(table, str | os.PathLike | Location):
        return _from_file(table, options, storage_options)
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise InputError(f"stations must be a table or a path, not {type(table).__name__}.")
    where = "the table of stations"
    heading, columns = table_columns(
        table.to_pandas() if hasattr(table, "to_pandas") else table, where
    )
    choice = choose_columns(heading, ReadRequest.of(options, with_values=False))
    rows = choice.rows({at: columns[at] for at in choice.used})
    _check_size(len(rows.x), where)
    if len({len(rows.x), *map(len, columns)}) > 1:
        raise InputError(f"In {where}, each station must be one row with one point.")
    for warning in choice.warnings:
        warn(warning)
    numbers = {choice.names[choice.x]: rows.x, choice.names[choice.y]: rows.y}
    named = list(zip(heading.names, heading.numeric, columns, strict=True))
    numbers |= {name: column for name, numeric, column in named if numeric and name not in numbers}
    return Stations(
        where,
        {
            name: ["" if str(cell) in ("nan", "None", "<NA>") else str(cell) for cell in column]
            for name, _, column in named
            if column.dtype.name != "geometry"
        },
        {name: as_floats(column, name, where) for name, column in numbers.items()},
        choice.crs,
        choice.geographic,
    )


def _from_file(path: Any, options: ReadOptions, storage_options: dict[str, Any] | None) -> Stations:
    table = read_table(path, options, storage_options)
    cells: list[list[str]] = [[] for _ in table.names]
    sites = [np.empty((2, 0))]
    for piece in table:
        sites.append(np.stack([piece.x, piece.y]))
        for column, more in zip(cells, piece.cells, strict=True):
            column += map(trim, more)
        _check_size(len(cells[0]), table.location)
    numbers = dict(zip(table.columns.values(), np.hstack(sites), strict=True))
    for name, column in zip(table.names, cells, strict=True):
        if name not in numbers and (values := column_numbers(column, table.decimal)) is not None:
            numbers[name] = values
    by_name = dict(zip(table.names, cells, strict=True))
    return Stations(str(table.location), by_name, numbers, table.crs, table.geographic)


def column_numbers(cells: list[str], decimal: str) -> Floats | None:
    """Return cells as numbers, with NaN for missing ones; or None if one is other text."""
    values = [np.nan if is_missing(cell) else number(cell, decimal) for cell in cells]
    return None if None in values else np.array(values)


def _check_size(count: int, where: object) -> None:
    if count > MOST_STATIONS:
        raise InputError(f"{where} has over {MOST_STATIONS:,} rows. Join it to the readings first.")
