"""The adaptive fit: its laws, and the data that one setting for a whole survey gets wrong."""

import contourpy
import dask
import numba
import numpy as np
import pytest
from scipy.interpolate import NdBSpline
from scipy.linalg import null_space

import dsplines
from dsplines.local.adaptive import kriging
from dsplines.spline import knots


@numba.njit
def krige_by_lanes(fits, models, readings, places, out):
    for lane in range(8):
        kriging.set_variogram(fits.models, lane, models[lane, 0], models[lane, 1])
        kriging.set_stretch(fits.models, lane, models[lane, 2], models[lane, 3], 1.0)
        fits.models[kriging.SLOPE, lane] = models[lane, 4]
        fits.models[kriging.NUGGET, lane] = models[lane, 5]
    kriging.score(fits, readings, 15)
    kriging.solve(fits, readings, 15)
    for lane in range(8):
        kriging.sample(fits, lane, 15, places, out[lane, 0])
        kriging.variance(fits, lane, 15, places, out[lane, 1])


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def uneven(count=3000, seed=0):
    """Noisy waves with a void and a cluster, so that several levels are in use."""
    random = np.random.default_rng(seed)
    x, y = random.random((2, count))
    x[: count // 3], y[: count // 3] = 0.1 + x[: count // 3] / 12, 0.2 + y[: count // 3] / 12
    z = np.sin(9 * x) * np.cos(7 * y) + random.normal(0, 0.02, count)
    return np.array([x, y, z])[:, np.hypot(x - 0.6, y - 0.6) > 0.2]


def turned(x, y, degrees):
    place = (x + 1j * y) * np.exp(1j * np.radians(degrees))
    return place.real, place.imag


PLACES = np.random.default_rng(1).uniform(0.01, 0.99, (2, 4000))


@pytest.fixture(scope="module")
def surface():
    return dsplines.fit(uneven(), uncertainty=True, continuity=2)


@pytest.mark.parametrize("seed", range(3))
def test_kriging_and_its_likelihood_agree_with_the_textbook(seed):
    random = np.random.default_rng(seed)
    readings = np.c_[random.normal(size=(15, 3)), random.uniform(0.5, 2, 15), np.zeros(15)]
    fits, places = kriging.ensemble(15, np.float64), random.normal(size=(2, 4, 8))
    # Each lane has a power, a rounding, the two parts of a stretch, a slope and a nugget.
    models = np.c_[
        random.choice([0.5, 1, 1.5], 8), random.uniform(0, 2, 8), random.normal(size=(8, 2))
    ]
    models = np.c_[models, random.uniform(0.05, 1, (8, 2))]
    krige_by_lanes(fits, models, readings, places, out := np.zeros((8, 2, 4, 8)))

    sites, values, scores = readings[:, :2], readings[:, 2], []
    for lane, (power, rounding, cosine, sine, slope, nugget) in enumerate(models):
        diagonal = np.sqrt(1 + cosine**2 + sine**2)
        stretch = np.array([[diagonal - cosine, -sine], [-sine, diagonal + cosine]])
        pairs = sites[:, None] - np.r_[sites, places.reshape(2, -1).T]
        squared = ((pairs @ stretch) ** 2).sum(axis=-1)
        rough = (squared + rounding**2) ** (power / 2) - rounding**power
        gamma = rough / ((1 + rounding**2) ** (power / 2) - rounding**power) + slope * squared
        covariance = np.diag(nugget * readings[:, 3]) - gamma[:, :15]
        system = np.pad(covariance, (0, 1), constant_values=1)
        system[-1, -1] = 0
        right = np.r_[-gamma[:, 15:], np.ones((1, 32))]
        weights = np.linalg.solve(system, right)
        predicted = out[lane, 0].ravel() + fits.results[kriging.CONSTANT, lane]
        np.testing.assert_allclose(predicted, values @ weights[:-1], atol=1e-9)
        variances = nugget - (weights * right).sum(axis=0)
        np.testing.assert_allclose(out[lane, 1].ravel(), variances, atol=1e-9)

        # Any contrasts give the same restricted likelihood, but for a constant.
        contrasts = null_space(np.ones((1, 15)))
        reduced, data = contrasts.T @ covariance @ contrasts, values @ contrasts
        misfit = data @ np.linalg.solve(reduced, data)
        scores.append(np.log(slope) - np.linalg.slogdet(reduced)[1] / 2 - 6 * np.log(misfit))
    assert np.ptp(fits.results[kriging.SCORE] - scores) < 1e-5 < np.ptp(scores)


@pytest.mark.parametrize("derivative", [(0, 0), (1, 0), (1, 1), (0, 2)])
def test_blocks_are_scipys_b_splines_and_refining_keeps_them(derivative):
    block = np.random.default_rng(0).normal(size=(11, 15))
    breaks = [(np.arange(size + 4) - 3.0) / knots.PER_CELL for size in (15, 11)]
    u, v = np.linspace(0, 3, 9), np.linspace(0, 2, 7)
    expected = NdBSpline(tuple(breaks), block.T, 3)(np.dstack(np.meshgrid(u, v)), nu=derivative)
    rows, columns = np.indices((19, 27)).reshape(2, -1)
    finer = knots.refined_at(np.pad(block, (2, 1)), columns + 3, rows + 3).reshape(19, 27)
    for coefficients, scale in (block, 1), (finer, 2):
        out = np.empty((7, 9))
        knots.on_grid(coefficients, (0, 0), derivative, u * scale, v * scale, (0, 0), True, out)
        np.testing.assert_allclose(out * scale ** sum(derivative), expected, atol=1e-11)


def test_it_is_c2_across_cells_blocks_and_levels(surface):
    assert np.count_nonzero(surface.report["cells"]["by_level"]) >= 5
    for start, end in ((0.01, 0.22), (0.99, 0.7)), ((0.13, 0.01), (0.15, 0.99)):
        jumps = []
        for count in 20_000, 200_000:
            x, y = np.linspace(start, end, count).T
            jumps.append(
                [abs(np.diff(surface(x, y, order))).max() for order in [(0, 0), (1, 0), (0, 2)]]
            )
        # A jump would stay the same size as the steps shrink.
        assert (np.divide(*jumps) > 7).all()


def test_grids_and_points_agree(surface):
    grid = surface.grid(shape=(90, 70), variables=("z", "dz_dy", "uncertainty"), chunks=32)
    x, y = np.meshgrid(grid.x, grid.y)
    np.testing.assert_allclose(grid.z, surface(x, y), atol=1e-12)
    np.testing.assert_allclose(grid.dz_dy, surface(x, y, (0, 1)), atol=1e-9)
    np.testing.assert_allclose(grid.uncertainty, surface.uncertainty(x, y), atol=1e-12)


@pytest.mark.parametrize(
    "layout", ["blocks", "order", "scratch", "settings", "saved", "no uncertainty"]
)
def test_the_result_follows_the_points_alone(surface, layout, tmp_path):
    points, options = uneven(), {"uncertainty": True, "continuity": 2}
    if layout == "saved":
        surface.save(tmp_path / "model.zarr")
        again = dsplines.open(tmp_path / "model.zarr")
    else:
        changes = {"blocks": {"block_cells": 10}, "settings": surface.report["settings"]}
        changes["no uncertainty"] = {"uncertainty": False, "method": "adaptive"}
        with dask.config.set({"dsplines.small_job": 0} if layout == "scratch" else {}):
            order = slice(None, None, -1 if layout == "order" else 1)
            again = dsplines.fit(points[:, order], **options | changes.get(layout, {}))
    np.testing.assert_array_equal(again(*PLACES), surface(*PLACES))
    if layout != "no uncertainty":
        np.testing.assert_array_equal(again.uncertainty(*PLACES), surface.uncertainty(*PLACES))


def test_a_slightly_wider_region_changes_nothing_among_the_data(surface):
    wider = dsplines.fit(uneven(), method="adaptive", region=(-0.013, 1.02, -0.02, 1.007))
    np.testing.assert_allclose(wider(*PLACES), surface(*PLACES), atol=1e-9)


def test_error_bars_hold_and_grow_in_voids_and_on_rough_ground(surface):
    assert surface.uncertainty(0.6, 0.6) > 1.5 * np.median(surface.uncertainty(*uneven()[:2]))
    random = np.random.default_rng(2)
    x, y = random.random((2, 6000))
    z = x * y + random.normal(0, np.where(x < 0.5, 0.01, 0.1))
    fitted = dsplines.fit((x[:4000], y[:4000], z[:4000]), uncertainty=True, region=(0, 1, 0, 1))
    x, y, z = x[4000:], y[4000:], z[4000:]
    deviation = fitted.uncertainty(x, y)
    assert 0.89 < np.mean(abs(fitted(x, y) - z) < 1.96 * deviation) < 0.985
    assert np.median(deviation[x > 0.6]) > 6 * np.median(deviation[x < 0.4])


def test_a_cluster_keeps_its_detail_and_the_rest_does_not_pay():
    x, y = np.random.default_rng(0).random((2, 25_000))
    x[:20_000], y[:20_000] = 0.3 + x[:20_000] / 100, 0.6 + y[:20_000] / 100
    inside = (abs(x - 0.305) < 0.005) & (abs(y - 0.605) < 0.005)
    fitted = dsplines.fit((x, y, x + 0.1 * inside * np.sin(1200 * np.pi * x)))
    u, v = np.array([[0.301], [0.601]]) + PLACES * 0.008
    assert rms(fitted(u, v) - u - 0.1 * np.sin(1200 * np.pi * u)) < 0.002
    assert fitted.report["cells"]["fitted"] < 25_000
    assert fitted.grid().z.size < 200_000


@pytest.mark.parametrize("degrees", [0, 33, 90])
def test_a_channel_stays_open_between_sections_at_any_angle(degrees):
    def bed(along, across):
        return 20 - along / 1000 - 5 * np.exp(-(((across - 30) / 12) ** 2))

    along, across = (
        axis.ravel() for axis in np.meshgrid(np.arange(0.0, 1501, 150), np.arange(61.0))
    )
    z = bed(along, across) + np.random.default_rng(0).normal(0, 0.03, len(along))
    fitted, between = dsplines.fit((*turned(along, across, degrees), z)), np.arange(5.0, 1500, 10)
    assert abs(fitted(*turned(between, 30, degrees)) - bed(between, 30)).max() < 0.3
    again = dsplines.fit((*turned(along, across, degrees), z), **fitted.report["settings"])
    assert again(*turned(700, 20, degrees)) == fitted(*turned(700, 20, degrees))


@pytest.mark.parametrize("casts", [True, False])
def test_axes_in_unlike_units(casts):
    def temperature(x, depth):
        return 10 + 8 * np.tanh((12 + 4 * np.sin(x / 8e5) - depth) / 5)

    random = np.random.default_rng(0)
    x, depth = random.random((2, 1500)) * [[3e6], [30]]
    x = (x / 1e5).round() * 1e5 if casts else x
    fitted = dsplines.fit((x, depth, temperature(x, depth) + random.normal(0, 0.02, 1500)))
    x, depth = PLACES * [[3e6], [30]]
    assert rms(fitted(x, depth) - temperature(x, depth)) < 0.05


@pytest.mark.parametrize("degrees", [0, 25])
def test_dense_lines_are_bridged(degrees):
    def field(x, y):
        return 500 + 100 * np.sin(x / 1500) * np.cos(y / 900)

    x, y = (
        axis.ravel() for axis in np.meshgrid(np.arange(0.0, 4501, 750), np.arange(0.0, 3001, 4))
    )
    fitted = dsplines.fit(
        (*turned(x, y, degrees), field(x, y) + np.random.default_rng(0).normal(0, 0.2, len(x)))
    )
    x, y = PLACES * [[4500], [3000]]
    assert rms(fitted(*turned(x, y, degrees)) - field(x, y)) < 0.4


def test_slopes_from_contours_are_smooth():
    axis = np.arange(0.0, 801, 3)
    x, y = np.meshgrid(axis, axis)
    tracer = contourpy.contour_generator(
        axis, axis, 30 * np.sin(x / 110 + 1) * np.cos(y / 150) + 0.03 * x
    )
    fitted = dsplines.fit(
        np.concatenate(
            [
                np.c_[line, np.full(len(line), z)]
                for z in range(-30, 60, 5)
                for line in tracer.lines(z)
            ]
        )
    )
    x, y = 60 + PLACES * 680
    error = fitted(x, y, (1, 0)) - 30 / 110 * np.cos(x / 110 + 1) * np.cos(y / 150) - 0.03
    assert rms(error) < 0.004


def test_a_lake_does_not_sag_and_a_quarry_wall_does_not_ring():
    random = np.random.default_rng(0)
    x, y = random.uniform(-150, 150, (2, 20_000))
    radius = np.hypot(x, y)
    land = radius > 70
    lake = dsplines.fit(
        (x[land], y[land], (0.25 * (radius - 70) + random.normal(0, 0.05, len(x)))[land])
    )
    assert abs(lake(x[~land], y[~land])).max() < 1.5
    quarry = dsplines.fit((x, y, 30.0 * land)).grid(0.5).z.values
    assert quarry.min() > -3 and quarry.max() < 33


@pytest.mark.parametrize("radius", [20, 40, 60])
def test_a_reservoir_does_not_sag_towards_the_lower_ground_beyond_its_banks(radius):
    random = np.random.default_rng(radius)
    x, y = random.uniform(-150, 150, (2, 90_000))
    inland = np.hypot(x, y) - radius
    z = np.interp(inland, (0, 25, 40, 70), (0, 10, 10, -8)) + random.normal(0, 0.05, len(x))
    land = inland > 0
    surface = dsplines.fit((x[land], y[land], z[land]), method="adaptive")
    assert abs(surface(x[~land], y[~land])).max() < 1.5


def test_a_pond_in_a_large_survey_is_kriged_and_little_else():
    random = np.random.default_rng(0)
    x, y = random.uniform(-450, 450, (2, 810_000))
    inland = np.hypot(x - 100, y + 200) - 15
    z = np.sqrt(inland.clip(0) ** 2 + 4).clip(0, 25) * 0.6 - 1.2 + random.normal(0, 0.05, len(x))
    land = inland > 0
    surface = dsplines.fit((x[land], y[land], z[land]))
    assert surface.report["settings"]["method"]["quick"]
    assert 0 < surface.report["cells"]["fitted"] < np.prod(surface.cells) / 5
    assert abs(surface(x[~land], y[~land])).max() < 1.5


def test_two_stations_that_disagree_draw_no_spike():
    x, y = np.random.default_rng(0).random((2, 40))
    z = x + y
    for apart in 1e-7, 1e-4, 3e-3:
        grid = (
            dsplines.fit((np.r_[x, x[0] + apart], np.r_[y, y[0]], np.r_[z, z[0] + 0.5]))
            .grid(0.005)
            .z
        )
        assert abs(grid - grid.x - grid.y).max() < 0.55


def test_weights_outliers_and_times():
    random = np.random.default_rng(0)
    x, y = random.random((2, 2000))
    poor = np.arange(2000) % 2 == 0
    z = x * y + random.normal(0, np.where(poor, 1, 0.01))
    weighted = dsplines.fit((x, y, z), weights=np.where(poor, 1, 1e4), method="adaptive")
    assert rms(weighted(*PLACES) - PLACES.prod(axis=0)) < 0.01
    spiked = x * y + random.normal(0, 0.01, 2000) + 50 * (np.arange(2000) % 100 == 0)
    robust = dsplines.fit((x, y, spiked), robust=True, uncertainty=True)
    assert robust.report["dropped"]["outlier"] >= 20
    assert abs(robust(*PLACES) - PLACES.prod(axis=0)).max() < 0.05
    table = {"x": x, "y": y, "z": np.where(poor, x, y), "time": poor.astype(int)}
    np.testing.assert_allclose(
        dsplines.fit(table, time="time", method="adaptive")(0.3, 0.6), [0.6, 0.3], atol=1e-4
    )


def test_what_cannot_be_done_is_said():
    x = np.linspace(0, 1, 50)
    with pytest.warns(dsplines.DataWarning, match="one line"):
        plain = dsplines.fit((x, 2 * x, x))
    with pytest.raises(dsplines.InputError, match="uncertainty=True"):
        plain.uncertainty(0.5, 0.5)
    with pytest.raises(dsplines.InputError, match="uncertainty=True"):
        plain.grid(0.1, variables="uncertainty")
    with pytest.raises(dsplines.InputError, match="adaptive"):
        dsplines.fit(uneven(), method="rbf", uncertainty=True)


def test_the_default_beats_the_best_peer_on_real_lidar(shared_data):
    from scipy.interpolate import RBFInterpolator

    data = np.load(shared_data / "holdout/lidar-isprs-samp61.npz")
    x, y, z = (data[name].astype(float) for name in "xyz")
    out = np.random.default_rng(0).random(len(x)) < 0.05
    ours = dsplines.fit((x[~out], y[~out], z[~out]), region=(x.min(), x.max(), y.min(), y.max()))
    peer = RBFInterpolator(np.c_[x, y][~out], z[~out], neighbors=50, smoothing=1e-6)
    assert rms(ours(x[out], y[out]) - z[out]) < 0.97 * rms(peer(np.c_[x, y][out]) - z[out])
