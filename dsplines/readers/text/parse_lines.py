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
from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.rivals import not_a_number
from dsplines.readers.contents import BadCell
from dsplines.readers.text.dialect import Dialect
from dsplines.readers.text.grammar import (
    cells_of,
    is_figure,
    is_missing,
    is_number,
    is_rule,
    number,
    placed,
    split,
    summary_label,
    trim,
)
from dsplines.readers.text.stream import decode

#: More lines than this that are no rows are a fault, and not a footer.
_MOST_FOOTER_LINES = 40
_MOST_STATISTICS = 12
_TAIL_BYTES = 8192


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
    numbers, texts, width = dialect.numbers, dialect.texts, len(dialect.names)
    keeps_last_text = width - 1 in texts and width - 1 in choice.only_kept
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
        if not any(cells) or _is_header(cells, dialect) or (len(cells) < width and is_rule(text)):
            continue
        _check_width(line, text, cells, dialect)
        if len(cells) > width and keeps_last_text:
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
    name = dialect.choice.names[at]
    if not is_number(cell):
        raise LineError(line, not_a_number(cell, name))
    raise LineError(
        line,
        f"{cell[:40]!r} in {name!r} is not a number. The lines above it were read with "
        f"{dialect.decimal!r} as the decimal mark and no other separator; decimal= sets it.",
    )


def without_footer(
    block: bytes, dialect: Dialect, *, keep_sums: bool
) -> tuple[bytes, Counter[str]]:
    """Cut the footer off a file's last block, and count its lines."""
    dropped: Counter[str] = Counter()
    end = len(block)
    for _ in range(_MOST_FOOTER_LINES):
        start = block.rfind(b"\n", 0, max(end - 1, 0)) + 1
        text = decode(block[start:end]).strip("\n\x1a")
        if text.count('"') % 2 or dialect.is_comment(text):
            break
        if any(cells := cells_of(text, dialect.delimiter)):
            above = decode(block[block.rfind(b"\n", 0, max(start - 1, 0)) + 1 : start])
            if (
                _is_statistic(cells, cells_of(above.strip("\n"), dialect.delimiter))
                and not keep_sums
            ):
                dropped["summary row"] += 1
            elif _is_note(cells, dialect):
                dropped["footer"] += 1
            else:
                break
        if not (end := start):
            break
    sums = dropped["summary row"]
    if sums and (sums > _MOST_STATISTICS or _states_kinds(block[:end], dialect)):
        return without_footer(block, dialect, keep_sums=True)
    dropped = +dropped
    return (block[:end] if dropped else block), dropped


def _states_kinds(rows: bytes, dialect: Dialect) -> bool:
    """Whether ordinary rows say "mean" or "max" too, as the kind of their reading."""
    lines = rows[-_TAIL_BYTES:].splitlines()[-_MOST_FOOTER_LINES:]
    labels = [_label(cells_of(decode(line), dialect.delimiter)).lower() for line in lines]
    return not lines or 4 * sum(label in vocabulary.STATISTICS for label in labels) > len(lines)


def _label(cells: list[str]) -> str:
    words = (cell for cell in cells if not is_missing(cell) and not is_figure(cell))
    return re.sub(r"[\W_]", "", next(words, ""))


def _is_statistic(cells: list[str], above: list[str]) -> bool:
    label, other = _label(cells), _label(above)
    # Among codes such as KOB and LHR, SUM is one more station.
    is_code = label.isupper() and other.isupper() and len(label) == len(other)
    is_code &= other.lower() not in vocabulary.STATISTICS and other.isalpha()
    if label == "SUM":  # A true sum has a longer first number than the row above it has.
        sizes = [
            len(re.split("[.,]", next(filter(is_figure, row), ""))[0]) for row in (cells, above)
        ]
        is_code = sizes[0] <= sizes[1]
    return label.lower() in vocabulary.STATISTICS and not is_code


def _is_note(cells: list[str], dialect: Dialect) -> bool:
    choice = dialect.choice
    own = [cells[at] for at in (choice.x, choice.y, *choice.values) if at < len(cells)]
    if choice.join or choice.geometry:
        if len(cells) == len(dialect.names) and (any(cells[1:]) or len(cells) == 1):
            return False
    elif dialect.delimiter == " " and len(own) > 1 and all(map(is_figure, own[:2])):
        return False
    if dialect.delimiter != " " and any(
        is_figure(cell) or (cell and is_missing(cell)) for cell in own
    ):
        return False
    words = sum(
        re.search(r"[^\W\d]{3}|[-=_*]{4}", c) is not None and not is_missing(c) for c in cells
    )
    is_count = len(cells) < dialect.least and cells[0].isdecimal()
    return (is_count or not is_figure(cells[0])) and words >= max(sum(map(is_figure, cells)), 1)
