"""Notices numbers, such as -9999, that stand for a missing value although nothing says so."""

import re
from typing import NamedTuple

import numpy as np

from dsplines.core.types import Floats
from dsplines.readers.columns import vocabulary

#: Fill values such as 1e32 and 9.97e36 are this large, and few measurements are.
HUGE = 1e20
#: A marker such as -99 or 999 is as likely to be a true value; those from here down are not.
UNLIKELY_BELOW = -991.0
#: Beyond this, only a double's own limit is a marker: nothing else has a name.
_LARGEST_SINGLE, _LARGEST_DOUBLE = 3.5e38, 1e300
#: How far a marker lies from the other values, in widths of their range, if it is one that is
#: unlikely to be true, and if it is not.
_GAPS = {True: 0.1, False: 1.0}
#: Fewer other values than this do not show a range.
_FEWEST_OTHERS = 5
#: Enough for all the codes from -999 to -991.
_MOST_MARKERS = 9
#: Any whole number may be a marker if it comes this often, this many widths from the others.
_FEWEST_REPEATS, _WIDE_GAP = 3, 3.0
_NINES = re.compile(vocabulary.MARKER_NINES)
_CODES = re.compile(vocabulary.MARKER_CODES)
_RARE = re.compile(vocabulary.MARKER_RARE)


class Marker(NamedTuple):
    """A number that looks like a marker, and lies apart from the others in its column."""

    value: float
    rows: int
    #: Whether a measurement is hardly ever this number.
    sure: bool


def is_unlikely(value: float) -> bool:
    """Whether a number that marks missing values is unlikely to be a true one too."""
    return not UNLIKELY_BELOW < value < HUGE


def _is_usual(value: float) -> bool:
    if abs(value) >= HUGE:
        return not _LARGEST_SINGLE < abs(value) < _LARGEST_DOUBLE
    # Seven digits see through single precision, which cannot hold -999.9.
    spellings = (f"{value:.7g}", f"{value:.12g}") if abs(value) < 1e5 else (f"{value:.12g}",)
    return value in vocabulary.MARKER_NUMBERS or any(map(_NINES.fullmatch, spellings))


def _is_known(value: float) -> bool:
    text = f"{value:.7g}"
    return _is_usual(value) or bool(_CODES.fullmatch(text) or _RARE.fullmatch(text))


def _marker(value: float, rows: int) -> Marker:
    is_code = _is_usual(value) or _CODES.fullmatch(f"{value:.7g}") is not None
    return Marker(value, rows, is_code and is_unlikely(value))


def find_markers(column: Floats) -> tuple[list[Marker], bool]:
    """Return the markers among a column's extremes, and whether it is finite throughout.

    A clean column costs one pass for its least value and one for its greatest.

    >>> find_markers(np.array([5, -9999, 6, 7, 8, 9.5, -9999]))
    ([Marker(value=-9999.0, rows=2, sure=True)], True)
    """
    if not len(column):
        return [], True
    ends = float(column.min()), float(column.max())
    finite = bool(np.isfinite(ends).all())
    if not finite:
        column = column[np.isfinite(column)]
    found: list[Marker] = []
    for turn in range(_MOST_MARKERS + 1):
        if not len(column):
            # A column can be all markers only if there is no doubt of any.
            usual = [marker for marker in found if _is_usual(marker.value)]
            return (found if len(usual) == 1 and all(one.sure for one in found) else []), finite
        if turn or not finite:
            ends = float(column.min()), float(column.max())
        if turn == _MOST_MARKERS or not (known := set(filter(_is_known, ends))):
            break
        for value in sorted(known):
            others = column[column != value]
            found.append(_marker(value, len(column) - len(others)))
            column = others
    low, high = ends
    if max(-low, high) >= HUGE:
        return [], finite
    width, apart = high - low, []
    has_range = len(column) >= _FEWEST_OTHERS and width > 0
    # From the inside out, so that a run of true depths down to -999 leaves no gap.
    for marker in reversed(found):
        gap = max(low - marker.value, marker.value - high)
        least = 0 if _is_usual(marker.value) else abs(marker.value) / 2
        if gap > max(_GAPS[marker.sure] * width, least) and (marker.sure or has_range):
            apart.append(marker)
        else:
            low, high = min(low, marker.value), max(high, marker.value)
    return apart[::-1], finite


def repeated_extremes(column: Floats) -> list[Marker]:
    """Return the whole numbers that recur far from the others, whatever their digits.

    >>> repeated_extremes(np.array([-200, 5, 6, -200, 7, 8, 9.5, -200]))
    [Marker(value=-200.0, rows=3, sure=False)]
    """
    found = []
    ends = (np.fmin.reduce(column), np.fmax.reduce(column)) if len(column) else ()
    for value in filter(float.is_integer, map(float, ends)):
        if not _FEWEST_REPEATS <= (rows := int((column == value).sum())) <= len(column) / 2:
            continue
        others = column[np.isfinite(column) & (column != value)]
        if len(others) and abs(others - value).min() > _WIDE_GAP * np.ptp(others):
            found += [Marker(value, rows, False)] * (len(np.unique(others)) >= _FEWEST_OTHERS)
    return found
