"""Polynomials are reproduced, and smooth functions are met at the order that theory gives."""

import numpy as np
import pytest

from dsplines import RBF, Hybrid, Polynomial, fit
from tests.fit.samples import (
    ADAPTIVE,
    PROBES,
    SPLINES,
    UNIT,
    derivatives,
    error,
    gap,
    lattice,
    random_polynomial,
    scatter,
)

DEGREES = {"C1": 3, "C2": 5, "supersmooth": 6}
#: At the edge, the adaptive method holds values near the range of the data, whatever their trend.
INNER = lattice(60, 0.1, 0.9)


@pytest.mark.parametrize("averaged", [True, False])
@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize("seed", range(3))
def test_polynomials_and_their_derivatives_are_reproduced(spline, averaged, seed):
    truth = random_polynomial(DEGREES[spline], seed)
    points = scatter(4000, truth=truth, seed=seed)
    surface = fit(points, method="polynomial", averaged=averaged, **SPLINES[spline])
    assert gap(surface, truth) < (1e-10 if spline == "C1" else 1e-9)
    for derivative in derivatives(surface.continuity)[1:]:
        exact = truth(*PROBES, derivative)
        assert np.abs(surface(*PROBES, derivative=derivative) - exact).max() < 1e-6


@pytest.mark.parametrize("spline", SPLINES)
@pytest.mark.parametrize("kind", ["hybrid", "rbf", "rbf-least-squares"])
def test_kernel_fits_reproduce_their_polynomial_part(spline, kind):
    # At the mesh's rim, interpolation damps the terms of a higher degree, to guard against spikes.
    degree = 3 if kind == "rbf" else DEGREES[spline]
    method = (
        Hybrid(degree=degree) if kind == "hybrid" else RBF(degree=degree, interpolate=kind == "rbf")
    )
    truth = random_polynomial(degree)
    assert gap(fit(scatter(2000, truth=truth), method=method, **SPLINES[spline]), truth) < 1e-9


@pytest.mark.parametrize("spline", SPLINES)
def test_the_next_degree_is_not_reproduced(spline):
    truth = random_polynomial(DEGREES[spline] + 1)
    surface = fit(scatter(2000, truth=truth), method="polynomial", cells=6, **SPLINES[spline])
    assert gap(surface, truth) > 1e-7


@pytest.mark.parametrize("count", [30, 500, 20_000])
@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_adaptive_method_reproduces_planes_to_single_precision(method, count):
    truth = random_polynomial(1, count)
    points = scatter(count, truth=truth)
    surface, spread = fit(points, method=ADAPTIVE[method]), np.ptp(points[2])
    # The quick fit is less exact where a survey is sparse, and yet dense enough to be swept.
    share = 1e-3 if (method, count) == ("quick", 500) else 1e-5
    assert gap(surface, truth, INNER) < share * spread
    assert gap(surface, truth) < 0.02 * spread


@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_adaptive_error_falls_at_least_as_the_square_of_the_spacing(method):
    sides = [20, 40, 80]
    errors = [error(fit(scatter(side**2), method=ADAPTIVE[method]), at=INNER) for side in sides]
    assert -np.polyfit(np.log(sides), np.log(errors), 1)[0] > 2


def test_thinning_keeps_cubics_exact():
    truth = random_polynomial(3)
    surface = fit(scatter(5000, truth=truth), method="polynomial", cells=8, max_points=30)
    assert surface.report["cells"]["thinned"] == 64
    assert gap(surface, truth) < 1e-10


@pytest.mark.parametrize("averaged", [True, False])
@pytest.mark.parametrize(("spline", "order"), [("C1", 4), ("C2", 6), ("supersmooth", 7)])
def test_the_error_falls_at_the_order_of_the_spline(spline, order, averaged):
    def wave(x, y):
        return np.sin(5 * x + 1) * np.cos(4 * y) + np.sin(3 * x * y)

    sides, options = [10, 20, 40], {"method": "polynomial", "averaged": averaged} | SPLINES[spline]
    errors = [
        error(fit(scatter(30 * side**2, truth=wave), cells=side, **options), wave) for side in sides
    ]
    measured = -np.polyfit(np.log(sides), np.log(errors), 1)[0]
    assert order - 0.25 < measured < order + 0.75


def test_the_example_of_nag_e02jdc():
    surface = fit(
        scatter(100),
        cells=(6, 6),
        min_points=3,
        max_points=100,
        averaged=True,
        method=Polynomial(degree=3, min_singular_value=1 / 32),
    )
    assert (surface.region, surface.cells) == (UNIT, (6, 6))
    assert surface(0.0, 0.0) == pytest.approx(0.76, abs=0.03)
    assert error(surface) < 0.05
