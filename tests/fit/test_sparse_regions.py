"""Cost follows the data and not their box: corridors and stray points."""

import numpy as np
import pytest

from dsplines import fit
from dsplines.blocks import voids
from tests.fit.samples import ADAPTIVE, error, joined, lattice, measured, scatter


def cost(points, path, **options):
    """The surface, the bytes of its store, and its finest level's fitted cells."""
    surface = fit(points, store=path, **options)
    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    return surface, np.array([size, surface.report["cells"]["fitted"]])


@pytest.mark.parametrize("method", ["polynomial", "rbf", "auto", *ADAPTIVE.values()])
def test_a_corridor_costs_at_most_three_times_a_square(tmp_path, method):
    def ground(x, y):
        # Relief much finer than the corridor's width, so that both surveys hold the same terrain.
        return np.sin(190 * x) * np.cos(170 * y)

    # Both have unit area, and the corridor's box is 100 times that.
    along, across, _ = scatter(100_000)
    corridor = 10 * along + 0.05 * (across - 0.5), 10 * along - 0.05 * (across - 0.5)
    usual, square = cost(measured(along, across, 0.01, ground), tmp_path / "square", method=method)
    surface, costs = cost(measured(*corridor, 0.01, ground), tmp_path / "corridor", method=method)
    if method == ADAPTIVE["quick"]:
        # Swept cells are not counted as fitted, and a square has little else.
        square[1] = np.prod(usual.cells)
    assert (costs <= 3 * square).all(), costs / square
    # Much more of a corridor lies near an edge, where a fit sees one side only.
    assert error(surface, ground, corridor) < 3 * error(usual, ground, (along, across))
    assert np.isfinite(surface(*lattice(100, 0.1, 9.9))).all()


@pytest.mark.parametrize(
    ("method", "count", "stray"),
    [
        ("polynomial", 5000, (5000, 3000)),
        ("rbf", 5000, (0.5, -8000)),
        ("auto", 5000, (5000, 3000)),
        *((method, 5000, (0.5, -8000)) for method in ADAPTIVE.values()),
    ],
)
def test_a_stray_point_spoils_neither_the_fit_nor_its_cost(tmp_path, method, count, stray):
    points, inner = scatter(count, 0.02), lattice(60, 0.02, 0.98)
    clean, usual = cost(points, tmp_path / "clean", method=method)
    with pytest.warns(UserWarning, match="1 stray point lies far"):
        surface, costs = cost(joined(points, np.c_[[*stray, 0.0]]), tmp_path / "all", method=method)
    assert error(surface, at=inner) < 1.5 * error(clean, at=inner)
    # However few cells the survey needs, the stray point has a disc of its own.
    assert (costs <= 3 * usual + (0, np.pi * (voids.FAR + 1) ** 2)).all(), costs / usual
    strays = surface.report["strays"]
    assert strays == {"count": 1, "examples": [list(stray)], "region_without": [0, 1, 0, 1]}
    assert any("stray" in warning for warning in surface.report["warnings"])


@pytest.mark.parametrize("method", ["rbf", *ADAPTIVE.values()])
def test_points_just_outside_the_region_inform_its_edge(method):
    x, y, z = points = scatter(3000)
    options = {"region": (0.3, 0.7, 0.3, 0.7), "method": method, "cells": 20}
    inside, at = np.maximum(abs(x - 0.5), abs(y - 0.5)) <= 0.2, lattice(40, 0.3, 0.7)
    cropped = fit((x[inside], y[inside], z[inside]), **options)
    assert error(fit(points, **options), at=at) < error(cropped, at=at) / 2


@pytest.mark.parametrize("method", ["polynomial", "auto", *ADAPTIVE.values()])
def test_a_region_within_a_void_is_filled_from_the_points_around_it(method):
    x, y, _ = scatter(20_000)
    x, y = x[np.hypot(x - 0.5, y - 0.5) > 0.1], y[np.hypot(x - 0.5, y - 0.5) > 0.1]
    surface = fit((x, y, 2 * x - y), region=(0.45, 0.55, 0.45, 0.55), method=method)
    assert surface(0.5, 0.5) == pytest.approx(0.5, abs=0.01)
