"""`robust=True` takes out gross outliers, and leaves sound data alone."""

from itertools import product

import numpy as np
import pytest

from dsplines import fit
from tests.fit.samples import ALL_METHODS, error, measured, scatter, tracks


def spoiled(points, seed=0):
    """Move 2% of the values by one to ten times their range."""
    (x, y, z), random = points, np.random.default_rng(seed)
    count, z = len(z) // 50, z.copy()
    sizes = random.choice([-1, 1], count) * random.uniform(1, 10, count)
    z[random.choice(len(z), count, replace=False)] += sizes * np.ptp(z)
    return x, y, z


@pytest.mark.parametrize(("method", "noise"), [*product(ALL_METHODS, [0, 0.02]), ("auto", 0)])
def test_outliers_leave_the_error_within_twice_the_clean_one(method, noise):
    points, method = scatter(1000, noise), ALL_METHODS.get(method, method)
    surface = fit(spoiled(points), method=method, robust=True)
    assert error(surface) < max(2 * error(fit(points, method=method)), noise)
    assert 20 <= surface.report["dropped"]["outlier"] < 30


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("survey", ["few", "random", "tracks"])
def test_wherever_the_outliers_fall(survey, seed):
    points = {
        "few": scatter(300, 0.01, seed=seed),
        "random": scatter(1500, 0.01, seed=seed),
        "tracks": measured(*tracks(10, 200), 0.01),
    }[survey]
    surface = fit(spoiled(points, seed), method="rbf", robust=True)
    assert error(surface) < max(2 * error(fit(points, method="rbf")), 0.01)


def test_without_it_the_outliers_show():
    assert error(fit(spoiled(scatter(2000)), method="polynomial")) > 0.1


@pytest.mark.parametrize("noise", [0, 0.05])
def test_clean_data_lose_almost_nothing(noise):
    points = scatter(3000, noise)
    surface = fit(points, method="polynomial", robust=True)
    assert surface.report["points_used"] > 2985
    assert error(surface) < 1.5 * error(fit(points, method="polynomial"))
