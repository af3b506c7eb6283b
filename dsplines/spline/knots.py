"""Blocks of uniform bicubic B-splines, in which the adaptive fit is held.

A block's array has a coefficient for each knot of its cells, and for one more on every side. It
is NaN where the level is not active. Halving the knots' spacing keeps a spline exactly the same,
so a level can end where it has become equal to the next coarser one, and the whole stays C2.
"""

import numpy as np

from dsplines.compiled.policy import helper, kernel, unsigned
from dsplines.core.types import Booleans, Derivative, Floats, Integers

#: Knots along a cell's side.
PER_CELL = 4


@helper
def _basis(t: float, order: int) -> tuple[float, float, float, float]:
    """The four B-splines that are not zero between two knots, or their derivatives per cell."""
    s = 1 - t
    if order == 0:
        return s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6
    k = float(PER_CELL)
    if order == 1:
        return -k * s * s / 2, k * t * (1.5 * t - 2), k * s * (2 - 1.5 * s), k * t * t / 2
    return k * k * s, k * k * (3 * t - 2), k * k * (3 * s - 2), k * k * t


@helper
def _place(position: float, corner: int, size: int) -> tuple[int, float]:
    """The first coefficient that a position needs, and how far it lies between its knots."""
    first = min(max(int(np.floor(position * PER_CELL)) - corner * PER_CELL, 0), size - 4)
    return first, position * PER_CELL - (corner * PER_CELL + first)


@kernel
def at_points(
    block: Floats,
    corner: tuple[int, int],
    derivative: Derivative,
    u: Floats,
    v: Floats,
    order: Integers,
    out: Floats,
) -> None:
    """Set `out` at the points listed in `order`. The block's first cell is at `corner`."""
    for point in order:
        column, x = _place(u[point], corner[0], block.shape[1])
        row, y = _place(v[point], corner[1], block.shape[0])
        a, b, c, d = _basis(x, derivative[0])
        value = 0.0
        for step, weight in enumerate(_basis(y, derivative[1])):
            line = block[unsigned(row + step), column:]
            value += weight * (a * line[0] + b * line[1] + c * line[2] + d * line[3])
        out[point] = value


@kernel
def on_grid(
    block: Floats,
    corner: tuple[int, int],
    derivative: Derivative,
    u: Floats,
    v: Floats,
    start: tuple[int, int],
    overwrite: bool,
    out: Floats,
) -> bool:
    """Set `out` from the row and column in `start`; return whether a node was left NaN."""
    columns = np.empty(len(u), np.uint64)
    weights = np.empty((4, len(u)))
    for node in range(len(u)):
        columns[node], x = _place(u[node], corner[0], block.shape[1])
        for step, weight in enumerate(_basis(x, derivative[0])):
            weights[step, node] = weight
    # The last four rows of coefficients are kept, evaluated along u.
    lines = np.empty((4, len(u)))
    held = np.empty(4, np.int64)
    for slot in range(4):
        held[slot] = -1
    missing = False
    for down in range(len(v)):
        row, y = _place(v[down], corner[1], block.shape[0])
        for needed in range(row, row + 4):
            if held[needed & 3] != needed:
                held[needed & 3] = needed
                source, line = block[needed], lines[needed & 3]
                for node in range(len(u)):
                    at = columns[node]
                    line[node] = (
                        weights[0, node] * source[at]
                        + weights[1, node] * source[at + unsigned(1)]
                        + weights[2, node] * source[at + unsigned(2)]
                        + weights[3, node] * source[at + unsigned(3)]
                    )
        a, b, c, d = _basis(y, derivative[1])
        first, second = lines[row & 3], lines[(row + 1) & 3]
        third, fourth = lines[(row + 2) & 3], lines[(row + 3) & 3]
        target = out[start[0] + down, start[1] :]
        for node in range(len(u)):
            value = a * first[node] + b * second[node] + c * third[node] + d * fourth[node]
            if not overwrite:
                value = value if np.isnan(target[node]) else target[node]
            target[node] = value
            missing |= np.isnan(value)
    return missing


def refined_at(coefficients: Floats, columns: Integers, rows: Integers) -> Floats:
    """Return the same spline at some knots half as far apart (Lane and Riesenfeld, 1980).

    The new knots are counted from the old one in the second row and column.

    >>> refined_at(np.add.outer([0.0, 0, 0], [0.0, 2, 4]), np.array([0, 1]), np.array([0, 0]))
    array([2., 3.])
    """

    def halved(before: Floats, here: Floats, after: Floats, is_between: Integers) -> Floats:
        return np.where(is_between, (here + after) / 2, (before + after) / 8 + 0.75 * here)

    flat, width = coefficients.ravel(), coefficients.shape[1]
    first, odd = (rows >> 1) * width + (columns >> 1), (columns & 1).astype(bool)
    below, level, above = (
        halved(
            flat[start:].take(first),
            flat[start + 1 :].take(first),
            flat[start + 2 :].take(first),
            odd,
        )
        for start in range(0, 3 * width, width)
    )
    return halved(below, level, above, rows & 1)


def needed_to_refine(shape: tuple[int, ...], columns: Integers, rows: Integers) -> Booleans:
    """Mark the coefficients that `refined_at` reads."""
    needed = np.zeros(shape, bool)
    needed[rows >> 1, columns >> 1] = True
    for view in needed, needed, needed.T, needed.T:
        view[1:] |= view[:-1].copy()
    return needed
