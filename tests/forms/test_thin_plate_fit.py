"""Thin-plate fits against SciPy, dense algebra and each other."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from dsplines import InputError
from dsplines.api.forms import thin_plate

SQUARE = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
QUERIES = np.random.default_rng(0).random((50, 2))


def survey(count, layout="uniform", noise=0.0):
    random = np.random.default_rng(count)
    sites = random.random((count, 2))
    if layout == "clusters":
        cluster = np.arange(count) % 6
        spread = np.geomspace(0.003, 0.1, 6)[cluster, None]
        sites = sites[cluster] + spread * random.normal(size=(count, 2))
    elif layout == "tracks":
        sites = np.column_stack([np.linspace(0, 1, count), np.arange(count) % 5 / 4])
    values = np.sin(5 * sites[:, 0]) * np.cos(3 * sites[:, 1])
    return sites, values + noise * random.normal(size=count)


def by_scipy(sites, values, smoothing):
    return RBFInterpolator(sites, values, kernel="thin_plate_spline", smoothing=smoothing)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("p", [1, 0.999, 0.5, 1e-4])
def test_equals_scipy_with_weights_and_vector_values(p, solver):
    sites, values = survey(200, noise=0.1)
    values = np.column_stack([values, 1e-6 * values**2, np.full(200, 7.0)])
    weights = np.random.default_rng(3).uniform(0.1, 10, 200)
    spline = thin_plate(sites, values, p, weights=weights, solver=solver)
    expected = by_scipy(sites, values, (1 - p) / (2 * p) / weights)(QUERIES)
    scale = np.abs(expected).max(axis=0)
    assert_allclose(spline(*QUERIES.T) / scale, expected / scale, atol=2e-8)


def test_the_square_worked_by_hand():
    spline = thin_plate(SQUARE, [0, 0, 0, 1])
    assert spline.report["p"] == pytest.approx(1 / (1 + 2 * np.log(2)), rel=1e-14)
    assert_allclose(spline(*SQUARE.T), [-0.125, 0.125, 0.125, 0.875])


def test_the_default_is_the_mean_eigenvalue():
    sites, values = survey(60)
    sites = 30 * np.vstack([sites, sites[:4]])
    t = cdist(sites, sites, "sqeuclidean")
    free = null_space(np.column_stack([sites, np.ones(64)]).T)
    report = thin_plate(sites, np.r_[values, values[:4]]).report
    assert report["lambda"] == pytest.approx(np.trace(free.T @ xlogy(t, t) @ free) / 61)


@pytest.mark.parametrize("p", [0, 1e-15, 1e-300])
def test_no_weight_on_the_data_gives_the_least_squares_plane(p):
    sites, values = survey(40)
    weights = np.arange(1.0, 41)
    design = np.column_stack([sites, np.ones(40)]) * np.sqrt(weights)[:, None]
    plane = np.linalg.lstsq(design, values * np.sqrt(weights))[0]
    spline = thin_plate(sites, values, p, weights=weights)
    assert_allclose(spline(*QUERIES.T), QUERIES @ plane[:2] + plane[2], atol=1e-10)


@pytest.mark.parametrize("p", [None, 0, 0.5, 1, "gcv"])
def test_three_sites_give_the_plane(p):
    assert thin_plate(SQUARE[:3], [1, 3, 4], p)(2, 2) == pytest.approx(11)


@pytest.mark.parametrize("p", [None, 1, "gcv"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e6, 0), (1e3, 5e6)])
def test_units_and_offsets_do_not_matter(p, scale, offset):
    sites, values = survey(150, noise=0.05)
    moved = thin_plate(sites * scale + offset, values + 1e5, p, weights=np.full(150, 1e4))
    expected = thin_plate(sites, values, p)(*QUERIES.T)
    assert_allclose(moved(*(QUERIES * scale + offset).T) - 1e5, expected, atol=1e-6)


@pytest.mark.parametrize("layout", ["uniform", "clusters", "tracks"])
@pytest.mark.parametrize("p", [1, 1 - 1e-6, None, 1e-3])
def test_iterative_equals_direct(layout, p):
    sites, values = survey(1200, layout, noise=0.01)
    direct, iterative = (thin_plate(sites, values, p, solver=s) for s in ("direct", "iterative"))
    assert 0 < iterative.report["iterations"] <= (20 if p in (1, 1e-3) else 35)
    assert_allclose(iterative(*sites.T), direct(*sites.T), atol=1e-7)
    assert_allclose(iterative(*QUERIES.T), direct(*QUERIES.T), atol=1e-5)


def test_a_large_fit_interpolates_without_a_square_matrix():
    sites, values = survey(8000)
    thin_plate(sites[:200], values[:200], solver="iterative")
    tracemalloc.start()
    spline = thin_plate(sites, values, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 10
    residual = np.abs(spline(*sites.T) - values).max() / np.ptp(values)
    assert residual < 1e-7
    assert spline.report["residual"] == pytest.approx(residual, abs=1e-12)


def test_failure_to_converge_raises():
    with pytest.raises(InputError, match=r"did not converge in 2 iterations.*max_iterations"):
        thin_plate(*survey(600), 1, solver="iterative", max_iterations=2)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_sites_that_rounding_cannot_separate(solver):
    sites, values = survey(300)
    sites = np.vstack([sites, sites[:20] + 1e-13])
    spline = thin_plate(sites, np.r_[values, values[:20]], 1, solver=solver)
    assert_allclose(spline(*QUERIES.T), by_scipy(sites[:300], values, 0)(QUERIES), atol=1e-4)
    with pytest.raises(InputError, match="close sites"):
        thin_plate(sites, np.r_[values, values[:20] + 1], 1, solver=solver)


def test_a_direct_fit_warns_when_rounding_spoils_the_tolerance():
    sites, values = survey(100)
    with pytest.warns(UserWarning, match="close sites"):
        thin_plate(np.vstack([sites, sites[0] + 1e-6]), np.r_[values, 5], 1, tolerance=1e-10)


def test_repeats_are_merged_without_changing_the_fit():
    sites, values = survey(50)
    twice = np.vstack([sites, sites[:10]])
    conflicting = np.r_[values, values[:10] + 1]
    spline = thin_plate(twice, conflicting, 0.9)
    assert_allclose(spline.centres, sites)
    assert_allclose(spline(*QUERIES.T), by_scipy(twice, conflicting, 0.1 / 1.8)(QUERIES))
    assert_allclose(thin_plate(twice, np.r_[values, values[:10]], 1)(*sites.T), values)
    with pytest.raises(InputError, match=r"Sites 0 and 50 are repeats.*conflicting"):
        thin_plate(twice, conflicting, 1)


def test_gcv_minimises_the_score_of_the_dense_smoother():
    sites, values = survey(80, noise=0.1)
    sites, values = np.vstack([sites, sites[:5]]), np.r_[values, values[:5] + 0.1]
    weights = np.linspace(0.5, 2, 85)

    def score(penalty):
        removed = np.eye(85) - by_scipy(sites, np.eye(85), penalty / 2 / weights)(sites)
        return weights @ (removed @ values) ** 2 / np.trace(removed) ** 2

    chosen = thin_plate(sites, values, "gcv", weights=weights).report["lambda"]
    assert score(chosen) < min(score(chosen * factor) for factor in (0.01, 0.5, 0.98, 1.02, 2, 99))


@pytest.mark.parametrize("noise", [0, 0.02, 0.5])
def test_estimated_gcv_is_near_the_exact_one(monkeypatch, noise):
    sites, values = survey(600, noise=noise)
    exact = thin_plate(sites, values, "gcv")
    monkeypatch.setattr("dsplines.forms.plate_fit._MOST_EXACT_SITES", 0)
    estimated = thin_plate(sites, values, "gcv")
    assert np.std(estimated(*sites.T) - exact(*sites.T)) < 0.06 * noise + 1e-5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"p": 1.5}, r"\[0, 1\]"),
        ({"p": -0.1}, r"\[0, 1\]"),
        ({"p": "auto"}, "gcv"),
        ({"p": np.nan}, "p must be finite"),
        ({"weights": [1, 1, 0, 1]}, "weight 2 is zero"),
        ({"weights": [1, 1]}, "one for each site"),
        ({"values": [1, 2, 3]}, "a row for each site"),
        ({"values": [1, 2, np.nan, 4]}, r"finite.*\[2\]"),
        ({"values": np.ma.masked_equal([1, 2, 3, 4], 2)}, "masked"),
        ({"sites": SQUARE.T}, r"\(n, 2\)"),
        ({"sites": SQUARE[:2], "values": [1, 2]}, "at least 3"),
        ({"sites": np.outer(np.arange(4), [0.1, 0.3]) + 5e6}, "collinear"),
        ({"sites": np.ones((4, 2))}, "collinear"),
        ({"sites": np.broadcast_to(0.0, (10**9, 2))}, r'RBF\(kernel="tps"\)'),
        ({"solver": "quick"}, "solver must be"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"crs": "nowhere"}, "coordinate reference system"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        thin_plate(**{"sites": SQUARE, "values": [0, 0, 0, 1]} | changes)


def test_the_direct_solver_has_a_limit():
    with pytest.raises(InputError, match='solver="iterative"'):
        thin_plate(*survey(10_001), solver="direct")
