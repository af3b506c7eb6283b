"""What heights are measured in and from, and the one place where two such references are compared.

A reference lives in a CRS's vertical axis and in a variable's attributes, which have the last
word. Points, stored models and grids all have both, so `reference_of` serves for each.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from dsplines.core.crs import length_name, metres_in, parse_crs
from dsplines.core.layers import Layers
from dsplines.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS

#: CF's standard names tell only the kind of a datum, which agrees with any datum of that kind.
_ELLIPSOID, _GEOID = "the ellipsoid", "the geoid"
_STANDARD_DATUMS = {"_reference_ellipsoid": _ELLIPSOID, "_geoid": _GEOID, "_mean_sea_level": _GEOID}
_STANDARD_DEPTH = re.compile(r"(sea_floor_)?depth(_below_\w+)?")
_STANDARD_HEIGHT = re.compile(r"(surface_|bedrock_)?(altitude|height_above_\w+)")
#: The attributes, beside its units, in which a variable may state its reference.
HEIGHT_ATTRIBUTES = ("vertical_datum", "positive")
_NO_NAME = re.compile(r"unknown|unnamed|undefined|unspecified|none|$", re.IGNORECASE)


@dataclass(frozen=True)
class HeightReference:
    """The unit, datum and direction of heights. What is None is unstated, and agrees with anything.

    >>> feet, metres = crs_reference("EPSG:32618+8228"), crs_reference("EPSG:32618+5703")
    >>> feet.factor_to(metres), feet.factor_to(HeightReference())
    (0.3048, 1.0)
    """

    #: The metres in one unit.
    metres: float | None = None
    datum: str | None = None
    #: Whether the values are depths.
    down: bool | None = None

    def __str__(self) -> str:
        unit = f" in {length_name(self.metres)}" if self.metres else ""
        datum = f" from {self.datum}" if self.datum else ""
        return f"{'depths' if self.down else 'heights'}{unit}{datum}"

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Sorts heights in metres first, so that the order of the inputs does not decide."""
        return self.metres is None, bool(self.down), abs(math.log(self.metres or 1))

    def factor_to(
        self, target: HeightReference, ours: str = "one input", theirs: str = "another"
    ) -> float:
        """Return what turns these values into the target's, or refuse, naming both as given."""
        both = f"{ours} has {self}, but {theirs} has {target}"
        if self.datum and target.datum and not _same_datum(self.datum, target.datum):
            raise InputError(
                f"{both}: their heights differ in datum, which dsplines never changes. Convert "
                "the heights first, or correct the CRS that is wrong."
            )
        is_reversed = {self.down, target.down} == {True, False}
        if is_reversed and not (self.datum and target.datum):
            raise InputError(
                f"{both}, and nothing says that they start from the same level. Convert one to "
                "the other first, or give both a vertical CRS."
            )
        ratio = self.metres / target.metres if self.metres and target.metres else 1.0
        # Programs write the US survey foot with different numbers of digits.
        ratio = 1.0 if math.isclose(ratio, 1, rel_tol=1e-7) else ratio
        return -ratio if is_reversed else ratio

    def agrees_with(self, other: HeightReference) -> bool:
        """Whether a value means the same in both."""
        with contextlib.suppress(InputError):
            return self.factor_to(other) == 1
        return False

    def filled_from(self, other: HeightReference) -> HeightReference:
        """Take from another reference what this one does not state."""
        pairs = zip(astuple(self), astuple(other), strict=True)
        return HeightReference(*(theirs if ours is None else ours for ours, theirs in pairs))


def reference_of(crs: CRS | str | None, layers: Layers, name: str | None = None) -> HeightReference:
    """Return the reference of a variable, by default the first, of points or of a stored model.

    >>> print(reference_of("EPSG:32618+5715", Layers(attributes={"z": {"units": "feet"}})))
    depths in ft from Mean Sea Level
    """
    attributes = layers.attributes.get(name or layers.names[0], {})
    if not may_be_heights(attributes):
        return HeightReference()
    standard, datum = str(attributes.get("standard_name")), attributes.get("vertical_datum", "")
    implied = HeightReference()
    if (is_depth := bool(_STANDARD_DEPTH.fullmatch(standard))) or _STANDARD_HEIGHT.match(standard):
        kinds = (kind for ending, kind in _STANDARD_DATUMS.items() if standard.endswith(ending))
        implied = HeightReference(None, next(kinds, None), is_depth)
    down = {"up": False, "down": True}.get(str(attributes.get("positive")).lower(), implied.down)
    own = HeightReference(metres_in(attributes.get("units")), _datum(str(datum)), down)
    return own.filled_from(crs_reference(crs)).filled_from(implied)


def may_be_heights(attributes: Mapping[str, Any]) -> bool:
    """Whether a variable's units, if it has any, are a length."""
    return not attributes.get("units") or metres_in(attributes["units"]) is not None


def crs_reference(crs: CRS | str | None) -> HeightReference:
    """Return what a CRS's vertical axis states, if it has one."""
    return HeightReference() if crs is None else _of_text(crs if isinstance(crs, str) else crs.srs)


def likely_metres(crs: CRS | str) -> float:
    """Return the metres in the unit that a CRS's heights have, or else are taken to have."""
    parsed = parse_crs(crs)
    across = 1.0 if parsed.is_geographic else float(parsed.axis_info[0].unit_conversion_factor)
    return crs_reference(crs).metres or across


def labelled(layers: Layers, name: str, reference: HeightReference, crs: CRS | None) -> Layers:
    """Add to a variable's attributes what `reference_of` needs beside a CRS to find a reference."""
    found, attributes = reference_of(crs, layers, name), dict(layers.attributes.get(name, {}))
    if not may_be_heights(attributes):
        return layers
    if reference.metres and not (found.metres and math.isclose(found.metres, reference.metres)):
        attributes["units"] = length_name(reference.metres)
    if reference.datum not in (None, found.datum):
        attributes["vertical_datum"] = reference.datum
    if reference.down not in (None, found.down):
        attributes["positive"] = "down" if reference.down else "up"
        if found.down is not None:  # These named the opposite.
            attributes.pop("standard_name", None)
            attributes.pop("long_name", None)
    return replace(
        layers, attributes=layers.attributes | ({name: attributes} if attributes else {})
    )


def true_crs(crs: CRS | None, references: Iterable[HeightReference]) -> CRS | None:
    """Return a CRS without its vertical axis, if that is false of all these variables."""
    if crs is None or any(crs_reference(crs).agrees_with(one) for one in references):
        return crs
    return parse_crs(crs.to_2d().to_wkt())


def ellipsoid_of(crs: CRS) -> str:
    """Name the datum of heights above a CRS's ellipsoid."""
    name = crs.datum.name.removesuffix(" ensemble") if crs.datum else ""
    # Each realisation of a datum is within centimetres of the others.
    return _ELLIPSOID if _NO_NAME.match(name) else f"{_ELLIPSOID} of {name.partition(' (')[0]}"


@lru_cache(maxsize=64)
def _of_text(text: str) -> HeightReference:
    crs = parse_crs(text)
    crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
    part = (crs.sub_crs_list or [crs])[-1]
    part = part.source_crs if part.is_bound and part.source_crs else part
    axis = next((axis for axis in part.axis_info if axis.direction in ("up", "down")), None)
    if axis is None:
        return HeightReference()
    if part.ellipsoid is not None:
        datum: str | None = ellipsoid_of(part)
    else:
        described = part.to_json_dict()
        datum = _datum(described.get("datum", described.get("datum_ensemble", {})).get("name", ""))
    return HeightReference(axis.unit_conversion_factor, datum, axis.direction == "down")


@lru_cache(maxsize=64)
def _datum(name: str) -> str | None:
    """Return the usual name of a vertical datum, such as NAVD88; None if it names none."""
    if _NO_NAME.match(name):
        return None
    from pyproj.crs import Datum  # type: ignore[attr-defined]
    from pyproj.crs.enums import DatumType
    from pyproj.exceptions import CRSError

    if name == _GEOID or name.startswith(_ELLIPSOID):
        return name
    if "ellipsoid" in name.lower():
        return _ELLIPSOID
    with contextlib.suppress(CRSError):
        kind = DatumType.VERTICAL_REFERENCE_FRAME
        return str(Datum.from_name(name, "EPSG", kind).name)  # type: ignore[call-arg]
    return name


def _same_datum(first: str, second: str) -> bool:
    if {first, second} & {_ELLIPSOID, _GEOID}:
        return first.startswith(_ELLIPSOID) == second.startswith(_ELLIPSOID)
    return re.sub(r"[\W_]", "", first).casefold() == re.sub(r"[\W_]", "", second).casefold()
