"""Rasters mean the same as covariates, as templates and as points, in memory and in files."""

import uuid

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dsplines
from dsplines import DataWarning, InputError
from dsplines.core.crs import is_rotated
from dsplines.core.layers import Layers
from dsplines.evaluate.view import _on_covariate
from dsplines.options.fit_options import FitOptions
from dsplines.options.grid_options import GridOptions
from dsplines.rasters.covariates import RasterCovariate
from dsplines.rasters.read import describe_grid, open_raster, raster_geometry
from dsplines.readers import ReadOptions, open_points
from dsplines.runtime.runner import Runner
from dsplines.stages.plan.planner import find_region
from dsplines.stages.prepare.survey import survey
from dsplines.storage.location import Location
from tests.grids.analytic import Analytic, hill, sensors, write
from tests.readers.reading import read

pytestmark = pytest.mark.filterwarnings("error::dsplines.DataWarning")

UTM = pyproj.CRS(32633)
X, Y = 500_100.0 + 100 * np.arange(4), 4_000_300.0 - 100 * np.arange(3)
STORED = np.arange(12, dtype="i2").reshape(3, 4)
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
QUICK = {"method": "polynomial", "cells": 2}


def raster(values=STORED, attributes=None, x=X, y=Y, units=None, mapping=None):
    axes = {"x": ("x", x, units and {"units": units}), "y": ("y", y, units and {"units": units})}
    band = ("y", "x"), values, {"grid_mapping": "m"} | (attributes or {})
    return xr.Dataset({"v": band, "m": ((), 0, mapping or UTM.to_cf())}, axes)


def rotated():
    data = raster(x=np.arange(4.0), y=np.arange(3.0), units="degrees", mapping=POLE)
    return data.rename(x="rlon", y="rlat")


def latitudes():
    return Analytic([[0.0, 1.0]], (-180, 180, -90, 90), crs=4326)


def at_nodes(source, crs=UTM):
    x, y = (axis.ravel() for axis in np.meshgrid(X, Y))
    return RasterCovariate.open("v", source, crs).at_points(x, y).reshape(3, 4)


def forms(data, folder):
    data.to_netcdf(folder / "a.nc")
    data.to_zarr(folder / "a.zarr", zarr_format=2)
    return data, data.chunk(2), folder / "a.nc", folder / "a.zarr", xr.load_dataset(folder / "a.nc")


@pytest.mark.parametrize(
    "blanking",
    [
        {"_FillValue": np.int16(11)},
        {"nodata": "11"},
        {"valid_range": np.int16([0, 10])},
        {"valid_max": 105.2},
        {"valid_max": np.int16(10), "bad_value": -5},
    ],
    ids=str,
)
def test_packing_and_valid_ranges(tmp_path, blanking):
    data = raster(attributes={"scale_factor": 0.5, "add_offset": 100.0} | blanking)
    expected = np.where(STORED == 11, np.nan, STORED * 0.5 + 100)
    for source in forms(data, tmp_path):
        assert_allclose(at_nodes(source), expected)
        assert_allclose(sorted(z for _, _, z in read(source).points), expected.ravel()[:-1])


def test_flags_and_cells_that_were_never_written(tmp_path):
    data = raster(np.where(STORED == 0, 9.969209968386869e36, STORED), {"ancillary_variables": "q"})
    data["q"] = ("y", "x"), STORED // 11, {"flag_values": [0, 1], "flag_meanings": "good bad"}
    data.to_netcdf(tmp_path / "a.nc", encoding={"v": {"_FillValue": None}})
    assert_array_equal(at_nodes(tmp_path / "a.nc"), np.where(STORED % 11, STORED, np.nan))


def test_a_cut_off_covariate_is_not_read_as_zeros(tmp_path):
    path = tmp_path / "a.nc"
    raster(np.ones((90, 90)), x=np.arange(90.0), y=np.arange(90.0)).to_netcdf(
        path, format="NETCDF3_CLASSIC"
    )
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(InputError, match="cut off"):
        at_nodes(path)


@pytest.mark.filterwarnings("ignore:.* differ across bands", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("bands", [1, 2])
def test_a_packed_geotiff_however_it_is_opened(tmp_path, bands):
    path, place = tmp_path / "a.tif", rasterio.Affine(100, 0, 500_050, 0, -100, 4_000_350)
    with rasterio.open(path, "w", "GTiff", 4, 3, bands, UTM, place, "int16", nodata=0) as file:
        file.write(np.stack([STORED] * bands))
        file.scales, file.offsets = [3, 0.5][-bands:], [0, 100][-bands:]
        file.descriptions = ["u", "v"][-bands:]
        file.update_tags(**{"valid_range": "{0,10}"} if bands == 1 else {})
    expected = np.where(STORED % (11 if bands == 1 else 12), STORED * 0.5 + 100, np.nan)
    assert_allclose(at_nodes(path), expected)
    for options in {}, {"masked": True}, {"mask_and_scale": True}:
        with rioxarray.open_rasterio(path, **options) as opened:
            assert_allclose(at_nodes(opened.sel(band=bands)), expected)
    if bands == 1:
        assert_allclose(sorted(z for _, _, z in read(path).points), expected.ravel()[1:-1])


@pytest.mark.parametrize(("units", "metres"), [("km", 1e3), ("feet", 0.3048), ("100 km", 1e5)])
@pytest.mark.parametrize("stated", ["wkt", "parameters", "proj4", None])
def test_axes_in_other_units(tmp_path, units, metres, stated):
    parameters = {key: value for key, value in UTM.to_cf().items() if key != "crs_wkt"}
    mapping = {
        "parameters": parameters | {"false_easting": 500_000 / metres},
        "proj4": {"proj4": "+proj=utm +zone=33 +datum=WGS84"},
    }
    data = raster(x=X / metres, y=Y / metres, units=units, mapping=mapping.get(stated))
    if stated is None:
        data = data.drop_vars("m")
        data.v.attrs.clear()
    data.to_netcdf(tmp_path / "a.nc")
    for source in data, tmp_path / "a.nc":
        assert_allclose(at_nodes(source), STORED)
        grid = hill().grid(like=source)
        assert_allclose(grid.z, hill()(X, Y[:, None]))
        assert_allclose(grid.x, X)
        assert grid.x.units == "m"


def test_kilometres_beside_a_surface_with_no_crs_are_a_guess():
    with pytest.warns(DataWarning, match="taken to be in km"):
        grid = Analytic().grid(like=raster(x=np.arange(4.0), y=np.arange(3.0), units="km"))
    assert list(grid.x) == [0, 1, 2, 3] and "spatial_ref" not in grid.coords


def test_a_satellites_packed_scanning_angles():
    crs = pyproj.CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +datum=WGS84")
    data = raster(x=np.int16(range(4)), y=np.int16(range(3)), units="rad", mapping=crs.to_cf())
    for axis in "xy":
        data[axis].attrs["scale_factor"] = 0.01
    north = pyproj.Transformer.from_crs(crs, 4326).transform(0, 0.02 * 35786023)[0]
    assert_allclose(latitudes().grid(like=data).z[2, 0], north)
    assert_allclose(np.max(read(data).points, axis=0)[1], 0.02 * 35786023)


def test_a_rotated_pole():
    for template in rotated(), rotated().transpose(), rotated().set_coords("m").v:
        grid = latitudes().grid(like=template)
        assert_allclose(grid.z.sel(rlon=0), [50, 51, 52])
        assert (grid.rlon.standard_name, grid.rlat.units) == ("grid_longitude", "degrees")
    assert is_rotated(read(grid).source.crs)
    surface = Analytic([[0.0, 1.0]], (-5, 5, -5, 5), crs=pyproj.CRS.from_cf(POLE))
    true = xr.Dataset(coords={"lon": [10.0, 11], "lat": [50.0, 52]})
    assert_allclose(surface.grid(like=true).z.sel(lon=10), [0, 2], atol=1e-9)


def test_true_positions_on_a_rotated_grid_are_not_rotated_again():
    positions = {"lon": (("rlat", "rlon"), STORED + 10.0), "lat": (("rlat", "rlon"), STORED + 50.0)}
    data = rotated().assign_coords(positions)
    data.lon.attrs["units"], data.lat.attrs["units"] = "degrees_east", "degrees_north"
    assert read(data).source.crs.to_epsg() == 4326


def test_a_raster_that_was_cut_from_its_crs():
    bare = rotated().v.drop_attrs()
    for cut in rotated().v, bare, raster(units="m").v:
        with pytest.raises(InputError, match="whole Dataset"):
            latitudes().grid(like=cut)
        with pytest.raises(InputError, match="whole Dataset"):
            RasterCovariate.open("v", cut, pyproj.CRS(4326))
    with pytest.warns(DataWarning, match="'m', which it lacks"):
        hill().grid(like=raster().v)
    with pytest.warns(DataWarning, match="'m', which it lacks"):
        open_points(raster().v, ReadOptions())
    open_points(raster().v, ReadOptions(crs=32633))
    latitudes().grid(like=rotated().v.rename(rlon="lon", rlat="lat"))


def test_registration_is_the_templates():
    def ranged(low, high):
        return raster().assign_coords(x=("x", X, {"actual_range": [low, high]}))

    nodes = hill().grid(100, registration="node")
    for template, expected in (
        (ranged(X[0], X[-1]), "node"),
        (ranged(X[0], X[-1]).isel(x=slice(1, 3)), "node"),
        (ranged(X[0] - 50, X[-1] + 50), "pixel"),
        (ranged(X[0], X[-1]).assign_attrs(node_offset=1), "pixel"),
        (raster(attributes={"AREA_OR_POINT": "Point"}), "node"),
        (raster(attributes={"node_offset": 0}), "node"),
        (raster(), "pixel"),
        (nodes.z, "node"),
    ):
        assert raster_geometry(template).registration == expected


def test_a_valid_pixel_beside_a_gap_has_a_value():
    covariate = RasterCovariate.open("v", raster(np.where(STORED % 4, STORED, np.nan)), UTM)
    found = covariate.at_points(X[1] - np.array([0, 30, 50, 51]), np.full(4, Y[0] - 25))
    assert_allclose(found, [2, 2, 2, np.nan])


@pytest.mark.parametrize("from_raster", [True, False])
def test_stations_without_a_covariate_are_warned_of(from_raster):
    x, y = np.random.default_rng(0).uniform([X[0], Y[-1]], [X[-1], Y[0]], (40, 2)).T
    x[:3] -= 1000
    given = raster() if from_raster else np.where(x < X[0], np.nan, x * y % 7)
    with pytest.warns(DataWarning, match="3 of 40 points are left out for want of a covariate"):
        surface = dsplines.fit((x, y, x - y), crs=UTM, covariates={"v": given}, **QUICK)
    assert "want of a covariate" in surface.report["warnings"][0]


@pytest.mark.parametrize(
    ("crs", "region", "ends"),
    [
        (4326, (-10, 10, 0, 5), (-9.5, 9.5)),
        (4326, (170, -170, 0, 5), (170.5, 189.5)),
        (32618, (4e5, 6e5, 44e5, 46e5), (-75.5, -74.5)),
        (32660, (6e5, 1e6, 0, 2e5), (178.5, 180.5)),
    ],
)
def test_a_region_on_a_covariate_is_in_the_surfaces_crs(crs, region, ends):
    world = xr.Dataset(coords={"lon": np.arange(0.5, 360), "lat": np.arange(-89.5, 90)})
    axis = _on_covariate(GridOptions(region=region), raster_geometry(world), pyproj.CRS(crs)).like.x
    assert (axis.values[0], axis.values[-1], axis.step) == (*ends, 1)


@pytest.mark.parametrize(("region", "rows"), [((-180, 180, -90, 90), 3), ((15, 16, 36.146, 37), 2)])
def test_a_region_in_degrees_on_a_projected_covariate(region, rows):
    placed = _on_covariate(GridOptions(region=region), raster_geometry(raster()), pyproj.CRS(4326))
    assert placed.like.shape == (rows, 4)


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("seed", range(6))
def test_the_globe_keeps_its_points_longitudes(west, seed):
    x, y = np.random.default_rng(seed).uniform([west, -89], [west + 360, 89], (40, 2)).T
    found = survey(open_points((x, y, y), ReadOptions(crs=4326)), Runner())
    assert find_region(FitOptions(), found)[:2] == (west, west + 360)


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_crs_that_a_geotiff_cannot_hold_is_beside_it(tmp_path, is_remote):
    folder = Location(f"memory://{uuid.uuid4().hex}" if is_remote else tmp_path)
    with pytest.warns(DataWarning, match=r"is in a\.tif\.aux\.xml"):
        write(latitudes(), folder / "a.tif", like=rotated())
    assert_allclose(latitudes().grid(like=folder / "a.tif").z[:, 0], [50, 51, 52])
    write(hill(), folder / "a.tif", spacing=50, overwrite=True)
    assert [name for name in folder.names() if name[0] != "."] == ["a.tif"]


@pytest.mark.parametrize(
    "crs",
    [
        *("EPSG:4326", "EPSG:4979", "OGC:CRS84", "EPSG:2263+6360", "EPSG:3035", "ESRI:54009"),
        "+proj=lcc +lat_1=30 +lat_2=60 +lat_0=40 +lon_0=10 +R=6370000 +units=km",
        "+proj=tmerc +lon_0=9 +ellps=bessel +towgs84=598,73,418",
        'LOCAL_CS["mine",UNIT["metre",1]]',
    ],
)
def test_an_ordinary_crs_is_inside_the_geotiff(tmp_path, crs):
    write(Analytic(crs=crs), tmp_path / "a.tif", spacing=1)
    assert Location(tmp_path).names() == ["a.tif"]


def test_overwriting_removes_what_described_the_earlier_raster(tmp_path):
    write(hill(), tmp_path / "a.tif", spacing=50)
    others = ["a.aux", "a.tif.txt", "b.tif.ovr"]
    for name in ("a.tif.aux.xml", "a.tif.OVR", "a.tif.msk", "a.tfw", *others):
        (tmp_path / name).touch()
    write(hill(), tmp_path / "a.tif", spacing=50, overwrite=True)
    assert Location(tmp_path).names() == sorted(["a.tif", *others])


def test_many_bands_have_tiles_of_their_own(tmp_path):
    field = Analytic(layers=sensors(6))
    write(field, tmp_path / "a.tif", shape=(20, 600))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.profile["interleave"], file.overviews(12)) == ("band", [2, 4])
        assert_array_equal(file.read(12), field.grid(shape=(20, 600)).wind[-1])
    with open_raster(Location(tmp_path / "a.tif")) as opened:
        assert list(opened.variables) == ["rain", "wind"]


def test_labels_that_are_spans_of_time_come_back(tmp_path):
    layers = Layers(("z",), {"lead": np.array([0, 6], "m8[h]").astype("m8[ns]")})
    write(Analytic(layers=layers), tmp_path / "a.nc", spacing=1)
    with open_raster(Location(tmp_path / "a.nc")) as opened:
        assert_array_equal(opened.dimensions["z"]["lead"], layers.dimensions["lead"])
    assert describe_grid(Location(tmp_path / "a.nc"))["dimensions"]["lead"]["size"] == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"spacing": 1e300, "registration": "node"}, "smaller spacing"),
        ({"spacing": (1, 1e300), "region": (0, 5, 0, 5)}, "smaller spacing"),
        ({"shape": (5, 5), "region": (-1e308, 1e308, 0, 5)}, "beyond the limit"),
        ({"shape": (10**300, 10**300)}, "too large"),
    ],
)
def test_absurd_grids_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        Analytic().grid(**keywords)


@pytest.mark.parametrize(
    "line", ["grid -o a.nc", "grid -o a.nc --method polynomial", "contour -o a.gpkg --interval 1"]
)
@pytest.mark.parametrize("spacing", ["1e300", "1e30", "1e-300"])
def test_the_commands_refuse_an_absurd_spacing(command, line, spacing):
    points = np.random.default_rng(0).random((50, 3))
    np.savetxt("in.csv", points, delimiter=",", header="x,y,z", comments="")
    assert " spacing" in command(f"{line} in.csv --spacing {spacing}", status=2)
