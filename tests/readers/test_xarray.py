"""Datasets, NetCDF files, Zarr stores and the accessor."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from dsplines import InputError
from dsplines.readers.opening import Named
from tests.readers.reading import read


@pytest.fixture
def network():
    random = np.random.default_rng(0)
    lon, lat = random.random((2, 40))
    rain = np.arange(3.0)[:, None] + lon + 2 * lat
    rain[1, 7] = np.nan
    return xr.Dataset(
        {
            "rain": (("time", "station"), rain, {"units": "mm", "valid_max": 9, "n": np.int8(1)}),
            "wind": (("station", "time"), -rain.T),
            "elevation": ("station", random.random(40)),
        },
        {
            "lon": ("station", lon, {"units": "degrees_east"}),
            "lat": ("station", lat),
            "time": pd.date_range("2024-01-01", periods=3),
        },
        {"title": "Gauges"},
    )


def check(result):
    """Each value must be in the layer of its variable and time, at its own site."""
    x, y, z = np.transpose(result.points)
    variable, step = np.divmod(result.layer, 3)
    np.testing.assert_allclose(z, (1 - 2 * variable) * (step + x + 2 * y))
    assert len({*zip(x, result.layer, strict=True)}) == len(z) == 238
    assert result.source.layers.names == ("rain", "wind")
    assert result.source.layers.attributes["rain"] == {"units": "mm", "n": 1}
    assert result.source.crs.to_epsg() == 4326


@pytest.mark.parametrize("size", [14, 100, 1000])
@pytest.mark.parametrize("form", ["memory", "dask", "netcdf", "classic", "zarr"])
def test_a_network_in_every_form_and_any_window(network, tmp_path, monkeypatch, form, size):
    monkeypatch.setattr("dsplines.readers.datasets.xarray_points.BATCH_ROWS", size)
    data = tmp_path / "network"
    if form == "zarr":
        network.chunk(station=15, time=2).to_zarr(data, zarr_format=2)
    elif form in ("netcdf", "classic"):
        network.to_netcdf(data, format="NETCDF4" if form == "netcdf" else "NETCDF3_CLASSIC")
    else:
        data = network.chunk(station=15, time=2) if form == "dask" else network
    result = read(data)
    check(result)
    assert max(result.sizes) <= size or form not in ("memory", "dask")


def test_a_long_dataset_and_moving_stations(network):
    long = network[["rain", "wind"]].stack(row=("time", "station")).reset_index("row")
    check(read(long, time="time"))
    indexed = xr.Dataset(long.to_dataframe().set_index("time"))
    indexed.rain.attrs = network.rain.attrs
    check(read(indexed, time="time"))
    moving = network.assign_coords(lon=network.lon.broadcast_like(network.rain))
    check(read(moving, time="time"))


def test_names_are_kept_only_on_request(network):
    plain = read((network.lon, network.lat, network.rain)).source.layers
    assert (plain.names, plain.axes, plain.shape) == (("z",), ("x", "y"), (3,))
    assert plain.attributes["z"]["units"] == "mm"
    named = read(Named(network, ("elevation",))).source.layers
    assert (named.names, named.axes, named.shape) == (("elevation",), ("lon", "lat"), ())
    assert read(Named(network.rain)).source.layers.names == ("rain",)


def test_weights_by_station(network):
    for weights in ("elevation", network.elevation, network.elevation.values):
        result = read(network, columns="lon,lat,wind", weights=weights)
        np.testing.assert_array_equal(result.weights[:40], network.elevation)
    with pytest.raises(InputError, match="weights must match"):
        read(network, weights=np.ones(5))


def test_a_lattice_with_a_grid_mapping():
    mapping = xr.DataArray(0, attrs=pyproj.CRS(32632).to_cf())
    coordinates = {"x": [1, 2], "y": [3, 4], "spatial_ref": mapping}
    lattice = xr.DataArray([[13, 14], [23, 24]], coordinates, ("x", "y"))
    for data in (lattice, (lattice.x, lattice.y, lattice)):
        result = read(data)
        assert sorted(result.points) == [[1, 3, 13], [1, 4, 14], [2, 3, 23], [2, 4, 24]]
        assert result.source.crs.to_epsg() == 32632


def test_netcdf_values_that_were_never_written_are_gaps(tmp_path):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("point", 2)
        for name, values in {"x": [1, 2], "y": [3, 4], "z": [5]}.items():
            file.createVariable(name, "f4", "point")[: len(values)] = values
    assert read(tmp_path / "a.nc").points == [[1, 3, 5]]


def test_a_cut_off_classic_netcdf_file_is_refused(network, tmp_path):
    path = tmp_path / "a.nc"
    network.to_netcdf(path, format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(InputError, match="cut off"):
        read(path)


@pytest.mark.parametrize(
    "imports",
    [
        "import xarray, dsplines",
        "import sys, dsplines; assert 'xarray' not in sys.modules; import xarray",
    ],
)
def test_the_accessor_is_there_whichever_is_imported_first(imports):
    code = f"{imports}; xarray.Dataset().dsplines.grid; xarray.DataArray().dsplines.fit"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)


def test_the_accessor_grids_a_network(network):
    grid = network.dsplines.grid(region=(0.2, 0.8, 0.2, 0.8), shape=(4, 5), method="polynomial")
    assert grid.rain.dims == ("time", "lat", "lon")
    assert grid.rain.chunks is not None
    assert (grid.rain.units, grid.title) == ("mm", "Gauges")
    expected = xr.DataArray([0, 1, 2], dims="time") + 2 * grid.lat + grid.lon
    np.testing.assert_allclose(grid.rain, expected, atol=1e-8)
    np.testing.assert_allclose(grid.wind, -expected, atol=1e-8)
