"""The report tells what happened, and its settings give the same surface again."""

import json

import numpy as np
import pytest

from dsplines import RBF, Polynomial, fit
from tests.fit.samples import METHODS, SPLINES, error, gap, lattice, rms, scatter, take, with_void


def cell_counts(**options):
    return fit(scatter(2000, 0.01), cells=10, **{"method": "polynomial"} | options).report["cells"]


def test_cells_are_counted_by_degree():
    counts = [cell_counts(method=Polynomial(3, least))["by_degree"] for least in (0, 2.5, 1e6)]
    assert counts[0] == {"3": 100}
    assert len(counts[1]) > 1
    assert sum(counts[1].values()) == 100
    assert counts[2] == {"0": 100}


@pytest.mark.parametrize(
    ("least", "most", "grew", "thinned"),
    [(1, None, 0, 0), (400, None, 100, 0), (1, 20, 0, 100), (400, 20, 100, 100)],
)
def test_cells_that_grew_or_were_thinned_are_counted(least, most, grew, thinned):
    counts = cell_counts(min_points=least, max_points=most)
    assert (counts["fitted"], counts["grew"], counts["thinned"]) == (100, grew, thinned)


@pytest.mark.parametrize("method", METHODS)
def test_max_points_below_min_points_gives_a_coarse_fit(method):
    surface = fit(scatter(3000), method=METHODS[method], cells=15, min_points=100, max_points=25)
    assert surface.report["cells"]["thinned"] == 225
    assert error(surface) < 0.01


@pytest.mark.parametrize("interpolate", [True, False])
def test_a_smaller_separation_keeps_fewer_knots(interpolate):
    methods = [RBF(separation=ratio, interpolate=interpolate) for ratio in (2, 5, 30)]
    surfaces = [fit(scatter(1000), method=method, cells=25) for method in methods]
    coarse, middle, fine = (surface.report["residuals"]["rms"] for surface in surfaces)
    assert coarse > 1.5 * middle > 1.5**2 * fine


def test_residuals_are_those_of_the_surface():
    x, y, z = scatter(1500, 0.05)
    surface = fit((x, y, z), method="polynomial", block_cells=6)
    residuals = z - surface(x, y)
    expected = {"points": 1500, "rms": rms(residuals), "mean": residuals.mean()}
    assert surface.report["residuals"] == pytest.approx(expected | {"max": np.abs(residuals).max()})


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS.values()),
        {"method": "hybrid", "averaged": False} | SPLINES["supersmooth"],
        {},
        {"continuity": 2, "aspect": "auto", "region": (0.1, 0.9, 0, 0.5)},
        {"crs": 4326, "robust": True, "weights": np.linspace(0.1, 2, 400)},
    ],
    ids=lambda options: "-".join(options),
)
def test_settings_passed_back_give_the_same_surface(options):
    points = take(with_void(scatter(600, 0.02), 0.25), slice(400))
    first = fit(points, **options)
    settings = json.loads(json.dumps(first.report, allow_nan=False))["settings"]
    reading = {name: options[name] for name in options.keys() & {"crs", "weights"}}
    again = fit(points, **settings, **reading)
    assert gap(first, again, lattice(40, 0.1, 0.5)) == 0
    assert again.report["settings"] == first.report["settings"]
    assert "choice" not in again.report
