"""Crowded cells are condensed, at no cost in accuracy or in independence of the layout."""

import tracemalloc
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest

from dsplines import Polynomial, fit
from dsplines.blocks import fit_block
from dsplines.stages.plan.blocking import design_blocks
from tests.fit.samples import error, gap, lattice, rms, scatter, take

CONDENSED = Polynomial(condense=True)
CROWD = lattice(30, 0.02, 0.18)


def crowded(truth, noise=0.0):
    random = np.random.default_rng(0)
    x, y = random.random((2, 60_000))
    x[:54_000] /= 5
    y[:54_000] /= 5
    # These lie on the far edges, and just beyond the region.
    x[-600:], y[-600:] = np.repeat([1.0, 1.01], 300), random.uniform(0.5, 0.51, 600)
    return x, y, truth(x, y) + random.normal(0, noise, len(x))


@pytest.mark.parametrize("continuity", [1, 2])
def test_polynomials_are_reproduced(continuity):
    def truth(x, y):
        return 1 + x * y**2 - 2 * x**3 + (continuity == 2) * x**2 * y**3

    surface = fit(crowded(truth), method=CONDENSED, cells=40, continuity=continuity)
    assert gap(surface, truth, CROWD) < 1e-9


def test_noise_is_averaged_over_all_the_points():
    points, options = crowded(np.multiply, 1.0), {"cells": 40}
    condensed = error(fit(points, method=CONDENSED, **options), np.multiply, CROWD)
    whole = fit(points, method=Polynomial(condense=False), **options)
    assert condensed != error(whole, np.multiply, CROWD) > condensed / 1.15
    assert rms(whole(*CROWD)) < 0.1


@pytest.mark.parametrize("weighted", [False, True])
def test_condensing_before_the_halos_changes_no_bit(weighted, monkeypatch, tmp_path):
    points = crowded(np.multiply, 0.1)
    options = {"method": CONDENSED, "cells": 40, "region": (0, 1, 0, 1)}
    options |= {"weights": 1 + points[0] % 0.01 * 100} if weighted else {}
    with dask.config.set({"dsplines.small_job": 0}):
        first = fit(points, block_cells=9, scratch=tmp_path, **options)
    monkeypatch.setattr(
        "dsplines.stages.fit_points.design_blocks",
        lambda *given, **named: replace(design_blocks(*given, **named), condense_first=False),
    )
    second = fit(points, **options)
    assert "condense" in first.report["timings"].keys() - second.report["timings"].keys()
    assert gap(first, second, lattice(150, 0, 1)) == 0


@pytest.mark.parametrize("hole", [0, 0.2])
def test_a_glance_at_dense_blocks_finds_the_same_voids(hole, monkeypatch):
    x, y, z = scatter(100_000)
    points = take((x, y, z), np.hypot(x - 0.7, y - 0.1) > hole)
    options = {"method": "polynomial", "cells": 48, "block_cells": 16}
    expected = fit(points, **options)
    monkeypatch.setattr("dsplines.runtime.workspace._MOST_TASK_POINTS", 10_000)
    settled, infer = [], fit_block.inspection_of_all
    monkeypatch.setattr(
        fit_block, "inspection_of_all", lambda *given: settled.append(infer(*given)) or settled[-1]
    )
    with dask.config.set({"dsplines.small_job": 0}):
        assert gap(fit(points, **options), expected) == 0
    assert any(settled) and all(settled) == (not hole)


@pytest.mark.parametrize(
    "options",
    [{"method": "polynomial", "cells": 512}, {"uncertainty": True, "cells": 64, "block_cells": 16}],
)
def test_memory_does_not_grow_with_the_points(options, tmp_path, monkeypatch):
    monkeypatch.setattr("dsplines.runtime.workspace._MOST_TASK_POINTS", 30_000)
    random = np.random.default_rng(0)
    paths = [tmp_path / f"{number}.parquet" for number in range(48)]
    for path in paths:
        x, y = random.random((2, 25_000))
        pd.DataFrame({"x": x, "y": y, "z": x * y}).to_parquet(path)

    def peak(files):
        tracemalloc.start()
        try:
            fit(paths[:files], store=tmp_path / f"{files}.zarr", **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    with dask.config.set({"dsplines.small_job": 0, "scheduler": "synchronous"}):
        fit(paths[:11], **options)  # Compiling takes memory too.
        # The further points alone would take 22 MB.
        assert peak(48) < peak(12) + 7e6
