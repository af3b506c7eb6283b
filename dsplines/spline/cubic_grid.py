"""Evaluates a block of C1 records on a grid, eight nodes at a time.

On a cell, the spline is one cubic plus, for each diagonal, a linear function times the squared
distance beyond that diagonal. Along a column of nodes that leaves eight numbers, which all the
rows of nodes in the cell share. A first derivative has the same form, with the plain distance.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsplines.arrays import Derivative, Floats, Integers, States
from dsplines.compiled.lanes import (
    WIDTH,
    aligned,
    fill,
    load,
    maximum,
    store,
    transpose,
    where_less,
)
from dsplines.compiled.policy import helper, kernel, unsigned
from dsplines.spline import bezier, records

#: Columns of nodes taken at once, so that their numbers stay in the first-level cache.
_STRIP = 256
#: A cell's numbers lie among this many of its row of records, and as many of the row above.
_SPAN = 9


class _Work(NamedTuple):
    #: Each node's x from its cell's centre, and its cell's place in `columns`.
    x: Floats
    places: Integers
    columns: Integers
    #: Each cell's sixteen coefficients, shaped (cells, 2, WIDTH).
    by_cell: Floats
    #: The eight numbers of each column of nodes, shaped (runs, 8, WIDTH).
    by_column: Floats
    #: Two squares of WIDTH x WIDTH.
    spare: Floats


#: The places, in a cell's second set of lanes, of the cubic's terms in x^2, x^2 y and x^3. The
#: other places hold x times the term that has that place in the first set.
_HIGHER = {(2, 0): 3, (2, 1): 5, (3, 0): 7}


@lru_cache
def _form(derivative: Derivative) -> Floats:
    """The weights of a cell's numbers, shaped (2, _SPAN, 2, WIDTH), in its coefficients."""
    used, weights = records.pieces(1)
    weights = bezier.differentiation(3, derivative) @ weights
    terms, power = bezier.powers(3), 2 - sum(derivative)
    form = np.zeros((used.shape[1], 2, WIDTH))
    for term, (i, j) in enumerate(terms):
        form[:, min(i, 1), _HIGHER.get((i, j), j)] = weights[bezier.BOTTOM, term]
    for lane, triangle, sign in (4, bezier.RIGHT, 1), (6, bezier.LEFT, (-1) ** power):
        jump = dict(zip(terms, weights[triangle] - weights[bezier.BOTTOM], strict=True))
        form[:, 0, lane], form[:, 0, lane + 1] = jump[0, power], jump[0, power + 1]
        form[:, 1, lane] = sign * jump[power + 1, 0]
    row, column, entry = used[0].T
    spread = aligned(2, _SPAN, 2)
    spread[row, column * records.LENGTH[1] + entry] = form
    return spread


@helper
def _prepare_row(
    block: Floats, state: States, row: int, form: Floats, work: _Work, nodes: int
) -> bool:
    """Find the columns' numbers in a row of cells; return whether a cell is not active."""
    lower, upper = block[row].reshape(-1), block[row + 1].reshape(-1)
    by_cell, spare, missing = work.by_cell, work.spare, False
    for place in range(unsigned(work.places[nodes - 1] + 1)):
        column = unsigned(work.columns[place])
        inactive = state[row, column] == 0
        missing |= inactive
        a = fill(np.nan if inactive else 0.0)
        b = c = d = fill(0.0)
        for number in range(_SPAN):
            at = unsigned(work.columns[place] * block.shape[2] + number)
            a += load(form, 0, number, 0) * lower[at]
            b += load(form, 0, number, 1) * lower[at]
            c += load(form, 1, number, 0) * upper[at]
            d += load(form, 1, number, 1) * upper[at]
        store(a + c, by_cell, place, 0)
        store(b + d, by_cell, place, 1)
    for run in range(-(-nodes // WIDTH)):
        for lane in range(WIDTH):
            place = work.places[unsigned(run * WIDTH + lane)]
            store(load(by_cell, place, 0), spare, 0, lane)
            store(load(by_cell, place, 1), spare, 1, lane)
        numbers, slopes, x = work.by_column[run], spare[1], load(work.x, run * WIDTH)
        transpose(spare[0], numbers)
        transpose(slopes, slopes)
        store(load(slopes, 0) + x * (load(slopes, 3) + x * load(slopes, 7)), slopes, 0)
        store(load(slopes, 1) + x * load(slopes, 5), slopes, 1)
        for number in 0, 1, 2, 4, 6:
            store(load(numbers, number) + x * load(slopes, number), numbers, number)
    return missing


@kernel
def _evaluate(
    block: Floats,
    state: States,
    corner: tuple[int, int, int, int],
    form: Floats,
    squared: float,
    work: _Work,
    u: Floats,
    v: Floats,
    top: int,
    left: int,
    overwrite: bool,
    out: Floats,
) -> bool:
    first_column, first_row, last_column, last_row = corner
    numbers, missing = work.by_column, False
    for start in range(0, len(u), _STRIP):
        nodes, place = min(_STRIP, len(u) - start), -1
        for node in range(-(-nodes // WIDTH) * WIDTH):
            position = u[start + min(node, nodes - 1)] - first_column
            column = min(int(position), last_column)
            place += place < 0 or column != work.columns[place]
            work.x[node], work.places[node] = position - column - 0.5, place
            work.columns[place] = column
        ready = -1
        for down in range(len(v)):
            row = min(int(v[down] - first_row), last_row)
            if row != ready:
                missing |= _prepare_row(block, state, row, form, work, nodes)
            y, ready = v[down] - first_row - row - 0.5, row
            for run in range(-(-nodes // WIDTH)):
                x = load(work.x, run * WIDTH)
                value = load(numbers, run, 3) * y + load(numbers, run, 2)
                value = (value * y + load(numbers, run, 1)) * y + load(numbers, run, 0)
                for first, beyond in (4, maximum(y + x, 0.0)), (6, maximum(y - x, 0.0)):
                    linear = load(numbers, run, first + 1) * y + load(numbers, run, first)
                    value += linear * beyond * (beyond * squared + (1 - squared))
                at = left + start + run * WIDTH
                if (run + 1) * WIDTH <= nodes:
                    if not overwrite:
                        old = load(out, top + down, at)
                        value = where_less(old, np.inf, old, value)
                    store(value, out, top + down, at)
                    continue
                store(value, work.spare, 0, 0)
                for lane in range(nodes - run * WIDTH):
                    if overwrite or np.isnan(out[top + down, at + lane]):
                        out[top + down, at + lane] = work.spare[0, 0, lane]
    return missing


def on_grid(
    block: Floats,
    state: States,
    corner: tuple[int, int, int, int],
    derivative: Derivative,
    u: Floats,
    v: Floats,
    start: tuple[int, int],
    overwrite: bool,
    out: Floats,
) -> bool:
    """Set `out` from the row and column in `start`; return whether a cell was not active."""
    places, columns = np.empty((2, _STRIP), np.int64)
    shapes = (_STRIP, 2), (_STRIP // WIDTH, WIDTH), (2, WIDTH)
    work = _Work(np.empty(_STRIP), places, columns, *(aligned(*shape) for shape in shapes))
    tables = _form(derivative), float(not any(derivative))
    return _evaluate(block, state, corner, *tables, work, u, v, *start, overwrite, out)
