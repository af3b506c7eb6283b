"""Not averaged, the spline on a pattern triangle is the local fit, as a dense solve gives it.

The mesh has unit cells, and every domain is a cell's 3 x 3 neighbourhood.
"""

import math

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from dsplines import RBF, Hybrid, Polynomial, fit
from tests.fit.formulas import FORMULAS, definite
from tests.fit.samples import SPLINES, in_left_triangle, lattice, monomials, scatter

SIDE = 7
EVEN_CELLS = (3, 3), (2, 4), (4, 2), (1, 3)
DEGREES = {"C1": 3, "C2": 5, "supersmooth": 6}


def survey(per_side, weighted=False):
    """A jittered lattice, which keeps sites apart: x, y, z and weights, a tenth of them 1."""
    random = np.random.default_rng(per_side)
    count = SIDE * per_side
    x, y = (
        np.indices((count, count)).reshape(2, -1) + random.uniform(0.2, 0.8, (2, count**2))
    ) / per_side
    z = np.sin(x) * np.cos(0.8 * y) + 0.02 * random.standard_normal(len(x))
    return x, y, z, np.minimum(random.uniform(0.3, 1.3, len(x)), 1) if weighted else None


def assert_local(points, method, spline, solve, tolerance=1e-8):
    """`solve(sites, z, weights)` returns a function of places; both are from the cell's centre."""
    x, y, z, weights = points
    surface = fit(
        (x, y, z),
        weights=weights,
        region=(0, SIDE, 0, SIDE),
        cells=SIDE,
        method=method,
        min_points=1,
        max_points=500,
        averaged=False,
        **SPLINES[spline],
    )
    inside = np.stack(in_left_triangle(), axis=1)
    for centre in np.add(EVEN_CELLS, 0.5):
        sites = np.c_[x, y] - centre
        near = np.abs(sites).max(axis=1) < 1.5
        local = solve(
            sites[near], z[near], np.ones(near.sum()) if weights is None else weights[near]
        )
        if not isinstance(method, Polynomial):
            local = as_piece(local, DEGREES[spline])
        assert np.abs(surface(*(inside + centre).T) - local(inside)).max() < tolerance


def least_squares(basis, sites, z, weights):
    root = np.sqrt(weights)
    solution = np.linalg.lstsq(basis(sites) * root[:, None], z * root)[0]
    return lambda places: basis(places) @ solution


def polynomials(degree):
    return lambda places: monomials(degree, *places.T)


def as_piece(function, degree):
    samples = np.stack(lattice(degree + 1, -0.5, 0.5), axis=1)
    return least_squares(polynomials(degree), samples, function(samples), np.ones(len(samples)))


def diameter(sites):
    return np.hypot(*np.ptp(sites, axis=0))


def bernstein(degree, sites):
    """The Bernstein polynomials of the cell's left triangle."""
    x, y = sites.T
    a, b, c = y - x, -y - x, 1 + 2 * x
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.stack(
        [
            math.comb(degree, i) * math.comb(degree - i, j) * a**i * b**j * c ** (degree - i - j)
            for i, j in powers
        ],
        axis=1,
    )


def least_singular_value(matrix):
    return np.linalg.svd(matrix, compute_uv=False)[-1] if len(matrix) >= matrix.shape[1] else 0.0


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("spline", "degree"),
    [*(("C1", degree) for degree in range(4)), ("C2", 4), ("C2", 5), ("supersmooth", 6)],
)
def test_polynomial_least_squares(spline, degree, weighted):
    def solve(*local):
        return least_squares(polynomials(degree), *local)

    assert_local(survey(3, weighted), Polynomial(degree, 0), spline, solve, 1e-10)


def test_the_degree_falls_until_the_least_singular_value_is_met():
    degrees = set()
    for threshold in np.geomspace(0.01, 10, 25):

        def solve(sites, z, weights, threshold=threshold):
            degree = 6
            while degree and least_singular_value(bernstein(degree, sites)) < threshold:
                degree -= 1
            degrees.add(degree)
            return least_squares(polynomials(degree), sites, z, weights)

        assert_local(survey(2), Polynomial(6, threshold), "supersmooth", solve)
    assert degrees == set(range(7))


@pytest.mark.parametrize("name", FORMULAS)
def test_interpolation_with_every_kernel(name):
    degree, scale = FORMULAS[name][1] or 0, 0.15

    def solve(sites, z, _):
        def basis(places):
            kernels = definite(name, cdist(places, sites) / (scale * diameter(sites)))
            return np.c_[kernels, monomials(degree, *places.T)]

        rows = basis(sites)
        moments = np.pad(rows[:, len(z) :].T, ((0, 0), (0, rows.shape[1] - len(z))))
        solution = np.linalg.solve(np.r_[rows, moments], np.pad(z, (0, len(moments))))
        return lambda places: basis(places) @ solution

    assert_local(survey(2), RBF(name, scale=scale, patch=1), "C1", solve, 1e-7)


@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize("weighted", [False, True])
def test_smoothing_agrees_with_scipy(spline, weighted):
    def solve(sites, z, weights):
        # Smoothing refers to the diagonal of 3 x 3 cells, so that it is alike in all domains.
        return RBFInterpolator(
            sites, z, kernel="cubic", epsilon=1 / math.sqrt(18), smoothing=0.003 / weights
        )

    method = RBF("polyharmonic3", smoothing=0.003, patch=1)
    assert_local(survey(2, weighted), method, spline, solve)


def expansion(name, radius, degree, knots):
    def basis(places):
        return np.c_[bernstein(degree, places), definite(name, cdist(places, knots) / radius)]

    return basis


@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares_at_separated_knots(spline, weighted):
    # Each site has a twin with another value, and only one of the two can be a knot.
    x, y, z, weights = survey(2, weighted)
    twins = np.r_[x, x + 1e-10], np.r_[y, y], np.r_[z, z + 0.05 * np.cos(9 * x)]

    def solve(sites, z, weights):
        knots, root = sites[: len(sites) // 2], np.sqrt(weights)
        basis = expansion("wendland31", 0.4 * diameter(sites), 0, knots)
        ridge = math.sqrt(0.02) * np.eye(len(knots) + 1)[1:]
        matrix, values = (
            np.r_[basis(sites) * root[:, None], ridge],
            np.pad(z * root, (0, len(knots))),
        )
        return lambda places: basis(places) @ np.linalg.lstsq(matrix, values)[0]

    method = RBF("wendland31", scale=0.4, interpolate=False, separation=100, smoothing=0.02)
    both = weights if weights is None else np.r_[weights, weights[::-1]]
    assert_local((*twins, both), method, spline, solve)


@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize(("name", "degree", "weighted"), [("mq", 1, False), ("tps", 3, True)])
def test_hybrid_knots_join_worst_first_while_reliable(name, degree, weighted, spline):
    def solve(sites, z, weights):
        knots, local, root = [], None, np.sqrt(weights)
        while True:
            basis = expansion(name, 0.4 * diameter(sites), degree, sites[knots])
            if least_singular_value(basis(sites) * root[:, None]) < 0.02:
                assert 2 < len(knots) < len(z) - 3
                return local
            local = least_squares(basis, sites, z, weights)
            misfits = np.abs(local(sites) - z) * root
            misfits[knots] = -1
            knots.append(misfits.argmax())

    assert_local(survey(3, weighted), Hybrid(name, degree, 0.4, 0.02), spline, solve)


def test_an_unreliable_hybrid_fit_falls_back_to_the_polynomial():
    method = Hybrid(degree=3, min_singular_value=1e6, min_singular_value_polynomial=0.05)
    surface, plain = (
        fit(scatter(1000, 0.01), cells=9, min_points=20, max_points=200, method=one)
        for one in (method, Polynomial(3, 0.05))
    )
    assert surface.report["cells"]["fell_back"] == 81
    assert plain.report["cells"]["fell_back"] == 0
    assert np.abs(surface(*lattice(30)) - plain(*lattice(30))).max() < 1e-10
