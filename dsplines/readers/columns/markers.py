"""Notices numbers, such as -9999, that stand for a missing value although nothing says so."""

import re
from typing import NamedTuple

import numpy as np

from dsplines.core.types import Floats
from dsplines.readers.columns import vocabulary

#: Fill values such as 1e32 and 9.97e36 are this large, and few measurements are.
HUGE = 1e20
#: A marker such as -99 or 999 is as likely to be a true value; those from here down are not.
UNLIKELY_BELOW = -999.0
#: Beyond this, only a double's own limit is a marker: nothing else has a name.
_LARGEST_SINGLE, _LARGEST_DOUBLE = 3.5e38, 1e300
#: How far a marker lies from the other values, in widths of their range, if it is one that is
#: unlikely to be true, and if it is not.
_GAPS = {True: 0.1, False: 1.0}
#: Fewer other values than this do not show a range.
_FEWEST_OTHERS = 5
_MOST_MARKERS = 3
_NINES = re.compile(vocabulary.MARKER_NINES)


class Marker(NamedTuple):
    """A number that looks like a marker, and lies apart from the others in its column."""

    value: float
    rows: int

    @property
    def sure(self) -> bool:
        """Whether a measurement is hardly ever this number."""
        return is_unlikely(self.value)


def is_unlikely(value: float) -> bool:
    """Whether a number that marks missing values is unlikely to be a true one too."""
    return not UNLIKELY_BELOW < value < HUGE


def _is_usual(value: float) -> bool:
    if abs(value) >= HUGE:
        return not _LARGEST_SINGLE < abs(value) < _LARGEST_DOUBLE
    # Seven digits see through single precision, which cannot hold -999.9.
    spellings = (f"{value:.7g}", f"{value:.12g}") if abs(value) < 1e5 else (f"{value:.12g}",)
    return value in vocabulary.MARKER_NUMBERS or any(map(_NINES.fullmatch, spellings))


def find_markers(column: Floats) -> tuple[list[Marker], bool]:
    """Return the markers among a column's extremes, and whether it is finite throughout.

    A clean column costs one pass for its least value and one for its greatest.

    >>> find_markers(np.array([5, -9999, 6, 7, 8, 9.5, -9999]))
    ([Marker(value=-9999.0, rows=2)], True)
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
            # Only a column that holds one number throughout can be all markers.
            return [marker for marker in found if marker.sure and len(found) == 1], finite
        if turn or not finite:
            ends = float(column.min()), float(column.max())
        if turn == _MOST_MARKERS or not (usual := set(filter(_is_usual, ends))):
            break
        for value in sorted(usual):
            others = column[column != value]
            found.append(Marker(value, len(column) - len(others)))
            column = others
    low, high = ends
    if max(-low, high) >= HUGE:
        return [], finite
    return [
        marker
        for marker in found
        if max(low - marker.value, marker.value - high) > _GAPS[marker.sure] * (high - low)
        and (marker.sure or (len(column) >= _FEWEST_OTHERS and high > low))
    ], finite
