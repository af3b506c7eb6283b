"""RBF interpolation and smoothing, for eight patches at a time.

The usual system is indefinite. Taking from the kernel its interpolants at a few fixed anchors
makes it positive definite without changing the fit, so a Cholesky factor solves it, with the
polynomial part found from a small Schur complement.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsplines.compiled.lanes import WIDTH, aligned, fill, load, maximum, store, total, where_less
from dsplines.compiled.policy import helper, kernel, signed, truth
from dsplines.core.types import Floats, Integers
from dsplines.local import cholesky, domain, rbf_patches
from dsplines.local.domain import WEIGHT, Buffers, CellPoints, Limits, Target, U, V, Z
from dsplines.local.radial import Kernel, radial
from dsplines.local.rbf_patches import Expansion
from dsplines.spline import bezier

#: A knot that the others predict to within this variance adds only rounding noise.
_LEAST_PIVOT = 1e-13
#: A polynomial term known this much worse than the constant, as across a track, is damped.
_LEAST_PRECISION = 1e-3
#: The extra smoothing of a fit that strays far from its data, try by try.
_REMEDIES = (0.0, 1e-7, 1e-4, 1e-2, 1.0)


class Interpolation(NamedTuple):
    """The numbers that define the fits."""

    kernel: Kernel
    scale: float
    separation: float
    smoothing: float
    #: The width, in this level's cells, of the square whose diagonal `smoothing` refers to.
    span: float
    #: Smoothing in the domain's own units, whatever the weights.
    least_smoothing: float


class _InterpolationRoom(NamedTuple):
    anchors: Floats
    #: Takes values at the anchors to monomial coefficients.
    cardinal: Floats
    #: Each knot's value and its addition to the diagonal.
    data: Floats
    #: The monomials at each centre, and what they multiply in the changed kernel.
    basis: Floats
    partners: Floats
    coupling: Floats
    matrix: Floats
    floor: Floats
    schur: Floats
    #: Room for one number a term.
    small: Floats
    remedy: Floats


@cache
def _anchors(degree: int) -> tuple[Floats, Floats]:
    """A triangular lattice across the domain, and the inverse of its monomials' matrix."""
    lattice = (np.array(bezier.powers(degree)) - degree / 3) / max(degree, 1)
    anchors = lattice @ np.array([[0.9, 0.0], [0.45, 0.78]])
    return anchors, np.ascontiguousarray(np.linalg.inv(bezier.monomials(degree, *(2 * anchors.T))))


@helper
def _assemble(
    fits: Expansion, work: _InterpolationRoom, knots: int, settings: Interpolation
) -> None:
    """Build the system. The first centres are the anchors, and the knots follow."""
    centres, basis, partners, matrix = fits.centres, work.basis, work.partners, work.matrix
    terms, inverse = len(work.anchors), 1 / settings.scale**2
    for centre in range(terms + knots):
        x, y = load(centres, centre, 0), load(centres, centre, 1)
        rbf_patches.monomials(2.0 * x, 2.0 * y, basis[centre])
        for other in range(max(terms, centre + 1)):
            dx, dy = load(centres, other, 0) - x, load(centres, other, 1) - y
            value = radial(settings.kernel, (dx * dx + dy * dy) * inverse)
            if other < terms:
                store(value, work.small, other)
            else:
                store(value, matrix, centre - terms, other - terms)
        for term in range(terms):
            value = fill(0.0)
            for anchor in range(terms):
                value += load(work.small, anchor) * work.cardinal[term, anchor]
            store(value, partners, centre, term)
    for term in range(terms):
        for other in range(terms):
            value = fill(1.0 if term == other else 0.0)
            for anchor in range(terms):
                value += load(partners, anchor, term) * work.cardinal[other, anchor]
            store(value * 0.5, work.coupling, term, other)
    for knot in range(knots):
        centre = terms + knot
        for term in range(terms):
            value = 0.0 - load(partners, centre, term)
            for other in range(terms):
                value += load(work.coupling, term, other) * load(basis, centre, other)
            store(value, partners, centre, term)
        for term in range(terms):
            monomial, partner = load(basis, centre, term), load(partners, centre, term)
            store(monomial, matrix, knots + term, knot)
            for other in range(knot + 1):
                value = load(matrix, knot, other) + monomial * load(partners, terms + other, term)
                store(value + partner * load(basis, terms + other, term), matrix, knot, other)
        diagonal = load(matrix, knot, knot) + load(work.data, knot, 1) + load(work.remedy, 0)
        store(diagonal, matrix, knot, knot)
        store(load(work.data, knot, 0), matrix, knots + terms, knot)


@helper
def _solve(fits: Expansion, work: _InterpolationRoom, knots: int) -> None:
    matrix, schur, terms = work.matrix, work.schur, len(work.anchors)
    values = knots + terms
    cholesky.factor(matrix, knots, values + 1, work.floor, truth(True))
    for row in range(terms + 1):
        for column in range(min(row + 1, terms)):
            value = fill(0.0)
            for knot in range(knots):
                value += load(matrix, knots + row, knot) * load(matrix, knots + column, knot)
            store(value, schur, row, column)
    for term in range(terms):
        store(maximum(load(schur, 0, 0) * _LEAST_PRECISION, 1e-100), work.small, term)
    cholesky.factor(schur, terms, terms + 1, work.small, truth(False))
    cholesky.backward(schur, terms, terms)
    for knot in range(knots):
        value = load(matrix, values, knot)
        for term in range(terms):
            value -= load(matrix, knots + term, knot) * load(schur, terms, term)
        store(value, matrix, values, knot)
    cholesky.backward(matrix, knots, values)

    # Back from the changed kernel to the plain one. The moments vanish unless a term was damped.
    for term in range(terms):
        moment, coefficient = fill(0.0), load(schur, terms, term)
        for knot in range(knots):
            weight = load(matrix, values, knot)
            store(weight, fits.centres, terms + knot, 2)
            moment += weight * load(work.basis, terms + knot, term)
            coefficient += weight * load(work.partners, terms + knot, term)
        store(moment, work.small, term)
        store(coefficient, fits.polynomial, term)
    for term in range(terms):
        weight, coefficient = fill(0.0), load(fits.polynomial, term)
        for other in range(terms):
            weight -= load(work.small, other) * work.cardinal[other, term]
            coefficient += load(work.small, other) * load(work.coupling, other, term)
        store(weight, fits.centres, term, 2)
        store(coefficient, fits.polynomial, term)


@kernel
def _fit(
    window: CellPoints,
    limits: Limits,
    room: Buffers,
    fits: Expansion,
    work: _InterpolationRoom,
    settings: Interpolation,
    degree: int,
    flags: Integers,
    out: Target,
) -> None:
    terms, frame, points, patch = len(work.anchors), fits.frame, room.points, limits.patch
    for first in range(0, len(out.patches), WIDTH):
        lanes, most = min(WIDTH, len(out.patches) - first), signed(0)
        for lane in range(lanes):
            column, row = out.patches[first + lane, 0], out.patches[first + lane, 1]
            knots, flags[lane] = rbf_patches.place(window, limits, column, row, room, frame, lane)
            flags[lane] |= degree
            if settings.separation < np.inf:
                knots = rbf_patches.separate(points, knots, settings.separation)
            squared = frame[rbf_patches.X_STEP, lane] ** 2 + frame[rbf_patches.Y_STEP, lane] ** 2
            factor = (settings.span**2 * squared) ** (settings.kernel.order / 2)
            for knot in range(most, knots):
                # A lane with fewer knots is padded with ones that count for nothing.
                for item in range(2):
                    store(0.0, fits.centres, terms + knot, item)
                    store(1e200 * item, work.data, knot, item)
            for knot in range(knots):
                fits.centres[terms + knot, 0, lane] = points[knot, U]
                fits.centres[terms + knot, 1, lane] = points[knot, V]
                work.data[knot, 0, lane] = points[knot, Z]
                noise = settings.smoothing * factor / points[knot, WEIGHT]
                work.data[knot, 1, lane] = min(noise, 1e50) + settings.least_smoothing
            most = max(most, knots)
        for lane in range(lanes, WIDTH):
            frame[rbf_patches.SPREAD, lane] = np.inf
        straying = fill(1.0)
        for remedy in _REMEDIES:
            store(where_less(0.0, straying, remedy, load(work.remedy, 0)), work.remedy, 0)
            _assemble(fits, work, most, settings)
            _solve(fits, work, most)
            rbf_patches.sample(fits, terms + most, settings.kernel, settings.scale, patch, window)
            straying = where_less(1.0, load(frame, rbf_patches.EXCESS), 1.0, 0.0)
            if total(straying) == 0:
                break
        for lane in range(lanes):
            flags[lane] |= domain.FELL_BACK * (work.remedy[0, lane] > 0)
        rbf_patches.deliver(fits, lanes, patch, flags, out)


def fit_patches(
    window: CellPoints,
    limits: Limits,
    settings: Interpolation,
    degree: int,
    piece_degree: int,
    out: Target,
) -> None:
    """Fit the target's patches, with a polynomial part of the given degree."""
    room, most = domain.buffers(window, limits)
    anchors, cardinal = _anchors(degree)
    terms = len(anchors)
    fits = rbf_patches.room_for(terms + most, degree, limits.patch, piece_degree)
    fits.centres[:terms, :2] = anchors[..., None]
    work = _InterpolationRoom(
        anchors,
        cardinal,
        data=aligned(most, 2),
        basis=aligned(terms + most, terms),
        partners=aligned(terms + most, terms),
        coupling=aligned(terms, terms),
        # An odd row length spreads the rows over the cache's sets.
        matrix=aligned(most + terms + 1 + cholesky.SPARE, most | 1),
        floor=np.full((most, WIDTH), _LEAST_PIVOT),
        schur=aligned(terms + 1 + cholesky.SPARE, terms),
        small=aligned(terms),
        remedy=aligned(1),
    )
    _fit(window, limits, room, fits, work, settings, degree, np.zeros(WIDTH, np.int64), out)
