"""Derived variables against geometry worked by hand, pyproj and GDAL."""

import shutil
import subprocess

import numpy as np
import pyproj
import pytest
import rioxarray
from numpy.testing import assert_allclose, assert_array_equal

from dsplines import InputError
from dsplines.core.layers import Layers
from dsplines.grids.variables import QUANTITIES, Quantity, asks_for_uncertainty, kind_of
from tests.grids.analytic import PEAK, Analytic, hill, sensors


def plane(east, north, **keywords):
    return Analytic([[0, north], [east, 0]], **keywords)


@pytest.mark.parametrize(
    ("east", "north", "aspect"), [(0, -1, 0), (-1, 0, 90), (0, 1, 180), (1, 0, 270), (0, 0, np.nan)]
)
def test_aspect_is_the_compass_direction_downhill(east, north, aspect):
    grid = plane(east, north).grid(2, variables=("aspect", "slope", "plan_curvature"))
    assert_allclose(grid.aspect, aspect)
    assert_allclose(grid.slope, 45 if east or north else 0)
    assert_array_equal(grid.plan_curvature, 0)


def test_curvatures_of_a_paraboloid_are_those_of_its_sections():
    names = ("profile_curvature", "plan_curvature", "d2z_dx2", "d2z_dxdy", "dz_dy")
    grid = hill().grid(20, variables=names)
    radius = np.hypot(grid.y - PEAK[1], grid.x - PEAK[0])
    assert_allclose(grid.plan_curvature, 1 / radius)
    assert_allclose(grid.profile_curvature, 2e-3 / (1 + (2e-3 * radius) ** 2) ** 1.5)
    assert_allclose(grid.d2z_dx2, -2e-3)
    assert_allclose(grid.d2z_dxdy, 0)
    assert_allclose(grid.dz_dy[:, 0], -2e-3 * (grid.y - PEAK[1]))
    assert grid.plan_curvature.units == "m-1"


@pytest.mark.skipif(not shutil.which("gdaldem"), reason="GDAL's programs are not installed")
@pytest.mark.parametrize(
    ("name", "tolerance"), [("slope", 1e-2), ("aspect", 0.1), ("hillshade", 1)]
)
def test_terrain_variables_agree_with_gdaldem(tmp_path, name, tolerance):
    grid = hill().grid(20, variables=("z", name))
    grid.z.rio.to_raster(tmp_path / "z.tif")
    subprocess.run(["gdaldem", name, "-q", "z.tif", "out.tif"], cwd=tmp_path, check=True)
    ours = 1 + 254 * grid[name] if name == "hillshade" else grid[name]
    with rioxarray.open_rasterio(tmp_path / "out.tif") as theirs:
        assert_allclose(ours[1:-1, 1:-1], theirs[0, 1:-1, 1:-1], atol=tolerance)


def test_gradients_in_degrees_are_per_metre():
    field = plane(3e4, 4e4, region=(10, 11, 60, 70), crs=4326)
    grid = field.grid(0.5, variables=("dz_dx", "dz_dy", "slope"))
    x, y, step = float(grid.x[0]), float(grid.y[3]), 1e-4
    geodesic = pyproj.Geod(ellps="WGS84")
    east = 3e4 * 2 * step / geodesic.inv(x - step, y, x + step, y)[2]
    north = 4e4 * 2 * step / geodesic.inv(x, y - step, x, y + step)[2]
    expected = [east, north, np.degrees(np.arctan(np.hypot(east, north)))]
    assert_allclose(grid.to_dataarray()[:, 3, 0], expected, rtol=1e-7)
    assert (grid.x.units, grid.y.units) == ("degrees_east", "degrees_north")


@pytest.mark.parametrize(
    ("crs", "units", "z_units", "rise"),
    [
        ("EPSG:2992", None, None, 1),  # Feet, and heights taken to be so too.
        ("EPSG:2992", "metres", None, 1 / 0.3048),
        ("EPSG:2992+5703", None, None, 1 / 0.3048),
        ("EPSG:32610+6360", None, None, 1200 / 3937),
        ("EPSG:32610", "m", "ft", 0.3048),
        ("EPSG:32610", "mGal", None, 1),
        (None, "ft", None, 1),
    ],
)
def test_slope_allows_for_unlike_units(crs, units, z_units, rise):
    layers = Layers(attributes={"z": {"units": units}} if units else {})
    grid = plane(0.5, 0, crs=crs, layers=layers).grid(
        2, variables=("slope", "dz_dx"), z_units=z_units
    )
    assert_allclose(np.tan(np.radians(grid.slope)), 0.5 * rise)
    assert_allclose(grid.dz_dx, 0.5)


def test_max_distance_blanks_everything_but_the_distance():
    grid = hill().grid(10, variables=("z", "aspect", "distance"), max_distance=55, chunks=8)
    distance = np.hypot(grid.y - PEAK[1], grid.x - PEAK[0])
    assert_allclose(grid.distance, distance)
    assert_allclose(grid.z, hill().grid(10).z.where(distance <= 55))
    assert_array_equal(grid.aspect.isnull(), (distance > 55) | (distance == 0))


def test_a_spline_without_sites_has_no_distance():
    field = hill()
    field._facts["has_distance"] = False
    with pytest.raises(InputError, match="no data sites"):
        field.grid(10, max_distance=5)


@pytest.mark.parametrize("bounds", [(2, 7), (None, 7), (2, np.inf)])
def test_bounds_clip_values_and_level_their_slopes(bounds):
    grid = plane(1, 0).grid(1, region=(0, 12, 0, 1), variables=("z", "dz_dx"), bounds=bounds)
    free = grid.x.where(grid.x < 10).values
    assert_array_equal(grid.z[0], np.clip(free, *bounds))
    assert_array_equal(grid.dz_dx[0], 0 * free + (grid.z[0] == free))


def test_several_variables_keep_their_names_and_attributes():
    field = Analytic(layers=sensors(), crs=32633)
    assert list(field.grid(2)) == list(field.grid(2, variables=("z",))) == ["rain", "wind"]
    grid = field.grid(2, variables=("rain", "dz_dx"))
    assert list(grid) == ["rain", "rain_dz_dx", "wind_dz_dx"]
    assert (grid.rain.long_name, grid.rain_dz_dx.units) == ("rainfall", "mm m-1")
    assert_allclose(grid.wind_dz_dx[0], 6 * grid.rain_dz_dx[0])


def test_a_new_variable_is_one_row_of_the_table(monkeypatch):
    def laplacian(at):
        return at.derivative(2, 0) + at.derivative(0, 2)

    row = Quantity("Laplacian", "{z} {ground}-2", laplacian, order=2, colour_map="pink")
    monkeypatch.setitem(QUANTITIES, "laplacian", row)
    grid = hill().grid(20, variables="laplacian", z_units="m")
    assert_allclose(grid.laplacian, -4e-3)
    assert grid.laplacian.units == "m m-2"
    assert kind_of("rain_laplacian") == "laplacian"
    with pytest.raises(InputError, match="order 2"):
        hill(highest=1).grid(20, variables="laplacian")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (None, False),
        (("z", "slope", "myuncertainty"), False),
        (("z", "uncertainty"), True),
        (("rain_uncertainty",), True),
    ],
)
def test_which_variables_need_a_fit_with_an_uncertainty(names, expected):
    assert asks_for_uncertainty(names) is expected
