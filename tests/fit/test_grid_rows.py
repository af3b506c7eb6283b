"""Evaluation by rows gives what evaluation point by point gives, on any processor."""

import numba
import numpy as np
import pytest

from dsplines import fit
from dsplines.compiled.lanes import WIDTH, load, pick, store
from tests.fit.samples import derivatives, scatter, with_void


@pytest.fixture(scope="module")
def surface():
    return fit(with_void(scatter(20_000, noise=0.05)), method="polynomial", cells=(90, 70))


@pytest.mark.parametrize("derivative", derivatives(1))
@pytest.mark.parametrize("shape", [(3, 3), (7, 13), (71, 91), (800, 45), (150, 2101)])
@pytest.mark.parametrize("order", [1, -1])
def test_rows_agree_with_points(surface, shape, order, derivative):
    random = np.random.default_rng(0)
    # Uneven axes mix skipped cells with crowded ones, and reach past the region.
    y, x = (np.sort(random.uniform(-0.05, 1.05, length))[::order] for length in shape)
    expected = surface(*np.meshgrid(x, y), derivative)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(surface(x, y[:, None], derivative), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("features", [{}, {"avx2": True}, {"avx2": True, "avx512f": True}])
def test_each_way_to_pick_lanes_picks_them(monkeypatch, features):
    @numba.njit
    def picked(values, places, out):
        for row in range(len(places)):
            store(pick(load(values, 0), load(places, row)), out, row)

    monkeypatch.setattr("dsplines.compiled.lanes.get_host_cpu_features", lambda: features)
    random = np.random.default_rng(0)
    values, places = random.standard_normal(WIDTH), random.integers(WIDTH, size=(100, WIDTH))
    out = np.empty(places.shape)
    picked(values, places.astype(float), out)
    np.testing.assert_array_equal(out, values[places])
