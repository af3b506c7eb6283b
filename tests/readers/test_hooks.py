"""What updates, jobs and covariates need of the readers."""

import os

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsplines
from dsplines import InputError
from dsplines.readers import ReadOptions, fingerprint, list_inputs, open_points
from dsplines.readers.files import listing
from tests.readers.reading import read

TABLE = pd.DataFrame({"x": [1, 2, 3], "y": [4, 6, 5], "elev": [7, None, 9], "t": [0.5, 1, 2]})


def names(paths, **keywords):
    return [entry.location.name for entry in list_inputs(paths, **keywords)[0]]


@pytest.mark.parametrize("form", ["table", "dask", "dataset", "csv", "parquet", "netcdf"])
def test_covariates_come_from_every_input_and_are_never_values(tmp_path, form):
    data = {"table": TABLE, "dask": dd.from_pandas(TABLE, 2), "dataset": TABLE.to_xarray()}
    if form not in data:
        data[form] = tmp_path / "a"
        getattr(data["dataset"] if form == "netcdf" else TABLE, f"to_{form}")(data[form])
    result = read(data[form], covariates={"height": "elev", "north": "y"})
    assert result.points == [[1, 4, 0.5], [3, 5, 2]]
    assert result.covariates.tolist() == [[7, 4], [9, 5]]
    assert result.source.covariates == ("height", "north")
    assert result.dropped == {"no covariate": 1}


def test_an_array_of_covariates_has_a_number_for_each_site():
    arrays = read((TABLE.x, TABLE.y, TABLE.t), covariates={"h": [1, 2, 3]})
    assert arrays.covariates.tolist() == [[1], [2], [3]]
    sites = {name: ("site", TABLE[name]) for name in "xy"}
    network = xr.Dataset({"t": (("time", "site"), np.ones((2, 3)))}, sites)
    assert read(network, covariates={"h": [1, 2, 3]}).covariates.ravel().tolist() == [1, 2, 3] * 2
    with pytest.raises(InputError, match="covariate h"):
        read(network, covariates={"h": [1, 2]})


def test_pieces_by_file_say_which_file(tmp_path):
    for name, text in {"a": "1,2,3\n", "b": "x,y,z\n", "c": "4,5,6\n"}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    entries, _ = list_inputs([tmp_path])
    with pytest.warns(UserWarning, match="no points"):
        source = open_points(entries, by_file=True)
    found = [(piece.file, batch.file, batch.z[0]) for piece in source.pieces for batch in piece]
    assert found == [(0, 0, 3), (2, 2, 6)]
    assert source.fingerprint == fingerprint(entries, ReadOptions())
    assert open_points(entries[1:2], by_file=True).pieces == []


def test_folders_and_globs_give_no_outputs(tmp_path):
    x, y = np.random.default_rng(0).random((2, 50))
    folder = tmp_path / "in"
    (folder / ".work").mkdir(parents=True)
    (folder / "out").mkdir()
    for name in ("a.nc", "old.nc", ".work/b.nc", "out/c.nc"):
        TABLE.to_xarray().to_netcdf(folder / name)
    surface = dsplines.fit((x, y, x), method="polynomial")
    surface.save(folder / "model")
    for name in ("grid.nc", "grid.zarr", "grid.tif"):
        surface.write(folder / name, spacing=0.1)
    os.symlink(folder, tmp_path / "link")
    exclude = [tmp_path / "link/out", tmp_path / "link/old.nc"]
    for path in (folder, f"{folder}/*", f"{folder}/**/*.nc"):
        assert names([path], exclude=exclude) == ["a.nc"]
    assert names([folder / "grid.nc"]) == ["grid.nc"]


def test_stamps_cover_sidecars_and_are_empty_where_they_show_nothing(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("1,2,3\n")
    before = fingerprint(list_inputs([tmp_path])[0], ReadOptions())
    (tmp_path / "a.prj").write_text("EPSG:32632")
    assert fingerprint(list_inputs([f"{tmp_path}/*"])[0], ReadOptions()) not in (before, "")
    assert names([f"{tmp_path}/*"]) == ["a.csv"]
    fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/a.zarr/zarr.json", b"{}")
    monkeypatch.setattr(listing, "change_keys", lambda details: ("ETag",))
    (entry,), _ = list_inputs([f"memory://{tmp_path.name}/a.zarr"])
    assert entry.is_store and entry.stamp == fingerprint([entry], ReadOptions()) == ""
