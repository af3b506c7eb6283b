"""The grammar of a line of text: comments, cells, fixed widths, numbers and missing values."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.angles import is_angle

#: In order of preference: a comma may be a decimal mark, and blanks may lie within cells.
DELIMITERS = (";", "\t", "|", ",", " ")
#: The marks that open a comment: ">" is GMT's, and "/" is Geosoft's unless it starts a path.
COMMENT = r"[ \t]*(?:#(?![A-Z/0]+[!?]|N/?A|NV)|[>%!]|/(?!\w[\w.-]*/))"
#: A row that starts with a reading above a limit, such as >100, although ">" opens comments.
ABOVE_LIMIT = r"[ \t]*>=? ?\d[\d.]*(?:[,;|\t ]+[^,;|\s]+){2}"
#: Geosoft starts each line of a survey so.
SURVEY_LINE = r"[ \t]*(?i:line|tie|base|trend|test|random|special)[ \t]+[\w.:-]+"
SURVEY_LINE += r"(?:[ \t]+\d+[ \t]+\d+/\d+/\d+)?[ \t]*(?![^\n])"
#: Scanners put the count of points before each scan.
COUNT = r"[ \t]*\d+[ \t]*(?![^\n])"
#: The label of a spreadsheet's row of sums, which would read well as a point.
SUMMARY = rf'[ \t]*"?(?:{vocabulary.TOTALS}):?"?(?:[\t,;|]| +[-\d])'
_MISSING = re.compile(vocabulary.MISSING_PATTERN)
_PADDING = " \t\u00a0\u202f\u2009\u200b\ufeff\x0c\x1a"
_BLANK_SEPARATED = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?").fullmatch
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)

comment_mark = re.compile(COMMENT).match
#: A line that is drawn under a header or around a table.
is_rule = re.compile(r"(?=[-=_~+|:,;# \t]+$).*(?:[-=_~]{3}|--\W+--)").match
summary_label = re.compile(SUMMARY).match
#: Where the columns lie if they are aligned with blanks, so that a missing value leaves no cell.
Spans = tuple[tuple[int, int], ...]
_CELL = re.compile(r"\S+")


@dataclass(frozen=True)
class Line:
    """A line that is not blank."""

    number: int
    offset: int
    text: str
    comment: bool


def split(line: str, delimiter: str, following: Iterable[str] = ()) -> list[str]:
    """Split a line into cells as typed. A quoted cell may run on into the lines that follow.

    Raises `csv.Error` if the quotes do not pair up.

    >>> split('1, "a, b",3', ","), split(' 1  "a b" 3', " ")
    (['1', 'a, b', '3'], ['1', 'a b', '3'])
    """
    if delimiter == " ":
        found = _BLANK_SEPARATED.findall(line)
        return [bare or quoted.replace('""', '"') for quoted, bare in found]
    if '"' not in line:
        return line.split(delimiter)

    def lines() -> Iterable[str]:
        yield re.sub(rf'(?<!")" +(?={re.escape(delimiter)}|$)', '"', line) + "\n"
        for text in following:
            yield text + "\n"

    return next(csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True))


def cells_of(text: str, delimiter: str) -> list[str]:
    """Split one line into trimmed cells, as well as its quotes allow."""
    if delimiter != " " and '"' not in text:
        return [cell.strip(_PADDING) for cell in text.split(delimiter)]
    try:
        return [trim(cell) for cell in split(text, delimiter)]
    except csv.Error:
        return [trim(cell).strip('"') for cell in text.split(delimiter)]


def is_figure(cell: str) -> bool:
    """Whether a trimmed cell is a number or an angle."""
    return is_number(cell) or is_angle(cell)


def trim(cell: str) -> str:
    """Remove the padding from a cell, visible or not."""
    return cell.strip(_PADDING)


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell is a usual way of writing that there is no value."""
    if _PLAIN_NUMBER(cell):
        return False
    return cell.lower() in vocabulary.MISSING_WORDS or _MISSING.fullmatch(cell.lower()) is not None


@cache
def _number_pattern(decimal: str, grouped: bool) -> re.Pattern[str]:
    mark = re.escape(decimal)
    # Only the other decimal mark and the plain space can be mistaken for something else.
    separators = "'\u2019\u00a0\u202f\u2009" + ((" ." if decimal == "," else " ,") * grouped)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>[{separators}])\d{{3}}(?:(?P=group)\d{{3}})*)"
    return re.compile(
        rf"[+\u2212-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][+\u2212-]?\d+)?", re.ASCII
    )


def number(cell: str, decimal: str, grouped: bool = False) -> float | None:
    """Read a trimmed cell as a number, or return None. `grouped` allows 1,234.5 or 1.234,5.

    >>> number("1,5D2", ","), number("1,234", "."), number("1,234", ".", grouped=True)
    (150.0, None, 1234.0)
    """
    found = _number_pattern(decimal, grouped).fullmatch(cell)
    if found is None:
        return math.nan if _NOT_FINITE.fullmatch(cell) else None
    if found["group"]:
        cell = cell.replace(found["group"], "")
    try:
        return float(cell)
    except ValueError:
        return float(cell.translate({ord(decimal): ".", 0x2212: "-", ord("d"): "e", ord("D"): "e"}))


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number in any of the notations."""
    if _PLAIN_NUMBER(cell):
        return True
    # A comma with no digit after it is a delimiter or a slip, and no sign of a decimal comma.
    return not cell.endswith(",") and bool(
        _number_pattern(".", True).fullmatch(cell)
        or _number_pattern(",", True).fullmatch(cell)
        or _NOT_FINITE.fullmatch(cell)
    )


def find_spans(rows: list[str], width: int) -> Spans:
    """Return where each column starts and ends; nothing unless the full rows are aligned."""
    full = [found for row in rows if len(found := list(_CELL.finditer(row))) == width]
    if len(full) < 2 or any("\t" in row or '"' in row for row in rows):
        return ()
    if not any(re.search("^ |  ", row) for row in rows):
        return ()  # Cells of one length line up without being meant to.
    spans = []
    for column in zip(*full, strict=True):
        starts, ends = {cell.start() for cell in column}, {cell.end() for cell in column}
        points = {cell.start() + cell[0].find(".") for cell in column if is_number(cell[0])}
        if min(len(starts), len(ends), len(points) or 2) > 1:
            return ()
        spans.append((min(starts), max(ends)))
    return tuple(spans) if all(left[1] < right[0] for left, right in pairwise(spans)) else ()


def placed(text: str, spans: Spans) -> list[str] | None:
    """Put a short row's cells into the columns that they lie under; None if one does not.

    >>> placed("  1       3", ((1, 3), (5, 7), (9, 11)))
    ['1', '', '3']
    """
    cells = [""] * len(spans)
    for cell in _CELL.finditer(text):
        under = [
            at for at, (start, end) in enumerate(spans) if cell.start() < end and start < cell.end()
        ]
        if len(under) != 1 or cells[under[0]]:
            return None
        start, end = spans[under[0]]
        if is_number(cell[0]) and cell.start() != start and cell.end() != end:
            return None
        cells[under[0]] = cell[0]
    return cells
