"""Sums of translates of the thin-plate function and of its first partials."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dsplines.compiled.elementary import logarithm
from dsplines.compiled.lanes import WIDTH, Lanes, aligned, fill, load, store
from dsplines.compiled.policy import helper, kernel
from dsplines.core.types import Derivative, Floats
from dsplines.spline.distance import arc_degrees, on_globe

#: Which function is translated: t log t, or its partial along x or along y.
PLAIN, ALONG_X, ALONG_Y = range(3)
# The translates of one block, for eight points, stay in the first-level cache.
_BLOCK = 256


@helper
def _translate(dx: Lanes, dy: Lanes, function: int) -> Lanes:
    t = dx * dx + dy * dy
    if function == PLAIN:
        return t * logarithm(t)
    return (dx if function == ALONG_X else dy) * (2.0 * logarithm(t) + 2.0)


@kernel
def _tabulate(x: Floats, y: Floats, centres: Floats, function: int, out: Floats) -> None:
    for row in range(len(centres)):
        for start in range(0, len(x), WIDTH):
            dx, dy = load(x, start) - centres[row, 0], load(y, start) - centres[row, 1]
            store(_translate(dx, dy, function), out, row, start)


@helper
def _add_block(block: Floats, factors: Floats, sums: Floats, column: int) -> None:
    # Close centres have huge coefficients that cancel. Kahan's summation keeps the digits of
    # the terms that come between them; two sums side by side hide its latency.
    even, even_lost = load(sums, column, 0), load(sums, column, 1)
    odd, odd_lost = load(sums, column, 2), load(sums, column, 3)
    for row in range(0, len(factors), 2):
        even_term = load(block, row) * factors[row] + even_lost
        odd_term = load(block, row + 1) * factors[row + 1] + odd_lost
        new_even, new_odd = even + even_term, odd + odd_term
        even_lost, odd_lost = even_term - (new_even - even), odd_term - (new_odd - odd)
        even, odd = new_even, new_odd
    store(even, sums, column, 0)
    store(even_lost, sums, column, 1)
    store(odd, sums, column, 2)
    store(odd_lost, sums, column, 3)


@kernel
def _sum(
    x: Floats,
    y: Floats,
    centres: Floats,
    coefficients: Floats,
    function: int,
    block: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    for start in range(0, len(x), WIDTH):
        lanes_x, lanes_y = load(x, start), load(y, start)
        for column in range(len(coefficients)):
            for part in range(4):
                store(fill(0.0), sums, column, part)
        for first in range(0, len(centres), _BLOCK):
            last = min(first + _BLOCK, len(centres))
            near = centres[first:last]
            for row in range(len(near)):
                value = _translate(lanes_x - near[row, 0], lanes_y - near[row, 1], function)
                store(value, block, row)
            for column in range(len(coefficients)):
                _add_block(block, coefficients[column, first:last], sums, column)
        for column in range(len(coefficients)):
            lost = load(sums, column, 1) + load(sums, column, 3)
            store(load(sums, column, 0) + load(sums, column, 2) + lost, out, column, start)


def _padded(array: Floats, multiple: int) -> Floats:
    """Copy an array, with zeros added to make its length a multiple."""
    padded = np.zeros((len(array) + -len(array) % multiple, *array.shape[1:]))
    padded[: len(array)] = array
    return padded


def tabulate(x: Floats, y: Floats, centres: Floats, function: int = PLAIN) -> Floats:
    """Return each translate at each point, in shape (centres, points)."""
    lanes_x, lanes_y = _padded(x, WIDTH), _padded(y, WIDTH)
    out = np.empty((len(centres), len(lanes_x)))
    _tabulate(lanes_x, lanes_y, np.array(centres, order="C"), function, out)
    return out[:, : len(x)]


def sum_translates(
    x: Floats, y: Floats, centres: Floats, coefficients: Floats, function: int = PLAIN
) -> Floats:
    """Return sums of shape (columns, points), for coefficients of shape (centres, columns)."""
    lanes_x, lanes_y = _padded(x, WIDTH), _padded(y, WIDTH)
    factors = np.ascontiguousarray(_padded(coefficients, 2).T)
    out = np.empty((len(factors), len(lanes_x)))
    work = aligned(_BLOCK), aligned(len(factors), 4)
    _sum(lanes_x, lanes_y, _padded(centres, 2), factors, function, *work, out)
    return out[:, : len(x)]


class _Kind(NamedTuple):
    function: int
    #: How many of x, y and 1 follow the translates, counted from the end.
    trailing: int


KINDS = {
    "tp": _Kind(PLAIN, 0),
    "tp00": _Kind(PLAIN, 3),
    "tp10": _Kind(ALONG_X, 1),
    "tp01": _Kind(ALONG_Y, 1),
}


def _trailing_terms(x: Floats, y: Floats, kind: str) -> Floats:
    return np.array([x, y, np.ones_like(x)])[3 - KINDS[kind].trailing :]


@dataclass(frozen=True)
class Translates:
    """The `Evaluator` of a thin-plate spline. Coefficients have shape (terms, layers)."""

    centres: Floats
    coefficients: Floats
    kind: str
    #: Whether x and y are longitude and latitude. It matters to distances only.
    geographic: bool = False

    def partial(self, derivative: Derivative) -> "Translates":
        if derivative == (0, 0):
            return self
        axis, count = derivative.index(1), len(self.centres)
        slope = self.coefficients[count + axis] if self.kind == "tp00" else 0 * self.coefficients[0]
        coefficients = np.vstack([self.coefficients[:count], slope])
        return Translates(self.centres, coefficients, ("tp10", "tp01")[axis])

    def at_points(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        chosen = replace(self, coefficients=self.coefficients[:, layers]).partial(derivative)
        translates, trailing = np.split(chosen.coefficients, [len(self.centres)])
        sums = sum_translates(x, y, self.centres, translates, KINDS[chosen.kind].function)
        with np.errstate(invalid="ignore"):
            values = sums + trailing.T @ _trailing_terms(x, y, chosen.kind)
        values[:, ~(np.isfinite(x) & np.isfinite(y))] = np.nan
        return values

    def on_grid(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        values = self.at_points(np.tile(x, len(y)), np.repeat(y, len(x)), derivative, layers)
        return values.reshape(len(layers), len(y), len(x))

    def distance(self, x: Floats, y: Floats, layers: range) -> Floats:
        nodes = np.stack(np.meshgrid(x, y), axis=-1)
        if self.geographic:
            chords = KDTree(on_globe(self.centres)).query(on_globe(nodes))[0]
            nearest = arc_degrees(chords)
        else:
            nearest = KDTree(self.centres).query(nodes)[0]
        return np.tile(nearest, (len(layers), 1, 1))


def collocation_block(sites: Floats, centres: Floats, kind: str) -> Floats:
    """Return each term at each site, in shape (sites, terms)."""
    x, y = sites[:, 0], sites[:, 1]
    translates = tabulate(x, y, centres, KINDS[kind].function)
    return np.vstack([translates, _trailing_terms(x, y, kind)]).T
