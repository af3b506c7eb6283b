"""Fields with closed forms, to test everything from an evaluator outward."""

import numpy as np
from numpy.polynomial import polynomial
from pyproj import CRS
from scipy.spatial import KDTree

from dsplines.api.spline import Spline2D, SplineParts, parts_of, view_of
from dsplines.core.layers import Layers
from dsplines.evaluate.write_grid import write_grid
from dsplines.options.grid_options import GridOptions
from dsplines.runtime.runner import Runner
from dsplines.storage.location import Location
from dsplines.storage.publish import claim

#: Coefficient [i, j] multiplies x**i y**j.
CUBIC = [[1.0, -2.0, 0.5], [3.0, 0.25, 0.0], [-0.5, 0.1, 0.0]]


class PolynomialEvaluator:
    """A polynomial about an origin, times the layer's number plus one; NaN outside the region."""

    def __init__(self, coefficients, region, origin, sites):
        self.coefficients, self.region = np.array(coefficients, float), region
        self.origin, self.sites = origin, sites
        self.calls = 0

    def at_points(self, x, y, derivative, layers):
        for axis in (x, y):
            assert axis.dtype == np.float64 and axis.ndim == 1
            assert axis.flags.c_contiguous and axis.flags.writeable
        self.calls += 1
        terms = polynomial.polyder(self.coefficients, derivative[0], axis=0)
        terms = polynomial.polyder(terms, derivative[1], axis=1)
        values = polynomial.polyval2d(x - self.origin[0], y - self.origin[1], terms)
        west, east, south, north = self.region
        values[~((x >= west) & (x <= east) & (y >= south) & (y <= north))] = np.nan
        return np.outer(np.array(layers) + 1.0, values)

    def on_grid(self, x, y, derivative, layers):
        columns, rows = np.meshgrid(x, y)
        values = self.at_points(columns.ravel(), rows.ravel(), derivative, layers)
        return values.reshape(len(layers), len(y), len(x))

    def distance(self, x, y, layers):
        distances = KDTree(self.sites).query(np.stack(np.meshgrid(x, y), axis=-1))[0]
        return np.repeat(distances[None], len(layers), axis=0)


class Analytic(Spline2D):
    def __init__(
        self,
        coefficients=CUBIC,
        region=(0.0, 10.0, 0.0, 6.0),
        *,
        origin=(0.0, 0.0),
        crs=None,
        layers=None,
        sites=((2.0, 2.0), (8.0, 3.0)),
        highest=2,
        **facts,
    ):
        self.region, self.crs = region, crs and CRS(crs)
        self._layers = layers or Layers()
        self._evaluator = PolynomialEvaluator(coefficients, region, origin, sites)
        provenance = {"inputs": [{"path": "survey é.laz"}]}
        self._facts = {"highest_derivative": highest, "provenance": provenance, **facts}

    @property
    def _parts(self):
        return SplineParts(self._evaluator, self._layers, **self._facts)


def cubic(x, y):
    return 1 - 2 * y + 0.5 * y**2 + 3 * x + 0.25 * x * y - 0.5 * x**2 + 0.1 * x**2 * y


def sensors(times=5, names=("rain", "wind")):
    stamps = np.datetime64("2024-01-01", "ns") + np.arange(times) * np.timedelta64(6, "h")
    return Layers(names, {"time": stamps}, {"rain": {"units": "mm", "long_name": "rainfall"}})


#: The top of `hill`, which is the centre of a 10 m pixel.
PEAK = (500_235.0, 4_000_145.0)


def hill(crs="EPSG:32633", **keywords):
    region = (500_000.0, 500_600.0, 4_000_000.0, 4_000_400.0)
    terms = [[100.0, 0, -1e-3], [0, 0, 0], [-1e-3, 0, 0]]
    return Analytic(terms, region, origin=PEAK, crs=crs, sites=[PEAK], **keywords)


def write(field, path, *, zarr_format=2, fingerprint="", overwrite=False, **options):
    with claim(Location(path), overwrite) as output:
        keywords = {"runner": Runner(), "zarr_format": zarr_format, "fingerprint": fingerprint}
        view = view_of(field, GridOptions(**options))
        return write_grid(*view, output, provenance=parts_of(field).provenance, **keywords)
