"""Where a block differs from what an earlier fit made of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsplines.spline.knots import PER_CELL
from dsplines.spline.mesh import Tiling

Arrays = Sequence[NDArray[Any]]
#: West, east, south and north, in cells; None where nothing changed.
Change = tuple[int, int, int, int] | None


def in_points(tiling: Tiling, key: int, old: Arrays, new: Arrays) -> Change:
    """Compare blocks of points or sites. The result is in the cells of the points' own level."""
    both = np.concatenate([*old, *new])
    rows = both.view(f"V{both.shape[1] * both.itemsize}").ravel()
    _, first, counts = np.unique(rows, return_index=True, return_counts=True)
    places = np.floor(both[first[counts != 2], :2]).astype(np.int64)
    if not len(places):
        return None
    (west, south), (east, north) = places.min(axis=0).tolist(), places.max(axis=0).tolist()
    return west, east + 1, south, north + 1


def in_spline(tiling: Tiling, key: int, old: Arrays, new: Arrays) -> Change:
    """Compare blocks of a spline."""
    _, west, east, south, north = tiling.box(key)
    if [array.shape for array in old] != [array.shape for array in new]:
        return west, east, south, north
    differ = np.zeros(new[0].shape[:2], bool)
    for before, after in zip(old, new, strict=True):
        unequal = (before != after) & ((before == before) | (after == after))
        differ[: len(after), : after.shape[1]] |= (
            unequal.any(axis=2) if after.ndim == 3 else unequal
        )
    rows, columns = np.flatnonzero(differ.any(axis=1)), np.flatnonzero(differ.any(axis=0))
    if not len(rows):
        return None
    if new[0].ndim == 3:
        _, west, south = tiling.locate(key)
    else:
        rows, columns = rows // PER_CELL, columns // PER_CELL
    return (
        west + int(columns[0]) - 1,
        west + int(columns[-1]) + 1,
        south + int(rows[0]) - 1,
        south + int(rows[-1]) + 1,
    )


def anywhere(tiling: Tiling, key: int, old: Arrays, new: Arrays) -> Change:
    """Compare blocks of any kind, as wholes."""
    pairs = zip(old, new, strict=False)
    same = len(old) == len(new) and all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
    return None if same else tiling.box(key)[1:]
