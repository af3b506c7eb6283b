"""Coordinate reference systems, units of length, and how both compare on the ground.

The functions take a CRS as an object or as text. Text pickles small, and pyproj is imported only
once there is a CRS to read.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from dsplines.core.types import Floats
from dsplines.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

#: What longitudes and latitudes are taken to be in when nothing says.
LONGITUDE_LATITUDE = "EPSG:4326"

#: Metres in each unit: its UDUNITS name first, then other spellings.
_LENGTHS = {
    1.0: ("m", "metre", "metres", "meter", "meters"),
    1000.0: ("km", "kilometre", "kilometres", "kilometer", "kilometers"),
    0.01: ("cm", "centimetre", "centimetres", "centimeter", "centimeters"),
    0.001: ("mm", "millimetre", "millimetres", "millimeter", "millimeters"),
    0.3048: ("ft", "foot", "feet", "international_foot", "international_feet"),
    1200 / 3937: ("US_survey_foot", "us_survey_feet", "us_ft", "ftus"),
    1.8288: ("fathom", "fathoms"),
}
#: In metres: how far two shifts to WGS 84 may put a place apart, and still be one that was rounded;
#: and how far one may be from the shift that the database prefers for the same datum.
_SAME_SHIFT, _SAME_DATUM = 0.5, 10.0


def parse_crs(value: Any, what: str = "crs") -> CRS:
    """Parse anything that pyproj accepts as a CRS with horizontal axes; errors call it `what`."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = _parsed(value) if isinstance(value, str | CRS) else CRS.from_user_input(value)
    except CRSError:
        raise InputError(
            f"{what} {str(value)[:80]!r} is not a coordinate reference system. "
            "Give a code such as EPSG:32632, WKT or a PROJ string."
        ) from None
    if len(crs.axis_info) < 2 or crs.is_geocentric:
        raise InputError(f"{what} {crs.name!r} has no horizontal x and y: give a map's CRS.")
    return crs


def crs_name(crs: CRS | str) -> str:
    """Name a CRS in a few words, without searching the database.

    >>> crs_name("EPSG:32633")
    'WGS 84 / UTM zone 33N (EPSG:32633)'
    """
    crs = _parsed(crs)
    if identifier := crs.to_json_dict().get("id"):
        return f"{crs.name} ({identifier['authority']}:{identifier['code']})"
    return crs.srs[:80] if crs.name == "unknown" else crs.name


def is_undefined(crs: CRS | str) -> bool:
    """Whether a CRS is GeoPackage's mark for none, which also outlives export to other formats."""
    # pyproj calls any CRS that it builds from parameters plain "undefined", and that is a real one.
    return "undefined" in _text(crs).lower() and bool(
        re.search(r"undefined[ _](\w+[ _])?srs", _parsed(crs).name, re.IGNORECASE)
    )


def same_crs(first: CRS | str, second: CRS | str) -> bool:
    """Return whether two CRSs give a place the same x and y. Heights are not compared.

    >>> same_crs("EPSG:32633+5703", "EPSG:32633"), same_crs("EPSG:32633", "EPSG:32634")
    (True, False)
    """
    return _same_text(_text(first), _text(second))


def transformer(source: CRS | str, target: CRS | str) -> Transformer:
    """Return the reprojection of (x, y), east before north, between two CRSs.

    Threads may share it.
    """
    return _transformer(_text(source), _text(target))


def wrap(longitude: Floats, centre: float | Floats) -> Floats:
    """Add whole turns to the longitudes that are more than half a turn from the centre.

    >>> wrap(np.array([-175.0, 175.0]), 180)
    array([185., 175.])
    """
    turns = ((centre - longitude) / 360).round()
    return longitude + 360 * turns if turns.any() else longitude


def is_rotated(crs: CRS | str | None) -> bool:
    """Return whether x and y are degrees about a displaced pole, and so no true longitudes."""
    if crs is None:
        return False
    horizontal = _horizontal(_text(crs))
    return horizontal.is_geographic and horizontal.is_derived


def _text(crs: CRS | str) -> str:
    return crs if isinstance(crs, str) else crs.srs


def _parsed(crs: CRS | str) -> CRS:
    return _from_text(crs) if isinstance(crs, str) else crs


@lru_cache(maxsize=64)
def _from_text(text: str) -> CRS:
    from pyproj import CRS

    return CRS.from_user_input(text)


@lru_cache(maxsize=256)
def _same_text(first: str, second: str) -> bool:
    one = _horizontal(first)
    other = _horizontal(second)
    # Programs spell one CRS in many ways, which its code sees through.
    if not one.equals(other, ignore_axis_order=True) and (
        (code := one.to_authority()) is None or code != other.to_authority()
    ):
        return False
    shifts = sum(_from_text(text).to_2d().is_bound for text in (first, second))
    if not shifts or all("id" in crs.to_json_dict() for crs in (one, other)):
        return True
    # A datum that has no code is known only by its shift.
    area = one.area_of_use or other.area_of_use
    middle = (0.0, 0.0) if one.is_geographic else (5e5, 1e6)
    if area is not None and area.west < area.east:
        centre = (area.west + area.east) / 2, (area.south + area.north) / 2
        middle = transformer(LONGITUDE_LATITUDE, first).transform(*centre)
    metric = Metric.of(one)
    moved = math.dist(middle, transformer(first, second).transform(*middle))
    return not moved * metric.arc * (metric.metres or 1) > (
        _SAME_SHIFT if shifts == 2 else _SAME_DATUM
    )


def _horizontal(text: str) -> CRS:
    crs = _from_text(text).to_2d()
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Transformer:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(
            _from_text(source).to_2d(), _from_text(target).to_2d(), always_xy=True
        )
    except ProjError:
        raise InputError(
            f"There is no way to reproject from {crs_name(source)} to {crs_name(target)}. "
            "Choose a CRS of the same planet, with a known datum."
        ) from None


def metres_in(units: object) -> float | None:
    """Return the metres in a unit of length, or None if `units` is not one.

    >>> metres_in("Feet"), metres_in("mGal")
    (0.3048, None)
    """
    spelling = str(units).strip().lower().replace("-", "_").replace(" ", "_")
    for metres, names in _LENGTHS.items():
        if spelling in map(str.lower, names):
            return metres
    return None


def length_name(metres: float) -> str:
    """Return the UDUNITS text for a length."""
    for known, names in _LENGTHS.items():
        if math.isclose(known, metres, rel_tol=1e-9):
            return names[0]
    return f"{metres!r} m"


@dataclass(frozen=True)
class Metric:
    """Turns steps in x and y into distances on the ground."""

    #: The units of those distances; None if unknown.
    units: str | None = None
    #: Metres in one of them.
    metres: float | None = None
    #: For longitude and latitude: the semi-major axis in metres, the squared eccentricity, and
    #: the radians in a unit of the coordinates.
    ellipsoid: tuple[float, float, float] | None = None

    @classmethod
    def of(cls, crs: CRS | None, axis_units: object = None) -> Metric:
        """Take the units from the CRS, or else from the x axis's attributes."""
        if crs is None or not crs.axis_info:
            return cls(None if axis_units is None else str(axis_units), metres_in(axis_units))
        factor = crs.axis_info[0].unit_conversion_factor
        if crs.is_geographic and crs.ellipsoid is not None:
            major = crs.ellipsoid.semi_major_metre
            minor = crs.ellipsoid.semi_minor_metre
            return cls("m", 1.0, (major, 1 - (minor / major) ** 2, factor))
        return cls(length_name(factor), factor)

    def steps(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the ground distance of a unit step in x, and in y, at each of these y."""
        if self.ellipsoid is None:
            return np.ones_like(y), np.ones_like(y)
        major, eccentricity_squared, radians = self.ellipsoid
        # With w = 1 - e^2 sin^2(latitude), a parallel's radius is a cos(latitude) / sqrt(w), and
        # the meridian's radius of curvature is a (1 - e^2) / w^(3/2).
        w = 1 - eccentricity_squared * np.sin(y * radians) ** 2
        parallel = major * np.cos(y * radians) / np.sqrt(w)
        meridian = major * (1 - eccentricity_squared) / w**1.5
        return parallel * radians, meridian * radians

    @property
    def arc(self) -> float:
        """The ground units in one unit of `Evaluator.distance`.

        For longitude and latitude that is a degree of arc on a sphere of the planet's mean radius.
        """
        if self.ellipsoid is None:
            return 1.0
        major, eccentricity_squared, radians = self.ellipsoid
        # To a decimetre, as the Earth's is defined.
        return radians * round(major * (2 + math.sqrt(1 - eccentricity_squared)) / 3, 1)

    def rise(self, z_units: object) -> float:
        """Return the ground units in one unit of height: 1 unless both are known lengths."""
        metres = metres_in(z_units)
        return metres / self.metres if metres and self.metres else 1.0
