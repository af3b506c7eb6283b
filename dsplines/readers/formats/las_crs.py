"""The CRS of a LAS file, taken only from records that leave no doubt.

laspy's own reading gives the geographic base of a projection that has no EPSG code.
"""

import contextlib
import math
import struct
import warnings
from typing import Any

from laspy.vlrs.known import GeoKeyDirectoryVlr, WktCoordinateSystemVlr
from pyproj import CRS
from pyproj.crs import CompoundCRS, Datum  # type: ignore[attr-defined]
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError

from dsplines.core.crs import parse_crs
from dsplines.core.heights import HeightReference, crs_reference, ellipsoid_of
from dsplines.errors import InputError, require
from dsplines.readers.crs_agreement import stated_crs

# GeoTIFF keys, and the values of the first.
_MODEL, _GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT = 1024, 2048, 3072, 3076
_VERTICAL, _VERTICAL_DATUM, _VERTICAL_UNIT = 4096, 4098, 4099
#: The first GeoTIFF had codes of its own for heights above ellipsoids, and used those of datums.
_ELLIPSOID_CODES, _DATUM_CODES = range(5001, 5034), range(5100, 5107)
_PROJECTION, _METHOD = 3074, 3075
#: LAS records are numbered like TIFF's tags. These have shorts, doubles and text.
_TAG_TYPES = {34735: 3, 34736: 12, 34737: 2}
_TYPE_BYTES = {3: 2, 12: 8, 2: 1}
#: Width, height, bits, kind of colour, and the offset and the bytes of the pixel.
_ONE_PIXEL = {256: 1, 257: 1, 258: 8, 262: 1, 273: 1, 279: 1}
_PROJECTION_KEYS = range(3072, 4096)
_MODEL_GEOGRAPHIC = 2
_EPSG_CODES = range(1024, 32767)


def read_crs(header: Any) -> tuple[CRS | None, str | None]:
    """Return the CRS; or else None and, if the file does state one, why it cannot be used."""
    records = [*header.vlrs, *(header.evlrs or ())]
    problem = None
    for record in records:
        if isinstance(record, WktCoordinateSystemVlr) and record.string.strip("\0 '\"\r\n"):
            try:
                return parse_crs(stated_crs(record.string.strip("\0"))), None
            except InputError:
                problem = "the WKT of its CRS cannot be read"
    for record in records:
        if isinstance(record, GeoKeyDirectoryVlr) and record.geo_keys:
            keys = {
                key.id: key.value_offset for key in record.geo_keys if not key.tiff_tag_location
            }
            try:
                return _from_keys(keys), None
            except (InputError, CRSError):
                problem = "its CRS cannot be read, as its GeoTIFF keys match no EPSG code"
            try:
                if crs := _from_parameters(records, keys):
                    return crs, None
            except InputError as error:
                problem += f" ({error})"
    return None, problem


def read_heights(header: Any, crs: CRS | None) -> HeightReference:
    """Return the reference of z, from the CRS's vertical axis or else from the keys for it."""
    records = header.vlrs.get("GeoKeyDirectoryVlr")
    if (stated := crs_reference(crs)).metres or not records:
        return stated
    keys = {key.id: key.value_offset for key in records[0].geo_keys}
    code, datum = keys.get(_VERTICAL, 0), None
    with contextlib.suppress(CRSError, InputError):
        if code in _ELLIPSOID_CODES:
            datum = ellipsoid_of(crs) if crs else None
        elif code in _DATUM_CODES or code not in _EPSG_CODES:
            found = Datum.from_epsg(code if code in _DATUM_CODES else keys.get(_VERTICAL_DATUM, 0))
            datum = found.name
        else:
            stated = crs_reference(f"EPSG:4326+{code}")
    metres = _metres_in(keys[_VERTICAL_UNIT]) if _VERTICAL_UNIT in keys else None
    return HeightReference(metres, datum, False if datum else None).filled_from(stated)


def _from_parameters(records: list[Any], keys: dict[int, int]) -> CRS | None:
    """Have GDAL read a projection that has no code, from a one-pixel GeoTIFF with these keys."""
    if not {_PROJECTION, _METHOD} & keys.keys() and keys.get(_PROJECTED, 0) not in _EPSG_CODES:
        return None
    rasterio = require("rasterio", "geotiff", "A projection without an EPSG code")
    tags = {tag: (3, struct.pack("<H", value)) for tag, value in _ONE_PIXEL.items()}
    for record in records:
        if record.user_id == "LASF_Projection" and record.record_id in _TAG_TYPES:
            tags[record.record_id] = _TAG_TYPES[record.record_id], bytes(record.record_data_bytes())
    start, table, data = 8 + 2 + 12 * len(tags) + 4, b"", b""
    for tag, (kind, value) in sorted(tags.items()):
        place = value.ljust(4, b"\0") if len(value) <= 4 else struct.pack("<I", start + len(data))
        table += struct.pack("<HHI", tag, kind, len(value) // _TYPE_BYTES[kind]) + place
        data += value + b"\0" * (len(value) % 2)
    image = b"II*\0" + struct.pack("<IH", 8, len(tags)) + table + bytes(4) + data
    with warnings.catch_warnings(), rasterio.MemoryFile(image) as file:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with file.open(driver="GTiff") as raster:
            found = raster.crs
    if not found or not found.is_projected:
        return None
    crs = parse_crs(stated_crs(found.to_wkt(version="WKT2_2019")))
    # A code whose unit a key overrides would still be reported under that code.
    return crs if _in_unit(crs, keys.get(_LINEAR_UNIT)) else None


def _from_keys(keys: dict[int, int]) -> CRS:
    projected = any(key in _PROJECTION_KEYS and key != _LINEAR_UNIT for key in keys)
    if keys.get(_MODEL, 1 if projected else _MODEL_GEOGRAPHIC) == _MODEL_GEOGRAPHIC:
        crs = _from_code(keys.get(_GEOGRAPHIC))
        if not crs.is_geographic or keys.get(_PROJECTED, 0) in _EPSG_CODES:
            raise CRSError("the keys disagree")
    else:
        crs = _from_code(keys.get(_PROJECTED))
        # Writers pair a code in metres with a unit key in feet.
        if not crs.is_projected or not _in_unit(crs, keys.get(_LINEAR_UNIT)):
            raise CRSError("the keys disagree")
    if keys.get(_VERTICAL, 0) in _EPSG_CODES:
        try:
            vertical = CRS.from_epsg(keys[_VERTICAL])
            if vertical.is_vertical and _in_unit(vertical, keys.get(_VERTICAL_UNIT)):
                return CRS(CompoundCRS(f"{crs.name} + {vertical.name}", [crs, vertical]).to_wkt())
        except CRSError:
            pass  # The place is known even if the datum of the heights is not.
    return crs


def _from_code(code: int | None) -> CRS:
    if code not in _EPSG_CODES:
        raise CRSError("no EPSG code")
    return parse_crs(f"EPSG:{code}", "CRS")


def _in_unit(crs: CRS, code: int | None) -> bool:
    """Whether the unit key, if there is one that names a unit, is the CRS's own."""
    axis = crs.axis_info[0]
    if code is None or axis.unit_code == str(code):
        return True
    size = axis.unit_conversion_factor
    return math.isclose(_metres_in(code) or size, size)


def _metres_in(code: int) -> float | None:
    units = get_units_map("EPSG", "linear").values()
    return next((unit.conv_factor for unit in units if unit.code == str(code)), None)
