"""`method="auto"` suits the data, keeps what the user set, and depends on the points alone."""

import dask.array
import numpy as np
import pytest

from dsplines import fit
from tests.fit.samples import (
    error,
    franke,
    gap,
    lattice,
    measured,
    random_polynomial,
    scatter,
    shuffled,
    with_void,
)


@pytest.mark.parametrize(("continuity", "count", "bound"), [(1, 2000, 1e-4), (2, 400, 2e-3)])
def test_exact_smooth_data_come_out_very_accurate(continuity, count, bound):
    points = scatter(count)
    surface = fit(points, continuity=continuity)
    assert error(surface) < bound
    for method in "polynomial", "rbf":
        assert error(surface) < 1.1 * error(fit(points, method=method, continuity=continuity))


def test_a_cubic_is_reproduced():
    truth = random_polynomial(3)
    assert gap(fit(scatter(1500, truth=truth)), truth) < 1e-10


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_noisy_data_are_smoothed(noise):
    surface = fit(scatter(1000, noise))
    assert error(surface) < 0.5 * noise
    assert surface.report["residuals"]["rms"] == pytest.approx(noise, rel=0.15)


def test_pure_noise_is_flattened():
    surface = fit(scatter(600, 1.0, lambda x, y: 0 * x))
    assert error(surface, lambda x, y: 0) < 0.3


@pytest.mark.parametrize(
    "given",
    [
        {"cells": [13, 17], "min_points": 21, "max_points": 37, "averaged": False},
        {"continuity": 2, "supersmooth": True, "region": [0.1, 0.8, 0.2, 1.1], "aspect": 2.0},
        {"max_points": 12, "robust": True},
    ],
    ids=lambda given: "-".join(given),
)
def test_the_user_s_settings_are_kept(given):
    report = fit(scatter(100, 0.02), **given).report
    assert {name: report["settings"][name] for name in given} == given
    assert len(report["choice"]["tried"]) >= 3


def test_a_cell_size_is_kept():
    assert fit(scatter(100, 0.02), cell_size=(0.1, 0.05)).cells == (10, 20)


def test_cells_are_not_much_finer_than_the_output_needs():
    assert max(fit(scatter(1000), resolution=0.1).cells) <= 20


@pytest.mark.parametrize(
    "points",
    [with_void(scatter(400, 0.02)), measured(*lattice(15), 0.02), scatter(40_000, 0.01)],
    ids=["void", "lattice", "more than the windows hold"],
)
def test_the_choice_follows_neither_row_order_nor_blocks(points):
    rows = len(points[0]) // 5
    chunked = tuple(dask.array.from_array(column, rows) for column in shuffled(points))
    whole, divided = fit(points), fit(chunked, block_cells=19)
    assert whole.report["settings"] == divided.report["settings"]
    assert gap(whole, divided) < 1e-9


def test_the_trials_are_bounded_however_large_the_input():
    choice = fit(scatter(300_000, truth=lambda x, y: x * y)).report["choice"]
    assert 500 < choice["points_left_out"] < 10_000


def test_cells_follow_the_density_where_the_points_are():
    x, y, z = scatter(600)
    x[0], y[0], z[0] = -5, -5, 0
    surface = fit((x, y, z))
    assert error(surface, franke, lattice(50, 0.1, 0.9)) < 1e-3


def test_dense_noisy_data_do_not_sag_in_a_lake():
    x, y, noise = np.random.default_rng(0).random((3, 40_000))
    radius = np.hypot(x - 0.5, y - 0.5)
    points = x, y, 20 * np.minimum(radius, 0.3) + 2 * noise
    surface = fit(tuple(column[radius > 0.2] for column in points))
    assert abs(surface(0.5, 0.5) - 5) < 1.5
