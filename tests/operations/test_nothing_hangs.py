"""Damaged NetCDF files, a faulty kernel cache and absurd cells get a result or a quick refusal."""

import resource
import zipfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest
import xarray as xr

import dsplines
from dsplines import InputError
from dsplines.compiled.policy import kernel
from dsplines.storage.netcdf_trial import check_netcdf

X, Y = np.random.default_rng(0).uniform(0, 100, (2, 400))
POINTS = X, Y, np.sin(X / 20)


def test_a_netcdf_file_that_would_hang_is_refused(tmp_path, python):
    sound, damaged, archive = (tmp_path / name for name in ("a.nc", "b.nc", "b.zip"))
    columns = dict(zip("xyz", POINTS, strict=True)) | {"name": [f"n{n}" for n in range(400)]}
    xr.Dataset({name: ("obs", each) for name, each in columns.items()}).to_netcdf(sound)
    content = bytearray(sound.read_bytes())
    start = content.find(b"GCOL") + 600  # HDF5's heap of strings starts with this mark.
    content[start : start + 1000] = bytes(1000)
    damaged.write_bytes(content)
    with zipfile.ZipFile(archive, "w") as file:
        file.write(damaged, "b.nc")
    # A failure would hang, so these run in processes of their own.
    commands = ["fit", archive], ["grid", sound, "--like", damaged]
    for command in commands:
        result = python("-m", "dsplines", *command, "-o", tmp_path / "out.zarr", status=2)
        assert "b.nc is damaged" in result.stderr
    check_netcdf(str(sound), sound)
    check_netcdf(b"An ordinary error is the caller's to meet.", "c.nc")
    check_netcdf(sound.read_bytes(), sound)


def fresh_kernel():
    def double(number):
        return 2 * number

    return kernel(double)


def zero_the_middle(content):
    return content[:1500] + bytes(512) + content[2012:]


@pytest.mark.parametrize("ending", ["nbc", "nbi"])
@pytest.mark.parametrize("spoil", [lambda _: b"", lambda each: each[:-20], zero_the_middle])
def test_a_damaged_cache_is_mended(tmp_path, monkeypatch, ending, spoil):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    fresh_kernel()(1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(spoil(file.read_bytes()))
    assert fresh_kernel()(2) == 4
    last = fresh_kernel()
    assert last(3) == 6 and last.stats.cache_hits


def test_a_kernel_runs_if_it_cannot_be_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
    try:
        assert fresh_kernel()(2) == 4
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    double = fresh_kernel()
    folder = Path(double.stats.cache_path)
    folder.rmdir()
    folder.touch()
    assert double(3) == 6


@pytest.mark.parametrize("method", ["auto", "adaptive", "polynomial", "hybrid", "rbf"])
@pytest.mark.parametrize("cells", [{"cell_size": 1e-4}, {"cell_size": 1e-3}, {"cells": 10**6}])
@pytest.mark.parametrize("continuity", [1, 2])
def test_absurdly_small_cells_are_refused(method, cells, continuity):
    fit = partial(dsplines.fit, POINTS, method=method, continuity=continuity)
    with pytest.raises(InputError, match=f"(Raise|Lower) {next(iter(cells))}="):
        fit(**cells)
