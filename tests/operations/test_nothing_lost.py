"""Full disks, side files, what users add to grids, and outputs that have lost a part."""

import contextlib
import resource
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import dsplines
from dsplines import DataWarning, InputError
from dsplines.cli import main
from dsplines.storage.location import Location
from dsplines.vectors import contour_file

pytestmark = pytest.mark.filterwarnings(
    "error::dsplines.DataWarning", "ignore::zarr.errors.ZarrUserWarning"
)


def deliver(number, west=0, day=1):
    x, y = np.random.default_rng(number).uniform(0, 100, (2, 200))
    table = {"x": x + west, "y": y, "z": np.sin(x / 20) + y / 30, "date": f"2024-01-0{day}"}
    pd.DataFrame(table).to_csv(f"tiles/{number}.csv", index=False)


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tiles").mkdir()
    deliver(0)
    return {
        "inputs": ["tiles/*"],
        "fit": {"store": "model.zarr", "time": "date", "crs": "EPSG:32633"},
        "grids": [{"output": "grid.zarr", "spacing": 10}],
    }


@pytest.fixture
def model(job):
    dsplines.fit("tiles", columns=["x", "y", "z"], crs="EPSG:32633", store="model.zarr")


@contextlib.contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


LINES = ["dxf", "geojson", "geojsonl", "shp", "gpkg", "fgb", "parquet", "gml", "tab"]
OUTPUTS = {
    **dict.fromkeys(LINES, "contour model.zarr --interval 0.2 --spacing 2"),
    **dict.fromkeys(("tif", "nc", "zarr"), "grid model.zarr --spacing 0.3"),
    **dict.fromkeys(("csv", "xlsx"), "sample model.zarr tiles/0.csv"),
}


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("ending", OUTPUTS)
def test_a_full_disk_leaves_the_earlier_output(model, cli, snapshot, ending):
    line = f"{OUTPUTS[ending]} -o out/it.{ending} --overwrite"
    cli(line)
    before = snapshot("out")
    largest = max(len(content) for content, _ in before.values())
    # A workbook's size varies by a few bytes with the time that it holds.
    for size in largest - (30 if ending == "xlsx" else 1), largest - 200, largest // 2:
        with files_limited_to(size):
            result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 1 and "full" in result.output, result.output
        assert {path: each for path, each in snapshot("out").items() if path in before} == before


@pytest.mark.parametrize("ending", ["shp", "gpkg", "geojson", "dxf"])
def test_every_line_is_written_in_batches(model, cli, monkeypatch, ending):
    monkeypatch.setattr(contour_file, "_BATCH_VERTICES", 100)
    monkeypatch.setattr(contour_file, "_CHECKED_LINES", 4)
    cli(f"{OUTPUTS[ending]} -o it.{ending}")
    expected = dsplines.open("model.zarr").contours(interval=0.2, spacing=2)
    found = geopandas.read_file(f"it.{ending}")
    np.testing.assert_allclose(sorted(found.length), sorted(expected.length))


@pytest.mark.parametrize("ending", ["csv", "xlsx", "gpx"])
def test_a_format_that_cannot_hold_contours_is_refused(job, cli, ending):
    assert ".gpkg" in cli(f"contour tiles --interval 1 -o it.{ending}", status=2).stderr


def test_side_files_go_with_the_file_that_they_describe(model, cli):
    cli("contour model.zarr --interval 1 -o it.shp")
    stale, others = ["it.qix", "it.SBN", "it.prj"], ["it.qml", "it.2.qix", "it.gpkg-wal"]
    for name in *stale[:2], *others:
        Path(name).touch()
    cli("contour tiles --columns x,y,z --interval 1 -o it.shp --overwrite")
    assert [name for name in stale + others if Path(name).exists()] == others
    cli("contour model.zarr --interval 1 -o it.gpkg")
    assert not Path("it.gpkg-wal").exists()


def add_to(path):
    grid = xr.open_zarr(path).load()
    added = grid.assign(
        mine=grid.z * 2, flag=grid.z.isel(date=0, drop=True) > 1, note=("word", [1, 2])
    )
    added.attrs["title"] = "Mine"
    zarr.open_array(f"{path}/z", mode="r+").attrs["units"] = "m"
    added.to_zarr(path, mode="a")
    return added


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("change", [{"day": 2}, {"west": -100, "day": 1}])
def test_an_update_keeps_what_the_user_added(job, folder, zarr_format, change):
    deliver(0, day=2)
    path = (folder / "grid.zarr").url
    job["grids"] = [{"output": path, "spacing": 10, "zarr_format": zarr_format, "chunks": 4}]
    dsplines.run(job)
    added = add_to(path)
    assert dsplines.run(job)["status"] == "up to date"
    for number in 1, 2:
        deliver(number, **change)
        dsplines.run(job)
    grid = xr.open_zarr(path).load()
    assert (grid.attrs["title"], grid.z.attrs["units"]) == ("Mine", "m")
    for name in "mine", "flag", "note":
        np.testing.assert_array_equal(grid[name], added[name].reindex_like(grid).astype(float))
    np.testing.assert_array_equal(grid.z, dsplines.open("model.zarr").grid(spacing=10).z)


def test_what_no_longer_fits_is_set_aside(job):
    dsplines.run(job)
    added = add_to("grid.zarr")
    zarr.open_group("grid.zarr").create_group("notes", attributes={"by": "me"})
    job["grids"][0]["spacing"] = 7
    with pytest.warns(DataWarning, match="earlier1"):
        dsplines.run(job)
    dsplines.run(job, force=True)
    xr.testing.assert_equal(xr.open_zarr("grid.zarr", group="earlier1").mine, added.mine)
    assert zarr.open_group("grid.zarr")["notes"].attrs["by"] == "me"


def test_our_own_earlier_variables_are_not_kept(job):
    job["grids"][0]["variables"] = ["z", "slope"]
    dsplines.run(job)
    job["grids"][0]["variables"] = ["z"]
    dsplines.run(job)
    assert list(xr.open_zarr("grid.zarr")) == ["z"]


@pytest.mark.parametrize("output", ["grid.nc", "grid.zarr"])
def test_additions_that_cannot_be_kept_stop_the_job_first(job, snapshot, output):
    job["grids"][0]["output"] = output
    dsplines.run(job)
    if output == "grid.nc":
        xr.Dataset({"mine": ("word", [1, 2])}).to_netcdf(output, mode="a")
    else:
        add_to(output)
        job["grids"][0]["zarr_format"] = 3
    deliver(1)
    before = snapshot(".")
    with pytest.raises(InputError, match="mine"):
        dsplines.run(job)
    assert snapshot(".") == before
    with pytest.warns(DataWarning, match="removes.*mine"):
        dsplines.run(job | {"overwrite": True})


def damage(file, how):
    file.remove() if how == "missing" else file.write_bytes(file.read_bytes()[:-9])


@pytest.mark.parametrize("how", ["missing", "cut off"])
def test_a_store_that_has_lost_a_part_is_fitted_afresh(job, folder, how):
    store = folder / "model.zarr"
    job["fit"]["store"] = store.url
    dsplines.run(job)
    names = (store / "blocks").names()
    packs = sorted(names, key=lambda name: len((store / "blocks" / name).read_bytes()))
    for name in packs[0], packs[-1]:
        whole = (store / "blocks" / name).read_bytes()
        damage(store / "blocks" / name, how)
        with pytest.warns(DataWarning, match=how):
            assert dsplines.run(job)["update"]["blocks_kept"] == 0
        assert (store / "blocks" / name).read_bytes() == whole
    assert dsplines.run(job)["status"] == "up to date"


@pytest.mark.parametrize(
    ("part", "how"),
    [
        ("grid.zarr/z/0.0.0", "missing"),
        ("grid.zarr/z/0.0.0", "cut off"),
        ("grid.zarr/z", "missing"),
        ("grid.zarr/x/0", "cut off"),
        ("grid.tif", "cut off"),
    ],
)
def test_a_grid_that_has_lost_a_part_is_written_again(job, part, how):
    job["grids"][0]["output"] = part.partition("/")[0]
    dsplines.run(job)
    damage(Location(part), how)
    with pytest.warns(DataWarning, match=how):
        assert dsplines.run(job)["grids"][0]["status"] == "written"
    assert dsplines.run(job)["status"] == "up to date"
