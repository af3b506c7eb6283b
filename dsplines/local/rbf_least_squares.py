"""Least squares by a polynomial plus kernels at knots: hybrid fits, and RBF fits that smooth.

Columns join a Gram-Schmidt factor one at a time, so each can be tested as it comes. Here the
lanes run along the points of one domain.
"""

from typing import NamedTuple

import numpy as np

from dsplines.compiled.lanes import WIDTH, fill, load, store, total
from dsplines.compiled.policy import helper, kernel, signed
from dsplines.core.types import Floats, Integers
from dsplines.local import domain, rbf_patches
from dsplines.local.domain import CLEARLY, WEIGHT, Buffers, CellPoints, Limits, Target, U, V, Z
from dsplines.local.polynomial import bernstein_norms
from dsplines.local.radial import Kernel, radial
from dsplines.local.rbf_patches import POLYNOMIAL, X_SHIFT, X_STEP, Y_SHIFT, Y_STEP, Expansion
from dsplines.spline import bezier

#: A column with less than this share of its length outside the earlier ones is not used.
_INDEPENDENCE = 1e-7
_X, _Y, _ROOT_WEIGHT, _RESIDUAL = range(4)


class LeastSquares(NamedTuple):
    """The numbers that define the fits."""

    kernel: Kernel
    scale: float
    #: Whether knots are chosen by their residuals, under `threshold`, or by `separation`.
    hybrid: bool
    threshold: float
    separation: float
    smoothing: float


class _LeastSquaresRoom(NamedTuple):
    powers: Integers
    #: The squared Bezier coefficients of the polynomial part, as a quadratic form.
    form: Floats
    #: The points' x, y, root of weight and weighted residual, as rows.
    data: Floats
    orthonormal: Floats
    #: Row k holds column k's parts along the earlier columns, then its remaining length.
    triangle: Floats
    #: The Cholesky factor of the Gram matrix less the squared threshold.
    shifted: Floats
    solution: Floats
    #: What each column is: a monomial's number, or the number of terms plus a point's.
    sources: Integers


@helper
def _project_out(vector: Floats, unit: Floats, length: int) -> float:
    products = fill(0.0)
    for at in range(0, length, WIDTH):
        products += load(vector, at) * load(unit, at)
    part: float = total(products)
    for at in range(0, length, WIDTH):
        store(load(vector, at) - load(unit, at) * part, vector, at)
    return part


@helper
def _passes(work: _LeastSquaresRoom, new: int, threshold: float) -> bool:
    """Whether the least singular value stays above the threshold with the new column."""
    terms = len(work.powers)
    for other in range(new + 1):
        value = 0.0
        for part in range(other + 1):
            value += work.triangle[new, part] * work.triangle[other, part]
        value -= threshold**2 * (work.form[new, other] if new < terms else 1.0 * (other == new))
        for part in range(other):
            value -= work.shifted[new, part] * work.shifted[other, part]
        if other < new:
            work.shifted[new, other] = value / work.shifted[other, other]
        elif value > 0:
            work.shifted[new, new] = np.sqrt(value)
            return True
    return False


@helper
def _add_column(work: _LeastSquaresRoom, new: int, length: int, settings: LeastSquares) -> bool:
    """Orthogonalise the new column, and take it from the residual if it is reliable."""
    column, parts, squares = work.orthonormal[new], work.triangle[new], 0.0
    for turn in range(2):
        for other in range(new):
            part = _project_out(column, work.orthonormal[other], length)
            parts[other] = parts[other] + part if turn else part
            squares += part * part
    rest = fill(0.0)
    for at in range(0, length, WIDTH):
        rest += load(column, at) * load(column, at)
    parts[new] = np.sqrt(total(rest))
    if not parts[new] > _INDEPENDENCE * np.sqrt(squares):
        return False
    if settings.hybrid and not _passes(work, new, settings.threshold):
        return False
    for at in range(0, length, WIDTH):
        store(load(column, at) / parts[new], column, at)
    work.solution[new] = _project_out(work.data[_RESIDUAL], column, length)
    return True


@helper
def _worst_point(work: _LeastSquaresRoom, count: int, columns: int) -> int:
    worst, largest, terms = -1, -1.0, len(work.powers)
    for point in range(count):
        if abs(work.data[_RESIDUAL, point]) > largest:
            taken = False
            for column in range(terms, columns):
                taken |= work.sources[column] == terms + point
            if not taken:
                worst, largest = point, abs(work.data[_RESIDUAL, point]) * CLEARLY
    return worst


@helper
def _solve(
    work: _LeastSquaresRoom, points: Floats, count: int, frame: Floats, settings: LeastSquares
) -> int:
    """Fit one domain; return the number of columns used, or 0 if the fit is unreliable."""
    data, terms, inverse = work.data, len(work.powers), 1 / settings.scale**2
    knots = count if settings.hybrid else rbf_patches.separate(points, count, settings.separation)
    # Smoothing is a ridge on the kernels' coefficients: one more row for each.
    length = (count + (knots if settings.smoothing else 0) + WIDTH - 1) // WIDTH * WIDTH
    for point in range(length):
        real = min(point, count - 1)
        data[_X, point], data[_Y, point] = points[real, U], points[real, V]
        data[_ROOT_WEIGHT, point] = np.sqrt(points[real, WEIGHT]) if point < count else 0.0
        data[_RESIDUAL, point] = points[real, Z] * data[_ROOT_WEIGHT, point]
    columns = signed(0)
    for candidate in range(terms + knots):
        if columns == count:
            break
        point, column = candidate - terms, work.orthonormal[columns]
        if settings.hybrid and point >= 0:
            point = _worst_point(work, count, columns)
        for at in range(0, length, WIDTH):
            x, y, value = load(data, _X, at), load(data, _Y, at), load(data, _ROOT_WEIGHT, at)
            if point < 0:
                u = (x - frame[X_SHIFT]) / frame[X_STEP] + frame[POLYNOMIAL + X_SHIFT]
                v = (y - frame[Y_SHIFT]) / frame[Y_STEP] + frame[POLYNOMIAL + Y_SHIFT]
                for power in range(work.powers[candidate, 0] + work.powers[candidate, 1]):
                    value *= u if power < work.powers[candidate, 0] else v
            else:
                x, y = x - data[_X, point], y - data[_Y, point]
                value *= radial(settings.kernel, (x * x + y * y) * inverse)
            store(value, column, at)
        if point >= 0 and settings.smoothing:
            column[count + point] = np.sqrt(settings.smoothing)
        if _add_column(work, columns, length, settings):
            work.sources[columns] = terms + point
            columns += 1
        elif settings.hybrid:
            break
    if settings.hybrid and columns <= terms:
        return 0
    for new in range(columns - 1, -1, -1):
        work.solution[new] /= work.triangle[new, new]
        for other in range(new):
            work.solution[other] -= work.solution[new] * work.triangle[new, other]
    return int(columns)


@kernel
def _fit(
    window: CellPoints,
    limits: Limits,
    room: Buffers,
    fits: Expansion,
    work: _LeastSquaresRoom,
    settings: LeastSquares,
    degree: int,
    flags: Integers,
    out: Target,
) -> None:
    terms, frame = len(work.powers), fits.frame
    for first in range(0, len(out.patches), WIDTH):
        lanes, most = min(WIDTH, len(out.patches) - first), signed(0)
        for term in range(terms):
            store(0.0, fits.polynomial, term)
        for lane in range(lanes):
            column, row = out.patches[first + lane, 0], out.patches[first + lane, 1]
            count, flags[lane] = rbf_patches.place(window, limits, column, row, room, frame, lane)
            # The test is for the cell's own polynomial, or the nearest cell's inside the mesh.
            frame[POLYNOMIAL + X_STEP, lane] = frame[POLYNOMIAL + Y_STEP, lane] = 1.0
            inside = min(max(column, window.west), window.east - 1)
            frame[POLYNOMIAL + X_SHIFT, lane] = column - inside
            frame[POLYNOMIAL + Y_SHIFT, lane] = row - min(max(row, window.south), window.north - 1)
            columns = _solve(work, room.points, count, frame[:, lane], settings)
            flags[lane] |= degree if columns else domain.FELL_BACK
            centre = 0
            for used in range(columns):
                point = work.sources[used] - terms
                if point < 0:
                    fits.polynomial[point + terms, lane] = work.solution[used]
                    continue
                if centre == most:
                    store(0.0, fits.centres, centre, 2)
                    most += 1
                fits.centres[centre, 0, lane] = work.data[_X, point]
                fits.centres[centre, 1, lane] = work.data[_Y, point]
                fits.centres[centre, 2, lane] = work.solution[used]
                centre += 1
        rbf_patches.sample(fits, most, settings.kernel, settings.scale, limits.patch, window)
        for lane in range(lanes):
            flags[lane] |= domain.FELL_BACK * (frame[rbf_patches.EXCESS, lane] > 1)
        rbf_patches.deliver(fits, lanes, limits.patch, flags, out)


def fit_patches(
    window: CellPoints,
    limits: Limits,
    settings: LeastSquares,
    degree: int,
    piece_degree: int,
    out: Target,
) -> None:
    """Fit the target's patches. Cells whose fit is unreliable are flagged as fallen back."""
    room, most = domain.buffers(window, limits)
    length = 2 * most + WIDTH
    fits = rbf_patches.room_for(most, degree, limits.patch, piece_degree)
    work = _LeastSquaresRoom(
        np.array(bezier.powers(degree)),
        bernstein_norms(degree)[degree],
        data=np.empty((4, length)),
        orthonormal=np.empty((most, length)),
        triangle=np.empty((most, most)),
        shifted=np.empty((most, most)),
        solution=np.empty(most),
        sources=np.empty(most, np.int64),
    )
    _fit(window, limits, room, fits, work, settings, degree, np.zeros(WIDTH, np.int64), out)
