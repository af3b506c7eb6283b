"""Cross-validation and residuals, in memory and out of core."""

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest

from dsplines import InputError, cross_validate, fit
from tests.fit.samples import joined, rms, scatter, shuffled

NOISY = scatter(2000, 0.1)


def test_random_folds_tell_the_error_at_new_points():
    scores = cross_validate(NOISY, method="rbf", folds=10)
    x, y, z = scatter(5000, seed=1)
    z += 0.1 * np.random.default_rng(2).standard_normal(5000)
    surface = fit(NOISY, **scores["settings"])
    errors = z - surface(x, y)
    assert scores["rmse"] == pytest.approx(rms(errors), rel=0.08)
    assert scores["mae"] == pytest.approx(np.abs(errors).mean(), rel=0.08)
    assert scores["rmse"] > 2 * surface.report["residuals"]["rms"]


def test_auto_is_settled_as_fit_settles_it():
    points = scatter(300, 0.1)
    scores = cross_validate(points)
    assert scores["settings"] == fit(points).report["settings"]
    assert 0.09 < scores["rmse"] < 0.13


@pytest.mark.parametrize("scheme", ["random", "blocks"])
def test_every_point_is_judged_once(scheme):
    scores = cross_validate(NOISY, method="polynomial", scheme=scheme, folds=4)
    folds = pd.DataFrame(scores["folds"])
    assert (len(folds), folds.points.sum(), scores["points"]) == (4, 2000, 2000)
    assert folds.points.min() > 150
    assert scores["rmse"] ** 2 == pytest.approx(np.average(folds.rmse**2, weights=folds.points))
    assert scores["bias"] == pytest.approx(np.average(folds.bias, weights=folds.points))


def test_larger_blocks_are_harder():
    schemes = [{}, *({"scheme": "blocks", "block_size": size} for size in (0.08, 0.25))]
    single, small, large = (
        cross_validate(scatter(2000), method="rbf", **scheme)["rmse"] for scheme in schemes
    )
    assert 4 * single < 2 * small < large


def test_repeats_do_not_give_the_answer_away():
    assert cross_validate(joined(NOISY, NOISY), method="rbf")["rmse"] > 0.1


def test_scores_are_weighted():
    points = joined(scatter(1000, 0.01), scatter(1000, 1.0, seed=1))
    scores = cross_validate(points, weights=np.repeat([1e4, 1], 1000), method="polynomial")
    assert 0.014 < scores["rmse"] < 0.03


def test_outliers_are_not_judged_when_robust():
    x, y, z = NOISY
    z = z + 50 * (np.arange(2000) % 100 == 50)
    scores = cross_validate((x, y, z), method="polynomial", robust=True)
    assert 1970 < scores["points"] <= 1980
    assert scores["rmse"] < 0.13


@pytest.mark.parametrize("scheme", ["random", "blocks"])
def test_scores_are_the_same_out_of_core_and_in_any_order(scheme, tmp_path):
    options = {"method": "rbf", "scheme": scheme, "folds": 3}
    expected = cross_validate(NOISY, **options)
    chunked = tuple(dask.array.from_array(column, 700) for column in shuffled(NOISY))
    with dask.config.set({"dsplines.small_job": 0}):
        scores = cross_validate(chunked, scratch=tmp_path, block_cells=24, **options)
    assert scores["folds"] == [pytest.approx(fold, abs=1e-9) for fold in expected["folds"]]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "way_out"),
    [
        ({"folds": 1}, "from 2 to"),
        ({"scheme": "block"}, "Did you mean 'blocks'"),
        ({"block_size": 0.1}, 'scheme="blocks"'),
        ({"scheme": "blocks", "block_size": 1e6}, "holds all the points.*block_size"),
        ({"store": "model.zarr"}, "store"),
    ],
)
def test_impossible_options(options, way_out):
    with pytest.raises(InputError, match=way_out):
        cross_validate(NOISY, method="polynomial", **options)


@pytest.fixture(scope="module")
def surface():
    return fit(NOISY, method="polynomial", region=(0, 0.8, 0, 1), crs=32633)


@pytest.mark.parametrize("form", ["arrays", "dask", "files"])
def test_residuals_are_the_values_less_the_surface(surface, form, tmp_path):
    x, y, z = NOISY
    data = {
        "arrays": NOISY,
        "dask": tuple(dask.array.from_array(column, 700) for column in NOISY),
        "files": str(tmp_path / "*.parquet"),
    }[form]
    expected = pd.DataFrame({"x": x, "y": y, "z": z})
    for start in 0, 1000:
        expected[start : start + 1000].to_parquet(tmp_path / f"{start}.parquet", index=False)
    expected = expected.assign(fitted=surface(x, y), residual=z - surface(x, y))
    residuals = surface.residuals(data)
    assert dask.is_dask_collection(residuals)
    pd.testing.assert_frame_equal(residuals.compute().reset_index(drop=True), expected)
    assert np.array_equal(expected.residual.isna(), x > 0.8)


def test_residuals_read_nothing_until_asked(surface):
    def unreadable(block):
        raise OSError("The points were read.")

    column = dask.array.zeros(10).map_blocks(unreadable, meta=np.empty(0))
    residuals = surface.residuals((column, column, column))
    with pytest.raises(OSError, match="were read"):
        residuals.compute()


def test_residuals_in_another_crs_are_refused(surface):
    with pytest.raises(InputError, match="to_crs"):
        surface.residuals(NOISY, crs=4326)
