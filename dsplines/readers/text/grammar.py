"""The grammar of a line of text: comments, cells, numbers and missing values."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.angles import is_angle

#: In order of preference: a comma may be a decimal mark, and blanks may lie within cells.
DELIMITERS = (";", "\t", "|", ",", " ")
#: The marks that open a comment: ">" is GMT's, and "/" is Geosoft's unless it starts a path.
COMMENT = r"[ \t]*(?:#(?![A-Z/0]+[!?]|N/?A|NV)|[>%!]|/(?!\w[\w.-]*/))"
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
summary_label = re.compile(SUMMARY).match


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
