"""An update equals a fresh fit, in its messages and its counts too."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import dsplines


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")


def tile(number, random):
    x, y = random.uniform(0, 100, (2, 500)) + np.array([[100 * (number % 5)], [0]])
    z = 50 + np.sin(x / 20) * np.cos(y / 30) + random.normal(0, 0.05, len(x))
    return pd.DataFrame({"x": x, "y": y, "z": z + 30 * (random.random(len(x)) < 0.01)})


FAULTS = [
    lambda table: table,
    lambda table: table.rename(columns={"z": "depth"}),
    lambda table: table.assign(z=table.z.mask(table.index < 4, -9999)),
    lambda table: table.assign(z=table.z.mask(table.index < 9)),
    lambda table: table.assign(y=table.y.mask(table.index == 3, 40_000)),
    lambda table: table[:0],
]


def outcome(call):
    """What a call says: its refusal, or its report's counts and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            report = call()
        except dsplines.InputError as error:
            return str(error).split(" (On the command line")[0], None
    given = {str(each.message).split(" (On the command line")[0] for each in caught}
    assert given <= set(report["warnings"])
    said = {key: report.get(key) for key in ("points_read", "points_used", "dropped", "strays")}
    return said | {"warnings": sorted(report["warnings"])}, report["settings"]


@pytest.mark.parametrize("seed", range(6))
def test_any_deliveries_are_met_as_a_fresh_fit_meets_them(seed):
    import geopandas

    random, lake = np.random.default_rng(seed), shapely.box(80, 30, 230, 60)
    geopandas.GeoDataFrame(geometry=[lake]).to_parquet("lake.parquet")
    geometry = {"flatten": os.path.abspath("lake.parquet")} if seed % 2 else {}
    options = {"method": "polynomial", "robust": True, "region": (0, 500, 0, 100)} | geometry
    job = {"inputs": ["in"], "fit": {"store": "model.zarr"} | options}
    for number in 1, 2, 3:
        tile(number, random).to_csv(f"in/{number}.csv", index=False)
    _, settings = outcome(lambda: dsplines.run(job)["fit"])
    for step in range(5):
        number = random.integers(0, 6)
        FAULTS[(seed + step) % len(FAULTS)](tile(number, random)).to_csv(
            f"in/{number}.csv", index=False
        )
        before = Path("model.zarr/zarr.json").read_bytes()
        updated, accepted = outcome(lambda: dsplines.run(job)["fit"])
        fresh, _ = outcome(
            lambda: dsplines.fit(os.path.abspath("in"), **settings, **geometry).report
        )
        assert updated == fresh
        if not accepted:
            assert Path("model.zarr/zarr.json").read_bytes() == before
            os.remove(f"in/{number}.csv")


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_the_order_of_dates_is_remembered(form):
    random, days = np.random.default_rng(0), pd.date_range("2024-01-30", periods=6)
    job = {
        "inputs": ["in"],
        "fit": {"store": "model.zarr", "time": "date", "region": (0, 99, 0, 99)},
    }
    for number, day in enumerate(days):
        tile(0, random)[:40].assign(date=day.strftime(form)).to_csv(f"in/{number}.csv", index=False)
        if number > 3:
            os.remove(f"in/{number - 4}.csv")
        assert dsplines.run(job)["update"]["files_read"] == 1
    assert list(dsplines.open("model.zarr").grid(50).date.values) == list(days[2:].values)


def test_permissions_are_no_change_but_another_file_of_the_same_time_is():
    table, job = tile(0, np.random.default_rng(0)), {"inputs": ["in"], "fit": {"store": "m.zarr"}}
    table.to_csv("in/a.csv", index=False)
    dsplines.run(job)
    os.chmod("in/a.csv", 0o444)
    assert dsplines.run(job)["status"] == "up to date"
    table.rename(columns={"x": "y", "y": "x"}).to_csv("other.csv", index=False)
    os.utime("other.csv", ns=(0, os.stat("in/a.csv").st_mtime_ns))
    os.replace("other.csv", "in/a.csv")
    assert dsplines.run(job)["status"] == "done"


def test_a_warning_about_geometry_is_in_the_report():
    with pytest.warns(dsplines.DataWarning, match="outside the region") as caught:
        far = shapely.LineString([(500, 0), (500, 50)])
        surface = dsplines.fit(tile(0, np.random.default_rng(0)), barriers=far)
    assert surface.report["warnings"] == [str(each.message) for each in caught]


def test_a_new_tile_s_trees_datum_and_unit_are_checked_against_the_others():
    import laspy
    import pyproj

    def deliver(number, crs, trees=0, metres=1.0):
        header = laspy.LasHeader(point_format=6, version="1.4")
        header.scales, header.offsets = [0.001] * 3, [500_000, 4_500_000, 0]
        header.add_crs(pyproj.CRS(crs))
        x, y, _ = tile(number, np.random.default_rng(number)).to_numpy().T + np.c_[header.offsets]
        cloud = laspy.LasData(header)
        cloud.x, cloud.y, cloud.z = x, y, np.full(len(x), 30 / metres)
        cloud.classification = np.where(np.arange(len(x)) < trees, 5, 2)
        cloud.write(f"in/{number}.las")

    job = {"inputs": ["in"], "fit": {"store": "model.zarr", "method": "polynomial"}}
    deliver(0, "EPSG:26918+5703")
    dsplines.run(job)
    deliver(1, "EPSG:26918+8228", metres=0.3048)
    dsplines.run(job)
    assert dsplines.open("model.zarr")(500_150, 4_500_050) == pytest.approx(30, abs=0.01)
    deliver(2, "EPSG:26918+3855")
    with pytest.raises(dsplines.InputError, match="datum"):
        dsplines.run(job)
    deliver(2, "EPSG:26918+5703", trees=400)
    with pytest.warns(dsplines.DataWarning, match="27% are not ground"):
        dsplines.run(job)
