"""What the CF conventions say of single variables: fills, packing, valid ranges, times and CRSs."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dsplines.errors import InputError
from dsplines.readers.crs_agreement import stated_crs

_FILLS = ("_FillValue", "missing_value")
#: Other programs' names for them.
_OTHER_FILLS = ("FillValue", "fill_value", "fillvalue", "missing", "nodata", "bad_value")
_ENCODING = {*_FILLS, *_OTHER_FILLS, "scale_factor", "add_offset", "_Unsigned"}
_CRS_ATTRIBUTES = (
    "crs",
    "epsg_code",
    "epsg",
    "proj4",
    "proj4text",
    "proj4_params",
    "proj4string",
    "esri_pe_string",
    "wkt",
)
_MONTHS = re.compile(r"\s*(month|year)s? since (\d{4})-(\d\d?)(?:-(\d\d?))?", re.IGNORECASE)


def decoded(dataset: xr.Dataset, *, times: bool) -> xr.Dataset:
    """Apply the fills and the packing that are still in the attributes, lazily."""
    changed = {}
    for name, variable in dataset.variables.items():
        if (
            variable.dtype.kind in "fiu"
            and variable.attrs.keys() & _ENCODING
            and (times or name not in dataset.indexes)
        ):
            changed[name] = _masked(name, variable)
    for name, variable in (dict(dataset.variables) | changed).items() if times else ():
        if variable.dtype.kind in "fiu" and (
            found := _MONTHS.match(str(variable.attrs.get("units")))
        ):
            changed[name] = _from_months(variable, found)
    coordinates = {name: changed.pop(name) for name in list(changed) if name in dataset.coords}
    dataset = dataset.assign(changed).assign_coords(coordinates)
    if not times:
        return dataset
    try:
        return xr.decode_cf(dataset, mask_and_scale=False, decode_timedelta=False)
    except (ValueError, OverflowError):
        # One variable's odd unit of time must not keep the others from being read.
        return xr.decode_cf(dataset, mask_and_scale=False, decode_times=False)


def _masked(name: Hashable, variable: xr.Variable) -> xr.Variable:
    variable = variable.to_base_variable().copy(deep=False)
    fills: list[Any] = []
    for key in (*_FILLS, *_OTHER_FILLS):
        for stated in np.ravel(variable.attrs.pop(key, [])):
            # Writers give the fill as text, or in another type than the variable's.
            with contextlib.suppress(ValueError, TypeError), np.errstate(all="ignore"):
                value = np.array(
                    float(stated.rstrip("fFdD")) if isinstance(stated, str) else stated
                )
                cast = value.astype(variable.dtype)
                whole = variable.dtype.kind != "f"
                fills += [cast[()]] * bool(cast == value if whole else np.isfinite(cast))
    variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _ENCODING}
    if fills:
        variable.attrs["_FillValue"] = fills[0]
    if len(set(fills)) > 1:
        variable.attrs["missing_value"] = np.array(fills[1:])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        alone = xr.Dataset({"alone": variable})
        return xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False)[
            "alone"
        ].variable


def _from_months(variable: xr.Variable, units: re.Match[str]) -> xr.Variable:
    """Count in the calendar's months, which is what writers mean and what xarray refuses."""
    months = variable.values * (12.0 if units[1].lower() == "year" else 1.0)
    whole = np.floor(np.nan_to_num(months) + 1e-6)
    starts = np.datetime64(f"{units[2]}-{int(units[3]):02}") + whole.astype("m8[M]")
    lengths = ((starts + 1).astype("M8[D]") - starts.astype("M8[D]")).astype(float)
    days = np.round((months - whole) * lengths) + int(units[4] or 1) - 1
    attributes = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
    return xr.Variable(variable.dims, starts.astype("M8[s]") + days.astype("m8[D]"), attributes)


def valid_range(variable: xr.Variable) -> tuple[float, float] | None:
    """Return the least and the greatest valid value of a decoded variable, if it states any."""
    attributes, encoding = variable.attrs, variable.encoding
    if not attributes.keys() & {"valid_range", "valid_min", "valid_max"}:
        return None
    ends = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    try:
        low, high = re.split(r"[\s,]+", ends.strip()) if isinstance(ends, str) else ends
        limits = np.array(
            [-np.inf if low is None else low, np.inf if high is None else high], float
        )
    except (TypeError, ValueError):
        return None
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if str(encoding.get("_Unsigned")).lower() == "true" and limits[1] < 0:
        limits[1] += 256.0**stored.itemsize
    # The range is in the packed units, unless it has the type of the unpacked values.
    whole = np.asarray(high if low is None else low).dtype.kind in "iu"
    if whole and stored.kind in "iu":
        limits += [-0.5, 0.5]
    if whole or stored.kind == "f":
        limits = np.sort(limits * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
    slack = abs(limits) * np.finfo(np.float32).eps
    return (limits[0] - slack[0], limits[1] + slack[1]) if limits[0] < limits[1] else None


def bad_flags(variable: xr.Variable) -> tuple[float, ...]:
    """Return the values of a quality flag whose meanings say that a reading is bad."""
    meanings = str(variable.attrs.get("flag_meanings", "")).lower().split()
    values = np.ravel(variable.attrs.get("flag_values", []))
    if (
        len(meanings) != len(values)
        or values.dtype.kind not in "fiu"
        or "flag_masks" in variable.attrs
    ):
        return ()
    bad = re.compile(r"(bad|fail(ed)?|invalid|erroneous|rejected|missing)(_(data|value|quality))?")
    return tuple(
        float(v) for v, meaning in zip(values, meanings, strict=True) if bad.fullmatch(meaning)
    )


def grid_mapping(dataset: xr.Dataset, value: Hashable, where: str) -> tuple[str | None, list[str]]:
    """Return the CRS that a variable or its Dataset states, and a warning if it is unreadable."""
    variable = dataset.variables[value]
    mapping = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping"))
    names = (mapping.partition(":")[0], "spatial_ref", "crs")
    holders = [dataset.variables[name].attrs for name in names if name in dataset.variables][:1]
    candidates: list[Any] = []
    for attributes in (*holders, variable.attrs, dataset.attrs):
        lower = {str(key).lower(): item for key, item in attributes.items()}
        keys = ("crs_wkt", "spatial_ref", *_CRS_ATTRIBUTES)
        candidates += [lower[key] for key in keys[:2] if key in lower]
        candidates += [attributes] * ("grid_mapping_name" in lower and "epsg_code" not in lower)
        candidates += [lower[key] for key in keys[2:] if key in lower]
    if not holders and not candidates:
        return None, []
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    for stated in candidates:
        with contextlib.suppress(InputError, CRSError, KeyError):
            if isinstance(stated, dict) and "grid_mapping_name" in stated:
                stated = CRS.from_cf({k: v for k, v in stated.items() if k not in keys[:2]})
            return stated_crs(f"EPSG:{stated}" if str(stated).isdecimal() else stated), []
    return None, [f"{where}: its CRS cannot be read. Give it with crs=."]
