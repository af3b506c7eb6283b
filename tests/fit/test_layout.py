"""How the work is divided changes the surface by less than 1e-9 of the range of z."""

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from dsplines import fit
from tests.fit.samples import (
    ADAPTIVE,
    ALL_METHODS,
    METHODS,
    METHODS_AND_SPLINES,
    PROBES,
    SPLINES,
    franke,
    gap,
    lattice,
    measured,
    random_polynomial,
    scatter,
    shuffled,
    take,
    tracks,
    with_void,
)

SAME = 1e-9
#: The void is 30 cells wide, which is several blocks of 7.
HOLED, MESH = with_void(scatter(2500, noise=0.02), 0.35), {"cells": (43, 41)}
TIED = {
    "lattice": with_void(measured(*lattice(31), 0.02), 0.2),
    "tracks": measured(*tracks(5, 300), 0.02),
    "repeats": measured(*np.tile(scatter(200)[:2], 6), 0.02),
}


@pytest.mark.parametrize(("method", "spline"), METHODS_AND_SPLINES)
def test_blocks_and_row_order_around_a_wide_void(method, spline):
    options = {"method": ALL_METHODS[method]} | MESH | SPLINES[spline]
    whole = fit(HOLED, **options)
    divided = fit(shuffled(HOLED), block_cells=7, **options)
    assert whole.report["levels"] > 2
    assert gap(whole, divided) < SAME
    assert whole.report["cells"] == divided.report["cells"]


@pytest.mark.parametrize("survey", TIED)
@pytest.mark.parametrize("method", ALL_METHODS)
def test_ties_are_not_broken_by_row_order_or_block(method, survey):
    options = {"method": ALL_METHODS[method], "cells": 15}
    if method in METHODS:
        options |= {"min_points": 30, "max_points": 24}
    whole = fit(TIED[survey], **options)
    assert gap(whole, fit(shuffled(TIED[survey]), block_cells=4, **options)) < SAME


@pytest.mark.parametrize("seed", range(30))
def test_any_options_in_any_blocks(seed):
    random = np.random.default_rng(seed)
    points = with_void(scatter(random.integers(20, 900), 0.05, seed=seed), random.uniform(0, 0.5))
    weights = random.uniform(0.1, 3, len(points[0])) if seed % 2 else None
    options = SPLINES[random.choice(list(SPLINES))] | {
        "method": METHODS[random.choice(list(METHODS))],
        "cells": tuple(random.integers(1, 30, 2)),
        "averaged": random.random() < 0.5,
        "robust": random.random() < 0.3,
        "min_points": random.choice([None, 3, 20, 50]),
        "max_points": random.choice([None, 10, 60]),
        "region": (0.1, 0.9, -0.3, 0.8) if random.random() < 0.4 else (0, 1, 0, 1),
    }
    whole = fit(points, weights=weights, **options)
    backwards = take(points, slice(None, None, -1))
    weights = weights if weights is None else weights[::-1]
    divided = fit(backwards, weights=weights, block_cells=random.integers(3, 12), **options)
    assert gap(whole, divided, lattice(40, 0.1, 0.8)) < SAME


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", ADAPTIVE)
def test_any_adaptive_options_in_any_blocks(method, seed):
    random = np.random.default_rng(seed)
    points = with_void(scatter(random.integers(20, 3000), 0.05, seed=seed), random.uniform(0, 0.5))
    weights = random.uniform(0.1, 3, len(points[0])) if seed % 2 else None
    options = {
        "method": ADAPTIVE[method],
        "cells": tuple(random.integers(1, 30, 2)),
        "robust": random.random() < 0.3,
        "region": (0.1, 0.9, -0.3, 0.8) if random.random() < 0.4 else (0, 1, 0, 1),
        "uncertainty": True,
    }
    whole = fit(points, weights=weights, **options)
    backwards = take(points, slice(None, None, -1))
    weights = weights if weights is None else weights[::-1]
    divided = fit(backwards, weights=weights, block_cells=random.integers(3, 12), **options)
    assert gap(whole, divided, lattice(40, 0.1, 0.8)) < SAME
    assert gap(whole.uncertainty, divided.uncertainty, lattice(40, 0.1, 0.8)) < SAME


def test_blocks_of_one_cell():
    points, options = scatter(300, 0.05), {"method": "rbf", "cells": (7, 6), "averaged": False}
    assert gap(fit(points, **options), fit(points, block_cells=1, **options)) < SAME


@pytest.mark.parametrize("method", ["polynomial", *ADAPTIVE])
def test_cells_too_full_to_keep_every_point(method):
    points, options = scatter(30_000, 0.05), {"method": ALL_METHODS[method], "cells": 3}
    assert gap(fit(points, **options), fit(shuffled(points), block_cells=1, **options)) < SAME


@pytest.mark.parametrize("method", ["polynomial", "rbf", *ADAPTIVE])
def test_default_cells_follow_neither_row_order_nor_chunks(method):
    # More points than the sample that measures the density holds.
    points, method = with_void(scatter(25_000, 0.02)), ALL_METHODS[method]
    chunked = tuple(dask.array.from_array(column, 4000) for column in shuffled(points))
    assert gap(fit(points, method=method), fit(chunked, method=method, block_cells=50)) < SAME


@pytest.fixture(scope="module", params=["rbf", *ADAPTIVE])
def settings(request):
    return {"method": ALL_METHODS[request.param]} | MESH


@pytest.fixture(scope="module")
def expected(settings):
    return fit(HOLED, **settings)


@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize("small_job", [None, 0])
def test_file_split(expected, settings, tmp_path, count, small_job):
    table = pd.DataFrame(dict(zip("xyz", HOLED, strict=True))).sort_values("x")
    for number, rows in enumerate(np.array_split(np.arange(len(table)), count)):
        table.iloc[rows].to_parquet(tmp_path / f"{number}.parquet", index=False)
    with dask.config.set({"dsplines.small_job": small_job}):
        surface = fit(str(tmp_path / "*.parquet"), block_cells=15, **settings)
    assert gap(expected, surface) < SAME


@pytest.mark.parametrize(
    "config", [{"scheduler": "synchronous"}, {"num_workers": 1}, {"num_workers": 5}], ids=str
)
def test_local_schedulers(expected, settings, config):
    with dask.config.set(config):
        assert gap(expected, fit(HOLED, block_cells=7, **settings)) < SAME


@pytest.mark.parametrize("workers", [1, 3])
def test_clusters(expected, settings, workers):
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster),
    ):
        for small_job in None, 0:
            with dask.config.set({"dsplines.small_job": small_job}):
                assert gap(expected, fit(HOLED, block_cells=15, **settings)) < SAME


@pytest.mark.parametrize(("method", "spline"), [*METHODS_AND_SPLINES, ("auto", "C1")])
def test_utm_offsets_cost_no_accuracy(method, spline):
    # Sites on binary fractions of a metre move exactly, so any change is the fit's own.
    x, y = (np.round(axis * 2**20) / 2**20 for axis in scatter(700)[:2])
    at = lattice(65)
    options = {"method": ALL_METHODS.get(method, method)} | SPLINES[spline]
    near = fit((128 * x, 128 * y, franke(x, y)), **options)
    far = fit((128 * x + 500_000, 128 * y + 9_000_000, franke(x, y)), **options)
    moved = far(128 * at[0] + 500_000, 128 * at[1] + 9_000_000)
    assert np.abs(moved - near(128 * at[0], 128 * at[1])).max() < SAME


def test_cubics_stay_exact_on_a_high_plateau_in_utm():
    cubic = random_polynomial(3)

    def truth(x, y):
        return 4000 + cubic((x - 500_000) / 100, (y - 9_000_000) / 100)

    x, y, _ = scatter(4000)
    surface = fit(measured(100 * x + 500_000, 100 * y + 9_000_000, 0, truth), method="polynomial")
    assert gap(surface, truth, (100 * PROBES[0] + 500_000, 100 * PROBES[1] + 9_000_000)) < 1e-10
