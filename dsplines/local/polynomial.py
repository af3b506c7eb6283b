"""Least-squares polynomials for eight cells at a time, with the singular-value test.

The test is that of Davydov and Zeilfelder (2004), Scattered data fitting by direct extension of
local polynomials to bivariate splines.

The normal equations come from the moments of the points about the cell's centre. From degree 4
they lose too many digits, and steps of iterative refinement win them back.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsplines.compiled.lanes import (
    WIDTH,
    Lanes,
    absolute,
    aligned,
    any_less,
    fill,
    load,
    load_columns,
    maximum,
    minimum,
    root,
    store,
)
from dsplines.compiled.lanes import where_less as less
from dsplines.compiled.policy import helper, kernel, unsigned
from dsplines.core.types import Booleans, Bytes, Floats, Integers
from dsplines.local import cholesky, domain
from dsplines.local.domain import WEIGHT, Buffers, CellPoints, Limits, Target, U, V, Z
from dsplines.spline import bezier
from dsplines.spline.segments import NO_SEGMENTS

#: Without a threshold from the user, noisy data must meet the first. It falls towards the
#: second as a degree's misfit falls below the next lower one's, since so does the noise
#: that a poor geometry would amplify.
STRICT, LENIENT = 0.3, 1e-5
#: Nor may a fit p stray far from its values z on its cell. With m the middle of their range and
#: h half of that range, the degree is lowered until, at the cell's corners,
#:     |p - m| <= h (_REACH + _REACH_BY_FIT sqrt(sum (z - m)^2 / sum (z - p)^2)).
#: So a fit that follows its points closely may go further. Both numbers were found by trial.
_REACH, _REACH_BY_FIT = 1.2, 0.02


class _FitRoom(NamedTuple):
    degree: int
    #: Negative if the user gave none.
    threshold: float
    taper: float
    powers: Integers
    norms: Floats
    #: Each lane's points as they are gathered, and then all of them side by side.
    gathered: Floats
    points: Floats
    moments: Floats
    system: Floats
    trial: Floats
    floor: Floats
    solution: Floats
    #: One number a lane in each of the rows below.
    summary: Floats


#: The numbers of points and of sites; the middle and half the range of the values, and the sum
#: of squares about the middle; the final degree; the cell's shape; the threshold's square.
_ROWS, _COUNT, _LEVEL, _SPREAD, _SQUARES, _DEGREE, _SHAPE, _SHIFT = range(8)


@cache
def bernstein_norms(degree: int) -> Floats:
    """For each degree, the quadratic form of a polynomial's squared Bezier coefficients."""
    terms = bezier.term_count(degree)
    forms = np.zeros((degree + 1, terms, terms))
    for lower in range(1, degree + 1):
        matrix = bezier.from_monomials(lower, bezier.LEFT)
        forms[lower, : len(matrix), : len(matrix)] = matrix.T @ matrix
    return forms


#: The points have two more columns, for work.
_SCRATCH, _RUNNING = 4, 5


@helper
def _moments(points: Floats, count: int, highest: int, weighting: int, out: Floats) -> None:
    """Sum a column times the monomials, into `out` by the power of y, then of x.

    Each pass sums two powers of x by two of y, and the next power of x, which it needs anyway.
    More sums, or a branch, would drive some out of AVX2's registers.
    """
    highest = max(highest, 1)
    for y_power in range(0, highest, 2):
        first = _SCRATCH if y_power else weighting
        for x_power in range(0, highest - y_power, 2):
            source = _RUNNING if x_power else first
            a = b = c = d = e = fill(0.0)
            for point in range(count):
                term = load(points, point, source)
                a += term
                raised = term * load(points, point, V)
                c += raised
                x = load(points, point, U)
                d += raised * x
                term *= x
                b += term
                term *= x
                e += term
                store(term, points, point, _RUNNING)
            store(a, out, y_power, x_power)
            store(b, out, y_power, x_power + 1)
            store(e, out, y_power, x_power + 2)
            store(c, out, y_power + 1, x_power)
            store(d, out, y_power + 1, x_power + 1)
        if y_power + 2 <= highest:
            a = fill(0.0)
            for point in range(count):
                y = load(points, point, V)
                term = load(points, point, first) * y * y
                a += term
                store(term, points, point, _SCRATCH)
            store(a, out, y_power + 2, 0)


@helper
def _right_side(work: _FitRoom, count: int, refine: bool) -> None:
    """Put the moments of the weighted residuals in the system's last row."""
    points, degree, powers, squares = work.points, work.degree, work.powers, fill(0.0)
    for point in range(count):
        residual = load(points, point, Z) - load(work.summary, _LEVEL)
        if refine:
            x, y, fitted = load(points, point, U), load(points, point, V), fill(0.0)
            for y_power in range(degree, -1, -1):
                along = fill(0.0)
                for both in range(degree, y_power - 1, -1):
                    along = along * x + load(work.solution, both * (both + 1) // 2 + y_power)
                fitted = fitted * y + along
            residual -= fitted
        weighted = residual * load(points, point, WEIGHT)
        squares += weighted * residual
        store(weighted, points, point, _SCRATCH)
    store(squares, work.summary, _SQUARES)
    _moments(points, count, degree, _SCRATCH, work.moments[1])
    for term in range(len(powers)):
        moment = load(work.moments, 1, powers[term, 1], powers[term, 0])
        store(moment, work.system, len(powers), term)


@helper
def _factor_normal(work: _FitRoom, powers: Integers, form: Floats, out: Floats) -> None:
    """Factor the normal matrix less _SHIFT times a form; the size is that of `powers`."""
    for row in range(len(powers)):
        for column in range(row + 1):
            i, j = powers[row, 0] + powers[column, 0], powers[row, 1] + powers[column, 1]
            moment = load(work.moments, 0, j, i)
            store(moment - load(work.summary, _SHIFT) * form[row, column], out, row, column)
        diagonal = load(work.moments, 0, 2 * powers[row, 1], 2 * powers[row, 0])
        store(diagonal * 1e-14, work.floor, row)
    cholesky.factor(out, len(powers), len(powers), work.floor, True)


@helper
def _choose_degree(work: _FitRoom) -> None:
    """Find each lane's highest reliable degree."""
    system, right, threshold = work.system, len(work.powers), work.threshold
    count, chosen = load(work.summary, _COUNT), fill(0.0)
    for trial in range(work.degree, 0, -1):
        terms, lower_terms = (trial + 1) * (trial + 2) // 2, trial * (trial + 1) // 2
        squared = fill(threshold * threshold)
        if threshold < 0:
            # A misfit that is only rounding counts as none.
            misfit = lower_misfit = load(work.summary, _SQUARES) * (1 - 1e-12)
            for term in range(terms):
                misfit -= load(system, right, term) * load(system, right, term)
                if term < lower_terms:
                    lower_misfit = misfit
            # Few spare points can make a misfit small by chance.
            spare = count - terms
            scaled = maximum(misfit, 0.0) * (count - lower_terms)
            ratio = scaled / maximum(lower_misfit * spare, 1e-300)
            squared = less(spare, 5.0, 1.0, minimum(ratio, 1.0)) * STRICT**2
            squared = maximum(squared, LENIENT**2)
        store(squared, work.summary, _SHIFT)
        _factor_normal(work, work.powers[:terms], work.norms[trial], work.trial)
        passed = less(count, terms, 0.0, trial)
        for term in range(terms):
            passed = less(0.0, load(work.trial, term, term), passed, 0.0)
        chosen = maximum(chosen, passed)
        if not any_less(chosen, 1.0):
            break
    store(chosen, work.summary, _DEGREE)


@helper
def _solve_in_range(work: _FitRoom, guarded: bool) -> None:
    """Substitute back, up to the chosen degree; if `guarded`, lower it where the fit strays."""
    system, powers, right = work.system, work.powers, len(work.powers)
    for term in range(right):
        store(load(system, right, term), work.solution, term)
    while True:
        chosen, misfit = load(work.summary, _DEGREE), load(work.summary, _SQUARES)
        for term in range(right):
            degree, value = powers[term, 0] + powers[term, 1], load(work.solution, term)
            store(less(chosen, degree, 0.0, load(system, term, term)), system, term, term)
            store(value, system, right, term)
            misfit -= less(chosen, degree, 0.0, value * value)
        cholesky.backward(system, right, right)
        if not guarded:
            return
        # At the four corners, the terms differ only in sign, by the parity of their powers.
        even = odd_x = odd_y = odd = fill(0.0)
        for term in range(right):
            i, j = powers[term, 0], powers[term, 1]
            value = load(system, right, term) * (1 / (1 << (i + j)))
            if i & j & 1:
                odd += value
            elif i & 1:
                odd_x += value
            elif j & 1:
                odd_y += value
            else:
                even += value
        reach = maximum(
            absolute(even + odd) + absolute(odd_x + odd_y),
            absolute(even - odd) + absolute(odd_x - odd_y),
        )
        quality = root(load(work.summary, _SQUARES) / maximum(misfit, 1e-300))
        allowed = load(work.summary, _SPREAD) * (_REACH + _REACH_BY_FIT * quality)
        lower = less(allowed, reach, minimum(chosen, 1.0), 0.0)
        if not any_less(0.0, lower):
            return
        store(chosen - lower, work.summary, _DEGREE)


@helper
def _taper(points: Floats, count: int, shape: Lanes, taper: float) -> None:
    """Lower the weights with the distance from the cell's centre, and keep their sum."""
    whole = squares = tapered = fill(1e-300)
    for point in range(count):
        x, y = load(points, point, U) * shape, load(points, point, V)
        weight = load(points, point, WEIGHT)
        store(x * x + y * y, points, point, _SCRATCH)
        whole, squares = whole + weight, squares + weight * (x * x + y * y)
    rate = taper * whole / maximum(squares, 0.25 * whole)
    for point in range(count):
        divisor = 1.0 + rate * load(points, point, _SCRATCH)
        weight = load(points, point, WEIGHT) / (divisor * divisor * divisor)
        store(weight, points, point, WEIGHT)
        tapered += weight
    scale = whole / tapered
    for point in range(count):
        store(load(points, point, WEIGHT) * scale, points, point, WEIGHT)


@helper
def _solve(work: _FitRoom, count: int) -> None:
    degree, terms = work.degree, len(work.powers)
    _moments(work.points, count, 2 * degree, WEIGHT, work.moments[0])
    store(0.0, work.summary, _SHIFT)
    _factor_normal(work, work.powers, work.norms[0], work.system)
    for step in range(1 + (degree > 3) + (degree > 5)):
        _right_side(work, count, step > 0)
        cholesky.forward(work.system, terms, terms)
        if step == 0:
            _choose_degree(work)
            _solve_in_range(work, work.threshold < 0)
        else:
            cholesky.backward(work.system, terms, terms)
        for term in range(terms):
            before = load(work.solution, term) if step else fill(0.0)
            store(before + load(work.system, terms, term), work.solution, term)


@helper
def _to_lanes(work: _FitRoom, count: int) -> None:
    """Interleave the lanes' points, pad them with weightless ones, and find their range."""
    points, summary = work.points, work.summary
    low, high, left = fill(np.inf), fill(-np.inf), load(summary, _ROWS)
    for point in range(count):
        u, v, z, weight = load_columns(work.gathered, point)
        store(less(0.0, left, u, 0.0), points, point, U)
        store(less(0.0, left, v, 0.0), points, point, V)
        store(less(0.0, left, z, 0.0), points, point, Z)
        store(less(0.0, left, weight, 0.0), points, point, WEIGHT)
        low = minimum(less(0.0, left, z, low), low)
        high = maximum(less(0.0, left, z, high), high)
        left -= 1.0
    store(less(high, low, 0.0, (low + high) * 0.5), summary, _LEVEL)
    store(less(high, low, 0.0, (high - low) * 0.5), summary, _SPREAD)


@helper
def _gather(
    window: CellPoints, limits: Limits, room: Buffers, work: _FitRoom, cells: Integers, out: Target
) -> int:
    """Put the domains of up to WIDTH cells in the lanes; return the most points in one."""
    summary, most = work.summary, 0
    store(0.0, summary, _ROWS)
    for lane in range(len(cells)):
        column, row = cells[lane, 0], cells[lane, 1]
        own = Buffers(work.gathered[lane], room.clusters, room.axes)
        count, sites, flags, shape = domain.gather(window, limits, column, row, own)
        summary[_ROWS, lane], summary[_COUNT, lane], summary[_SHAPE, lane] = count, sites, shape
        out.outcomes[row - out.first_row, column - out.first_column], most = flags, max(most, count)
    _to_lanes(work, most)
    return most


@kernel
def fit_lanes(
    window: CellPoints, limits: Limits, room: Buffers, work: _FitRoom, out: Target
) -> None:
    """Fit the target's cells, WIDTH at a time."""
    summary, solution = work.summary, work.solution
    cells, first_column, first_row, polynomials, outcomes = out
    for first in range(0, len(cells), WIDTH):
        some = cells[first : first + WIDTH]
        most = _gather(window, limits, room, work, some, out)
        if work.taper:
            _taper(work.points, most, load(summary, _SHAPE), work.taper)
        _solve(work, most)
        for lane in range(len(some)):
            column = unsigned(some[lane, 0] - first_column)
            row = unsigned(some[lane, 1] - first_row)
            for term in range(len(solution)):
                polynomials[row, column, term] = solution[term, lane]
            polynomials[row, column, 0] += summary[_LEVEL, lane]
            outcomes[row, column] |= int(summary[_DEGREE, lane])


def fit_cells(
    window: CellPoints,
    limits: Limits,
    degree: int,
    threshold: float | None,
    taper: float,
    corner: tuple[int, int],
    needed: Booleans,
    polynomials: Floats,
    outcomes: Bytes,
) -> None:
    """Fit the needed cells. The arrays start at the mesh's column and row in `corner`.

    A cell outside the mesh, where a fit would be ill-conditioned, takes the polynomial of the
    nearest cell inside.
    """
    rows, columns = needed.shape
    row_of = np.clip(np.arange(rows), window.south - corner[1], window.north - 1 - corner[1])
    column_of = np.clip(np.arange(columns), window.west - corner[0], window.east - 1 - corner[0])
    inside = (row_of == np.arange(rows))[:, None] & (column_of == np.arange(columns))
    borrowers = np.nonzero(needed & ~inside)
    lenders = row_of[borrowers[0]], column_of[borrowers[1]]
    own = needed & inside
    own[lenders] = True

    room, most = domain.buffers(window, limits)
    terms = bezier.term_count(degree)
    work = _FitRoom(
        degree,
        -1.0 if threshold is None else threshold,
        taper,
        np.array(bezier.powers(degree)),
        bernstein_norms(degree),
        gathered=np.empty((WIDTH, *room.points.shape)),
        points=aligned(most + 1, _RUNNING + 1),
        moments=aligned(2, 2 * degree + 3, 2 * degree + 3),
        system=aligned(terms + cholesky.SPARE, terms),
        trial=aligned(terms + cholesky.SPARE, terms),
        floor=aligned(terms),
        solution=aligned(terms),
        summary=aligned(_SHIFT + 1),
    )
    up, across = np.divmod(np.flatnonzero(own), columns)
    cells = np.stack([across + corner[0], up + corner[1]], axis=1)
    fit_lanes(window, limits, room, work, Target(cells, *corner, polynomials, outcomes))
    if len(lenders[0]):
        up, across = np.subtract(borrowers, lenders)
        shifts = bezier.translations(degree)[up + 2, across + 2]
        moved = (shifts * polynomials[lenders][:, None, :terms]).sum(axis=-1)
        polynomials[borrowers[0], borrowers[1], :terms] = moved


def rehearse() -> None:
    """Call `fit_lanes` on no cells, which compiles it."""
    counts, needed = np.zeros((2, 2), np.int64), np.zeros((1, 1), bool)
    window = CellPoints(np.empty((0, 4)), counts, counts, np.ones(1), 0, 0, 0, 1, 0, 1, NO_SEGMENTS)
    arrays = np.empty((1, 1, 3)), np.empty((1, 1), np.uint8)
    fit_cells(window, Limits(1, 1, 1, 1, False), 1, None, 0.0, (0, 0), needed, *arrays)
