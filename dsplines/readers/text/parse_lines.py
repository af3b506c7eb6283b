"""Parses a block line by line. This defines what is read, and names the line of any fault."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsplines.errors import InputError
from dsplines.readers.clean import Rows
from dsplines.readers.columns.heading import BadCell
from dsplines.readers.text.dialect import Dialect
from dsplines.readers.text.fixed_width import placed
from dsplines.readers.text.grammar import (
    is_missing,
    is_number,
    number,
    split,
    summary_label,
    trim,
)
from dsplines.readers.text.stream import decode


class LineError(Exception):
    """A fault in a line, which is counted from 0 within its block."""

    def __init__(self, line: int, problem: str, kind: type[InputError] = InputError) -> None:
        super().__init__(line, problem)
        self.line, self.problem, self.kind = line, problem, kind


@dataclass
class Records:
    """The rows of a block."""

    rows: Rows = field(default_factory=lambda: Rows((), (), ()))
    #: Each row's cells as typed, if they were asked for.
    cells: list[list[str]] = field(default_factory=list)
    #: How many lines that look like rows were left out, by reason.
    dropped: Counter[str] = field(default_factory=Counter)


def parse_lines(block: bytes, dialect: Dialect, *, keep_cells: bool = False) -> Records:
    """Parse a block of lines that end in line feeds."""
    choice, is_comment = dialect.choice, re.compile(dialect.comment).match
    numbers, width = choice.numbers + dialect.kept_numbers, len(dialect.names)
    texts = choice.texts + dialect.kept_texts
    records = Records()
    columns: dict[int, list[Any]] = {at: [] for at in choice.needed}
    row_lines = []
    lines = enumerate(map(decode, block.split(b"\n")))
    for line, text in lines:
        # Where cells are kept, a site labelled #12 is wanted, and one row too many does no harm.
        if is_comment(text) and not (keep_cells and _is_row(text, dialect)):
            records.dropped["commented out"] += is_commented_row(text, dialect)
            continue
        if summary_label(text) and not (keep_cells and _is_row(text, dialect)):
            records.dropped["summary row"] += 1
            continue
        try:
            typed = split(text, dialect.delimiter, (following for _, following in lines))
        except csv.Error:
            raise LineError(line, f"a quote is not closed, or stray, in {text[:80]!r}.") from None
        if typed and len(typed) < width and (dialect.spans or dialect.ragged):
            # Such formats leave out their empty cells.
            typed = (
                dialect.to_width(typed) if dialect.ragged else placed(text, dialect.spans) or typed
            )
        cells = [trim(cell) for cell in typed]
        if not any(cells) or _is_header(cells, dialect):
            continue
        _check_width(line, text, cells, dialect)
        if len(cells) != width and width - 1 in dialect.kept_texts:
            cells = [trim(cell) for cell in dialect.to_width(typed)]
        elif len(cells) < width:
            cells = dialect.to_width(cells)
        for at in numbers:
            value = number(cells[at], dialect.decimal, dialect.grouped)
            columns[at].append(_gap(line, cells[at], at, dialect) if value is None else value)
        for at in texts:
            missing = is_missing(cells[at]) or cells[at] in dialect.nodata
            columns[at].append(None if missing else cells[at])
        row_lines.append(line)
        if keep_cells:
            records.cells.append(dialect.to_width(typed))
    arrays = {at: np.array(columns[at], np.float64 if at in numbers else object) for at in columns}
    try:
        records.rows = choice.rows(arrays)
    except BadCell as error:
        raise LineError(row_lines[error.row] if row_lines else 0, str(error), type(error)) from None
    return records


def is_commented_row(text: str, dialect: Dialect) -> bool:
    """Whether a comment line would be a row without its mark."""
    return _is_row(text.lstrip(" \t#>%!/"), dialect)


def _is_row(text: str, dialect: Dialect) -> bool:
    cells = split(text.replace('"', ""), dialect.delimiter)
    fits = dialect.least <= len(cells) <= max(len(dialect.names), dialect.usual)
    return (
        fits
        and bool(dialect.choice.numbers)
        and all(is_number(trim(cells[at])) for at in dialect.choice.numbers)
    )


def _is_header(cells: list[str], dialect: Dialect) -> bool:
    """Whether this is the header again, as where files have been joined."""
    names = dialect.names
    return cells[0] == names[0] and tuple(cells[: len(names)]) == names


def _check_width(line: int, text: str, cells: list[str], dialect: Dialect) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    width, least = len(dialect.names), dialect.least
    for cell in cells:
        if "\n" in cell and any(_is_row(inner, dialect) for inner in cell.split("\n")[1:]):
            raise LineError(line, f"a quote in {text[:80]!r} runs on over the rows below it.")
    surplus = [cell for cell in cells[width:] if cell]
    if len(cells) >= least and (not surplus or surplus[0].startswith("#")):
        return
    words = cells[least:] if dialect.delimiter == " " else cells[least : least + 1]
    if least < width < len(cells) and any(word and not is_number(word) for word in words):
        return  # Free text at the end of the row may hold the delimiter.
    raise LineError(
        line,
        f"{text[:80]!r} has {len(cells)} cell(s), but the table has {width} columns. Mend the "
        "line, or start it with # to leave it out; if all are so, check delimiter= and decimal=.",
    )


def _gap(line: int, cell: str, at: int, dialect: Dialect) -> float:
    """Return NaN for a cell that marks a missing value, and refuse any other."""
    if is_missing(cell) or cell in dialect.nodata:
        return math.nan
    if is_number(cell):
        advice = (
            f"The lines above it were read with {dialect.decimal!r} as the decimal mark and no "
            "other separator; decimal= sets it."
        )
    else:
        advice = "If it marks a missing value, give it as nodata=; else check columns=."
    name = dialect.choice.names[at]
    raise LineError(line, f"{cell[:40]!r} in {name!r} is not a number. {advice}")
