"""Data that break other gridders, with the default method and with each named one."""

from itertools import product

import numpy as np
import pytest
from scipy.interpolate import CloughTocher2DInterpolator, RBFInterpolator, RegularGridInterpolator

from dsplines import fit
from tests.fit.samples import (
    ALL_METHODS,
    METHODS_AND_SPLINES,
    PROBES,
    SPLINES,
    error,
    gap,
    joined,
    lattice,
    measured,
    scatter,
    shuffled,
    take,
    tracks,
    with_void,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FINE = lattice(201)


def repeated(distance, change=0.01):
    x, y, z = scatter(300)
    return joined((x, y, z), (np.abs(x - distance), y, z + change * np.cos(1000 * x)))


def holed_lattice():
    x, y = lattice(30)
    kept = (np.random.default_rng(0).random(900) > 0.1) | (x % 1 == 0)
    return with_void(take(measured(x, y), kept), 0.15)


def wandering_tracks():
    x, y = tracks(6, 150)
    return measured(x, np.clip(y + 1e-4 * np.sin(300 * x + 40 * y), 0, 1), 0.01)


def clusters():
    random = np.random.default_rng(0)
    places = np.repeat(scatter(40)[:2], 25, axis=1) + 0.003 * random.standard_normal((2, 1000))
    return measured(*np.clip(places, 0, 1), 0.01)


SURVEYS = {
    "repeats": repeated(0),
    "near repeats": repeated(1e-6),
    "rows given twice": joined(*[scatter(500, 0.005)] * 2),
    "tracks": measured(*tracks(6, 300), 0.01),
    "wandering tracks": wandering_tracks(),
    "clusters": clusters(),
    "lattice": measured(*lattice(25), 0.01),
    "holed lattice": holed_lattice(),
}


def overshoot(surface, z):
    """How far the surface leaves the range of the data, as a share of it; NaN if it has any."""
    values = surface(*FINE)
    return np.max([values.max() - z.max(), z.min() - values.min()]) / np.ptp(z)


# Choosing settings is slow, so it meets repeats, tracks and lattices in the tests below instead.
@pytest.mark.parametrize(
    ("survey", "method", "spline"),
    [
        *((survey, *pair) for survey in SURVEYS for pair in METHODS_AND_SPLINES),
        *product(["clusters"], ["auto"], ["C1"]),
    ],
)
def test_no_nan_and_no_spike(survey, method, spline):
    points = SURVEYS[survey]
    surface = fit(points, method=ALL_METHODS.get(method, method), **SPLINES[spline])
    assert overshoot(surface, points[2]) < 0.3
    assert error(surface) < 0.1


def test_a_single_nan():
    x, y, z = scatter(500)
    z[77] = np.nan
    surface = fit((x, y, z))
    assert surface.report["points_used"] == 499
    assert gap(surface, fit(take((x, y, z), np.isfinite(z)))) == 0


@pytest.mark.parametrize("distance", [0, 1e-6])
@pytest.mark.parametrize("method", [*ALL_METHODS, "auto"])
def test_differences_between_repeats_are_not_amplified(method, distance):
    method, inner = ALL_METHODS.get(method, method), lattice(100, 0.05, 0.95)
    surface = fit(repeated(distance), method=method)
    agreeing = fit(repeated(distance, 0), **surface.report["settings"])
    # The adaptive fit also takes another model once the data are no longer exact.
    assert gap(surface, agreeing, inner) < (0.025 if method == "auto" else 0.02)


def test_dense_parallel_tracks_are_followed_and_bridged():
    x, y, z = points = measured(*tracks(9, 120))
    surface = fit(points)
    assert np.abs(surface(x, y) - z).max() < 0.01
    assert overshoot(surface, z) < 0.1
    linear = RegularGridInterpolator((np.unique(y), np.unique(x)), z.reshape(9, 120))
    assert error(surface) < error(lambda x, y: linear((y, x)))


def test_a_lattice_with_holes():
    points = holed_lattice()
    cubic = CloughTocher2DInterpolator(np.c_[points[:2]], points[2])
    assert error(fit(points)) < error(cubic)


def test_shuffled_lattice_rows():
    points = measured(*lattice(25))
    surface = fit(shuffled(points))
    assert gap(surface, fit(points)) < 1e-9
    assert error(surface) < 1e-3


@pytest.mark.parametrize("level", [0.0, -1234.5])
@pytest.mark.parametrize("method", [*ALL_METHODS, "auto"])
def test_constant_z(method, level):
    x, y, z = with_void(scatter(600))
    surface = fit((x, y, 0 * z + level), method=ALL_METHODS.get(method, method), robust=True)
    assert surface.report["dropped"] == {}
    assert np.abs(surface(*PROBES) - level).max() < 1e-9


@pytest.mark.parametrize(
    ("method", "survey"), [*product(ALL_METHODS, ["random", "holed lattice"]), ("auto", "random")]
)
def test_other_units_give_the_same_surface_scaled(method, survey):
    (x, y, z), method = SURVEYS.get(survey, scatter(200, 0.01)), ALL_METHODS.get(method, method)
    expected = fit((x, y, z), method=method)(*PROBES)
    for length, height in (1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6):
        surface = fit((x * length, y * length, z * height), method=method)
        values = surface(PROBES[0] * length, PROBES[1] * length) / height
        assert np.abs(values - expected).max() < 1e-6, (length, height)


@pytest.mark.parametrize("count", [5, 7, 11, 22, 50])
@pytest.mark.parametrize("seed", range(2))
def test_a_handful_of_points(count, seed):
    points = scatter(count, seed=seed)
    surface = fit(points)
    assert overshoot(surface, points[2]) < 0.5
    thin_plate = RBFInterpolator(np.c_[points[:2]], points[2])
    assert error(surface) < 2 * error(lambda x, y: thin_plate(np.c_[x, y]))

    def plane(x, y):
        return 3 + 2 * x - y

    assert gap(fit(scatter(count, truth=plane, seed=seed)), plane) < 1e-6


@pytest.mark.parametrize("count", [2, 3, 5, 12])
@pytest.mark.parametrize(("method", "spline"), METHODS_AND_SPLINES)
def test_a_handful_of_points_with_a_named_method(method, spline, count):
    points = scatter(count)
    assert overshoot(fit(points, method=ALL_METHODS[method], **SPLINES[spline]), points[2]) < 1


@pytest.mark.parametrize("method", [*ALL_METHODS, "auto"])
def test_points_on_one_slanting_line(method):
    along = np.linspace(0, 1, 200)
    points = measured(along, along, 0.001)
    surface = fit(points, method=ALL_METHODS.get(method, method))
    assert overshoot(surface, points[2]) < 0.5
    assert error(surface, at=(along, along)) < (0.002 if method == "auto" else 0.1)


@pytest.mark.parametrize(
    "region", [(0, 1, 0, 1), (0.1, 0.7, -0.3, 1 / 3), (5e5 + 0.1, 5.003e5, 4e6, 4.0001e6)]
)
def test_queries_exactly_on_the_edge_are_inside(region):
    west, east, south, north = region
    x, y, z = scatter(100, truth=np.subtract)
    surface = fit((np.interp(x, (0, 1), (west, east)), np.interp(y, (0, 1), (south, north)), z))
    assert surface.region == region
    across, up = np.linspace(west, east, 41), np.linspace(south, north, 41)
    values = surface(*np.meshgrid(across, up))
    assert np.abs(values.ravel() - np.subtract(*lattice(41))).max() < 1e-6
    nodes = surface.grid(shape=(41, 41), region=region, registration="node").z
    np.testing.assert_allclose(nodes.sortby("y"), values, atol=1e-8)
    beyond = 1e-6 * (east - west)
    assert np.isnan(surface([[west - beyond], [east + beyond]], up)).all()
    assert np.isnan(surface(across, [[south - beyond], [north + beyond]])).all()


@pytest.mark.parametrize(("count", "seed"), [(300, 7), (600, 1), (1000, 8)])
def test_a_cliff_rings_by_under_30_percent(count, seed):
    def cliff(x, y):
        return 1.0 * (x + 0.3 * y > 0.6)

    points = scatter(count, truth=cliff, seed=seed)
    surface = fit(points)
    assert overshoot(surface, points[2]) < 0.3
    assert error(surface, cliff) < 0.12
