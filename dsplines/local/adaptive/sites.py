"""Sites: the data as one level sees them, with one in each square between its knots.

Blocks of sites are kept packed, since they are the largest thing that a fit holds. A window
unpacks those of a rectangle.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsplines.compiled.policy import helper, kernel, unsigned
from dsplines.core.types import Booleans, Floats, Integers, Singles
from dsplines.spline.knots import PER_CELL

#: The columns of unpacked sites. A site is the mean of points of a total WEIGHT, which lay in
#: COUNT squares of the finest level. FILLED is the number of
#: levels, up to this one, on which the data around it filled an area, and not only a line.
Z, U, V, WEIGHT, COUNT, FILLED = range(6)
COLUMNS = 6
_EVERYWHERE = np.empty((0, 0), bool)


class Packed(NamedTuple):
    """A block's sites, row by row of squares."""

    #: The block's first column and row of squares, and how many it has along a side.
    frame: Integers
    #: Each site's square, counted along the block's rows, and its value.
    squares: np.ndarray
    values: Floats
    #: The columns from U on, in single precision. U and V are shares of the site's square.
    details: Singles

    def unpacked(self) -> Floats:
        """The sites as rows."""
        sites = np.empty((len(self.values), COLUMNS))
        sites[:, Z], sites[:, U:] = self.values, self.details
        sites[:, U], sites[:, V] = self.places()
        return sites

    def places(self) -> tuple[Floats, Floats]:
        """The sites' u and v."""
        west, south, side = self.frame.tolist()
        up = self.squares // side
        across = self.squares - up * side
        u, v = across + float(west), up + float(south)
        return (u + self.details[:, 0]) / PER_CELL, (v + self.details[:, 1]) / PER_CELL


class Window(NamedTuple):
    """The rows in a rectangle of bins, sorted by row and then column."""

    rows: Floats
    #: Where each bin's rows start; a last column ends each row of bins.
    starts: Integers
    first_column: int
    first_row: int


@helper
def run_of(squares: np.ndarray, first: int, end: int) -> tuple[int, int]:
    """The first and the end of the sites whose squares lie from one number up to another."""
    low, high = 0, len(squares)
    while low < high:
        middle = (low + high) >> 1
        if squares[middle] < first:
            low = middle + 1
        else:
            high = middle
    while high < len(squares) and squares[high] < end:
        high += 1
    return unsigned(low), unsigned(high)


@helper
def _collect_row(block: Packed, window: Window, shift: int, needed: Booleans, up: int) -> None:
    west, south, side = block.frame[0], block.frame[1], block.frame[2]
    squares, cursors, out = block.squares, window.starts, window.rows
    left = max((window.first_column << shift) - west, 0)
    right = min(((window.first_column + cursors.shape[1] - 1) << shift) - west, side)
    line = unsigned(((up + south) >> shift) - window.first_row)
    first, end = run_of(squares, up * side + left, up * side + right)
    for site in range(first, end):
        across = squares[site] - up * side + west
        column = unsigned((across >> shift) - window.first_column)
        if len(needed) and not needed[line, column]:
            continue
        row = unsigned(cursors[line, column + unsigned(1)])
        cursors[line, column + unsigned(1)] += 1
        if len(out):
            out[row, Z] = block.values[site]
            out[row, U] = (across + np.float64(block.details[site, 0])) / PER_CELL
            out[row, V] = (up + south + np.float64(block.details[site, 1])) / PER_CELL
            for item in range(WEIGHT, COLUMNS):
                out[row, item] = block.details[site, item - U]


@kernel
def _collect(block: Packed, window: Window, shift: int, needed: Booleans) -> None:
    """Count a block's sites in bins of 2^shift squares, or with room in the window, copy them.

    A bin's count goes after its own place. Each start then moves on to the next bin's.
    """
    south, side = block.frame[1], block.frame[2]
    low = max((window.first_row << shift) - south, block.squares[0] // side)
    high = ((window.first_row + len(window.starts)) << shift) - south
    for up in range(low, min(high, block.squares[-1] // side + 1)):
        _collect_row(block, window, shift, needed, up)


def window_of(
    blocks: Sequence[Packed], box: Sequence[int], per_cell: int = 1, needed: Booleans = _EVERYWHERE
) -> Window:
    """Unpack the sites in a box of cells, into bins of which a cell's side has 1 or 2.

    If `needed` is given, the bins that it does not mark are left empty.
    """
    west, east, south, north = (side * per_cell for side in box)
    shift = (PER_CELL // per_cell).bit_length() - 1
    starts = np.zeros((north - south, east - west + 1), np.int64)
    window = Window(np.empty((0, COLUMNS)), starts, west, south)
    for block in blocks:
        _collect(block, window, shift, needed)
    ends = starts.cumsum().reshape(starts.shape)
    if ends[-1, -1]:
        np.subtract(ends, starts, out=starts)
        window = Window(np.empty((ends[-1, -1], COLUMNS)), starts, west, south)
        for block in blocks:
            _collect(block, window, shift, needed)
    return window
