"""Longitudes and latitudes that are not plain decimal degrees."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsplines.core.types import Floats
from dsplines.readers.clean import as_floats
from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.names import plain_name, with_letters_apart, words_of
from dsplines.readers.contents import BadCell, Heading

_PART = r"\d+(?:[.,]\d+)?"
_SIXTIETHS = r"\d\d?(?:[.,]\d+)?"
_MINUTE = "'\u2032\u2019\u00b4`"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[+\u2212-])?(?P<degrees>{_PART})"
    rf"(?:(?: ?(?:[°º˚*:d-]|Â°|deg) ?| +)(?P<minutes>{_SIXTIETHS})"
    rf"(?:(?: ?[{_MINUTE}:m-] ?| +)(?P<seconds>{_SIXTIETHS})"
    rf"(?: ?(?:[\"\u2033\u201d]|[{_MINUTE}]{{2}})|s)?"
    rf"| ?[{_MINUTE}m])?| ?(?:[°º˚]|Â°|deg))? ?(?P<after>[NSEWOnsew])?"
    r"(?i:(?<=[NS])o[ru]th|(?<=[EW])[ae]st)?",
    re.ASCII,
)
_PLAIN = "0123456789.,+-"
_SIGNS = vocabulary.HEMISPHERES["x"] | vocabulary.HEMISPHERES["y"]
_DEGREES = vocabulary.LONGITUDES | vocabulary.LATITUDES
#: With a hemisphere, larger numbers are degrees and minutes run together, as in NMEA's 4427.78N.
_PACKED_DIGITS = 4


@dataclass(frozen=True)
class Notation:
    """How a coordinate is made from its column and from the columns that go with it."""

    #: Whether the cells are text such as 44°27'N.
    written: bool = False
    minutes: int | None = None
    seconds: int | None = None
    hemisphere: int | None = None
    factor: float = 1.0
    #: Whether degrees and minutes run together, as in 4427.78.
    packed: bool = False

    def convert(self, columns: Mapping[int, Any], at: int, name: str) -> Any:
        """Return the coordinate in decimal degrees, or as it is if nothing needs doing."""
        if self == Notation():
            return columns[at]
        if self.written:
            values = _each(
                columns[at], _degrees, f"in {name!r} is not an angle such as 44°27'30\"N"
            )
        else:
            values = as_floats(columns[at], name, "the data")
        if self.packed:
            values = values // 100 + values % 100 / 60
        for part, share in ((self.minutes, 60), (self.seconds, 3600)):
            if part is not None:
                added = as_floats(columns[part], name, "the data") / share
                values = np.copysign(abs(values) + abs(added), np.where(added < 0, -1, values))
        if self.hemisphere is not None:
            problem = f"is not a hemisphere of {name!r}"
            signs = _each(columns[self.hemisphere], lambda cell: _SIGNS.get(cell.lower()), problem)
            return np.where(signs < 0, -abs(values), values * signs)
        return -abs(values) if self.written and self.factor < 0 else values * self.factor


def is_angle(cell: str) -> bool:
    """Whether a cell is an angle that is more than a number, a date or a time of day.

    >>> [is_angle(cell) for cell in ("44.5°", "N44 27.8", "44.5", "12:30", "S01")]
    [True, True, False, False, False]
    """
    found = _ANGLE.fullmatch(cell) if cell.strip(_PLAIN) else None
    if found is None or _degrees(cell) is None:
        return False
    if found["before"] or found["after"]:
        return bool(found["minutes"]) or not found["degrees"].isdecimal() or "°" in cell
    if re.match(r"([01]?\d|2[0-4]):", cell):
        return False
    fraction = not (found["seconds"] or found["minutes"] or "0").isdecimal()
    return fraction or re.search(f"[°º˚{_MINUTE}]", cell) is not None


def could_be_angle(cell: str) -> bool:
    """Whether a cell is an angle, given that its column is named as one."""
    return _degrees(cell) is not None


def _degrees(cell: str) -> float | None:
    """Read an angle.

    >>> _degrees("0°30'W"), _degrees("-1:30:36"), _degrees("4430.0N"), _degrees("1 61 N")
    (-0.5, -1.51, 44.5, None)
    """
    found = _ANGLE.fullmatch(cell)
    if found is None or (found["before"] and found["after"]):
        return None
    parts = [part for part in found.group("degrees", "minutes", "seconds") if part]
    letter = (found["before"] or found["after"] or "").lower()
    digits = len(re.split("[.,]", parts[0])[0])
    if letter and len(parts) == 1 and digits >= _PACKED_DIGITS:
        text, cut = parts[0], 2 + digits % 2
        parts = [text[:cut], text[cut : cut + 2], text[cut + 2 :]]
        parts = parts if digits > _PACKED_DIGITS + 1 else [text[:cut], text[cut:]]
    numbers = [float(part.replace(",", ".")) for part in parts]
    if not all(map(str.isdecimal, parts[:-1])) or max(numbers[1:], default=0) > 60:
        return None
    size = sum(number / 60.0**place for place, number in enumerate(numbers))
    if size > 360:
        return None
    return -size if found["sign"] not in (None, "+") or _SIGNS.get(letter, 1) < 0 else size


def _each(column: Any, convert: Any, problem: str) -> Floats:
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(column):
        text = str(cell).strip()
        if text.lower() not in vocabulary.MISSING_WORDS:
            if (value := convert(text)) is None:
                raise BadCell(
                    f"{text[:40]!r} {problem}. If it is missing, give it as nodata=.", row
                )
            values[row] = value
    return values


def lettered_axes(heading: Heading) -> list[int]:
    """Return x and y if hemisphere letters, in their cells or in the next column, show them."""
    found = []
    for letters in vocabulary.HEMISPHERES.values():
        columns = []
        for at in range(len(heading.names)):
            cells = heading.cells(at)
            if _are_hemispheres(heading, at, letters) and at and heading.numeric[at - 1]:
                columns.append(at - 1)
            elif cells and all(
                {cell[0].lower(), cell[-1].lower()} & letters.keys() and is_angle(cell)
                for cell in cells
            ):
                columns.append(at)
        found.append(columns)
    return [*found[0], *found[1]] if list(map(len, found)) == [1, 1] else []


def _are_hemispheres(heading: Heading, at: int, letters: Mapping[str, float]) -> bool:
    cells = () if heading.numeric[at] else heading.cells(at)
    return bool(cells) and all(cell.lower() in letters for cell in cells)


def minute_columns(heading: Heading) -> dict[int, list[int]]:
    """Return the columns of minutes and seconds that go with each column of whole degrees."""
    found: dict[int, list[int]] = {}
    names = {
        at: "".join(words_of(name)) for at, name in enumerate(heading.names) if heading.numeric[at]
    }
    for axis in (vocabulary.LONGITUDES, vocabulary.LATITUDES):
        stem = "(" + "|".join(sorted(axis)) + ")"
        at = next((at for at, name in names.items() if any(word in name for word in axis)), None)
        for place, unit in enumerate((vocabulary.MINUTES, vocabulary.SECONDS), 1):
            if at is None or not all(
                re.fullmatch(r"[+-]?\d+([.,]0*)?", c) for c in heading.cells(at)
            ):
                break
            # Next to the degrees, a column may be called no more than "min".
            parts = [
                other
                for other, name in names.items()
                if other > at
                if re.fullmatch(f"{stem}{unit}|{unit}{stem}", name)
                or (other == at + place and re.fullmatch(f"{unit}\\d?", name))
            ]
            if not parts:
                break
            found.setdefault(at, []).append(parts[0])
    return found


def find_notation(heading: Heading, at: int, role: str, geographic: bool) -> Notation:
    """Work out how the column that is x or y is written."""
    name, unit = heading.names[at], heading.units.get(at, "")
    if not geographic and heading.numeric[at] and plain_name(name) not in _DEGREES:
        return Notation(written=any(map(is_angle, heading.cells(at))))
    cells = heading.cells(at)
    plain = re.compile(r"[+\u2212-]?[\d.,]+([eEdD][+-]?\d+)?").fullmatch
    written = any(not plain(cell) and could_be_angle(cell) for cell in cells)
    parts = minute_columns(heading).get(at, [])
    minutes, seconds, *_ = *parts, None, None
    notation = Notation(written, minutes, seconds)
    letters = vocabulary.HEMISPHERES[role]
    # Far from the coordinates, one such column may be a wind's direction, but two are a pair.
    paired = geographic and all(
        sum(_are_hemispheres(heading, other, signs) for other in range(len(heading.names))) == 1
        for signs in vocabulary.HEMISPHERES.values()
    )
    for other, label in enumerate(heading.names):
        beside = other in (at - 1, at + len(parts) + 1) or paired
        named = re.search(r"^(ns|ew|eo|we)$|hemi|^(gps)?(lat|lon)", "".join(words_of(label)))
        if geographic and (beside or named) and _are_hemispheres(heading, other, letters):
            packed = bool(cells) and all(re.fullmatch(r"\d{2,3}[0-5]\d(\.\d*)?", c) for c in cells)
            return replace(notation, hemisphere=other, packed=packed)
    words = words_of(f"{with_letters_apart(dict(enumerate(heading.names)))[at]} {unit}")
    if {"rad", "radian", "radians"} & set(words):
        return replace(notation, factor=180 / np.pi)
    # Under such a name, negative numbers have been given their sign already.
    backwards = {letters[word] for word in words if word in letters} == {-1}
    if geographic and backwards and not (cells and all(cell[0] == "-" for cell in cells)):
        return replace(notation, factor=-1.0)
    return notation
