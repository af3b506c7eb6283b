"""Weights multiply squared residuals, for every method."""

import numpy as np
import pandas as pd
import pytest

from dsplines import Polynomial, fit
from tests.fit.samples import ALL_METHODS, METHODS, error, gap, joined, scatter, take

EVERY = pytest.mark.parametrize(
    "method", [*ALL_METHODS.values(), "auto"], ids=[*ALL_METHODS, "auto"]
)


@EVERY
def test_poor_points_with_small_weights_do_little_harm(method):
    good, poor = scatter(300, 0.002), scatter(300, 0.2, seed=1)
    points, weights = joined(good, poor), np.repeat([0.002**-2, 0.2**-2], 300)
    weighted = error(fit(points, weights=weights, method=method))
    assert weighted < error(fit(points, method=method)) / 3
    if method != METHODS["rbf"]:  # Plain interpolation smooths too little to ignore a point.
        # Poor points take places in the adaptive fit's domains, which are of a fixed size.
        assert weighted < (2 if method in METHODS.values() else 2.5) * error(
            fit(good, method=method)
        )


@EVERY
def test_only_ratios_matter(method):
    points, weights = scatter(200, 0.03), np.random.default_rng(1).uniform(0.1, 5, 200)
    first, second = (fit(points, weights=weights * unit, method=method) for unit in (1e-9, 1e9))
    assert gap(first, second) < 1e-9


@EVERY
def test_two_values_at_each_site_give_their_weighted_mean(method):
    x, y, z = scatter(400, truth=lambda x, y: x - y)
    points = joined((x, y, z), (x, y, z + 1))
    surface = fit(points, weights=np.repeat([3.0, 1.0], 400), method=method)
    assert error(surface, lambda x, y: x - y + 0.25) < 0.02


def test_a_weight_of_two_is_a_point_given_twice():
    points, twice = scatter(2000, 0.1), np.arange(2000) % 3 == 0
    options = {"method": Polynomial(min_singular_value=0), "cells": 6, "min_points": 1}
    weighted = fit(points, weights=1.0 + twice, **options)
    assert gap(weighted, fit(joined(points, take(points, twice)), **options)) < 1e-10


def test_points_of_no_weight_are_dropped_and_counted():
    x, y, z = scatter(500, 0.01)
    used = np.arange(500) < 400
    table = pd.DataFrame({"x": x, "y": y, "z": np.where(used, z, 1e6), "trust": 1.0 * used})
    surface = fit(table, weights="trust", method="rbf")
    assert sum(surface.report["dropped"].values()) == 100
    assert gap(surface, fit(take((x, y, z), used), weights=np.ones(400), method="rbf")) < 1e-9
