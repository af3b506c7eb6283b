"""The variables that a grid can hold. Each is one row of `QUANTITIES`.

With p and q the rise per unit of ground eastward and northward, and r, s, t the second
derivatives (xx, xy, yy) in the same units:

    slope               atan(sqrt(p^2 + q^2))
    profile curvature   -(r p^2 + 2 s p q + t q^2) / ((p^2 + q^2) (1 + p^2 + q^2)^(3/2))
    plan curvature      -(r q^2 - 2 s p q + t p^2) / (p^2 + q^2)^(3/2)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dsplines.core.checks import did_you_mean
from dsplines.core.crs import Metric, length_name
from dsplines.core.heights import HeightReference
from dsplines.core.layers import Layers
from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.options.grid_options import GridOptions

VALUES, DISTANCE, _UNCERTAINTY = "z", "distance", "uncertainty"
NO_UNCERTAINTY = "This surface was fitted without an uncertainty. Fit it with uncertainty=True."
_SUN_AZIMUTH, _SUN_ALTITUDE = math.radians(315), math.radians(45)


class Nodes(Protocol):
    """A surface at some nodes. Formulas share its arrays, and must not change them."""

    #: Ground units in one unit of z; negative where z is a depth.
    rise: float

    def derivative(self, along_x: int, along_y: int) -> Floats:
        """Return a derivative, in units of z per unit of ground."""

    def distances(self) -> Floats:
        """Return the distances to the data, in ground units."""

    def deviations(self) -> Floats:
        """Return the standard deviations."""


def hillshade(p: Floats, q: Floats) -> Floats:
    """Return the cosine between the surface normal and a sun in the north-west, from 0 to 1."""
    toward_sun = p * math.sin(_SUN_AZIMUTH) + q * math.cos(_SUN_AZIMUTH)
    light = math.sin(_SUN_ALTITUDE) - math.cos(_SUN_ALTITUDE) * toward_sun
    shade: Floats = np.clip(light / np.sqrt(1 + p * p + q * q), 0, 1)
    return shade


def _slope(at: Nodes) -> Floats:
    steepness = np.hypot(at.derivative(1, 0), at.derivative(0, 1))
    return np.asarray(np.degrees(np.arctan(abs(at.rise) * steepness)))


def _aspect(at: Nodes) -> Floats:
    p, q = at.derivative(1, 0), at.derivative(0, 1)
    aspect: Floats = 180 + np.degrees(np.arctan2(p, q) if at.rise > 0 else np.arctan2(-p, -q))
    aspect[aspect == 360] = 0
    aspect[(p == 0) & (q == 0)] = np.nan
    return aspect


def _hillshade(at: Nodes) -> Floats:
    return hillshade(at.rise * at.derivative(1, 0), at.rise * at.derivative(0, 1))


def _bending(at: Nodes, across: bool) -> tuple[Floats, Floats]:
    """Return minus the second derivative along or across the gradient, and the gradient's size."""
    p, q = at.derivative(1, 0), at.derivative(0, 1)
    steepness = np.hypot(p, q)
    # Level ground has no direction; dividing by infinity makes its curvatures zero.
    size = np.where(steepness == 0, np.inf, steepness)
    u, v = (-q / size, p / size) if across else (p / size, q / size)
    r, s, t = at.derivative(2, 0), at.derivative(1, 1), at.derivative(0, 2)
    return -(r * u * u + 2 * s * u * v + t * v * v), size


def _profile_curvature(at: Nodes) -> Floats:
    bending, steepness = _bending(at, across=False)
    return at.rise * bending / (1 + (at.rise * steepness) ** 2) ** 1.5


def _plan_curvature(at: Nodes) -> Floats:
    bending, steepness = _bending(at, across=True)
    return math.copysign(1, at.rise) * bending / steepness


@dataclass(frozen=True)
class Quantity:
    """One kind of grid variable. A grid holds it for each variable of the surface."""

    long_name: str
    #: A template, over the units of z and of the ground.
    units: str
    formula: Callable[[Nodes], Floats]
    #: The order of the derivatives that it needs.
    order: int = 0
    #: None for a signed quantity, whose colours diverge from zero.
    colour_map: str | None = None
    #: Whether it measures from the data sites. It is then known beyond `max_distance` too, and
    #: can change far from the points that did, so an update keeps none of its chunks.
    needs_sites: bool = False
    needs_uncertainty: bool = False


def _derivative(long_name: str, along_x: int, along_y: int) -> Quantity:
    order = along_x + along_y
    units = f"{{z}} {{ground}}-{order}"
    return Quantity(long_name, units, lambda at: at.derivative(along_x, along_y), order)


QUANTITIES = {
    VALUES: Quantity("values", "{z}", lambda at: at.derivative(0, 0), 0, "viridis"),
    "dz_dx": _derivative("eastward derivative", 1, 0),
    "dz_dy": _derivative("northward derivative", 0, 1),
    "slope": Quantity("slope", "degree", _slope, 1, "magma"),
    "aspect": Quantity(
        "downhill direction, clockwise from north,", "degree", _aspect, 1, "twilight"
    ),
    "hillshade": Quantity("hillshade, lit from the north-west,", "1", _hillshade, 1, "gray"),
    "d2z_dx2": _derivative("second derivative in x", 2, 0),
    "d2z_dxdy": _derivative("mixed second derivative", 1, 1),
    "d2z_dy2": _derivative("second derivative in y", 0, 2),
    "profile_curvature": Quantity("profile curvature", "{ground}-1", _profile_curvature, 2),
    "plan_curvature": Quantity("plan curvature", "{ground}-1", _plan_curvature, 2),
    DISTANCE: Quantity(
        "distance to the nearest datum",
        "{ground}",
        lambda at: at.distances(),
        colour_map="cividis",
        needs_sites=True,
    ),
    _UNCERTAINTY: Quantity(
        "standard deviation of a new reading",
        "{z}",
        lambda at: at.deviations(),
        colour_map="inferno",
        needs_uncertainty=True,
    ),
}


@dataclass(frozen=True)
class Variable:
    """One array of a grid."""

    name: str
    #: A key of `QUANTITIES`. The row itself is not held, since its formula may not pickle.
    kind: str
    #: The number of the surface's variable that it comes from.
    source: int
    #: Ground units in one unit of that variable; negative for a depth.
    rise: float
    attributes: dict[str, Any]

    @property
    def quantity(self) -> Quantity:
        return QUANTITIES[self.kind]


def _meaning(asked: str, names: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """Return the kind that a name asks for, and the surface's variables to take it of."""
    if asked in names:
        return VALUES, (asked,)
    if asked not in QUANTITIES:
        for base in names:
            kind = asked.removeprefix(f"{base}_")
            if kind != VALUES and kind in QUANTITIES:
                return kind, (base,)
    return asked, names


def kind_of(name: str) -> str:
    """Tell from an array's name, such as "rain_slope", what it holds."""
    return next((kind for kind in QUANTITIES if kind != VALUES and name.endswith(kind)), VALUES)


def asks_for_uncertainty(variables: Iterable[str] | None) -> bool:
    """Whether some variables, such as "rain_uncertainty", need a fit with an uncertainty."""
    endings = tuple(f"_{kind}" for kind, row in QUANTITIES.items() if row.needs_uncertainty)
    return any(f"_{name}".endswith(endings) for name in variables or ())


def check_variables(
    options: GridOptions, names: tuple[str, ...], highest_derivative: int | None, has_distance: bool
) -> None:
    """Refuse variables that a surface with these names and this smoothness cannot give."""
    asked = [_meaning(name, names)[0] for name in options.variables or ()]
    known = list(dict.fromkeys([*names, *QUANTITIES]))
    for name in asked:
        if name not in known:
            hint = did_you_mean(name, known)
            raise InputError(f"variables: {name!r} is not one of {', '.join(known)}.{hint}")
        order = QUANTITIES[name].order
        if highest_derivative is not None and order > highest_derivative:
            raise InputError(
                f"variables: {name!r} needs derivatives of order {order}, and this surface has "
                f"them up to order {highest_derivative}. Fit with continuity={order}."
            )
    needs_sites = options.max_distance or any(QUANTITIES[name].needs_sites for name in asked)
    if needs_sites and not has_distance:
        raise InputError(
            "This spline has no data sites to measure from: leave out distance and max_distance."
        )


def choose_variables(
    options: GridOptions, layers: Layers, ground: Metric, heights: Sequence[HeightReference]
) -> tuple[Variable, ...]:
    """List a grid's arrays. With several variables, derived ones are named as in "rain_slope"."""
    chosen = {}
    for asked in options.variables or layers.names:
        kind, bases = _meaning(asked, layers.names)
        for base in bases:
            source = layers.names.index(base)
            attributes = dict(layers.attributes.get(base, {}))
            metres, sign = heights[source].metres, -1 if heights[source].down else 1
            length = length_name(metres) if metres else None
            units = options.z_units or attributes.get("units") or length
            if kind == VALUES:
                name = base
                attributes |= {"units": units} if units else {}
            else:
                name = f"{base}_{kind}" if len(layers.names) > 1 else kind
                attributes = _derived_attributes(kind, base, units, ground.units)
            chosen[name] = Variable(name, kind, source, sign * ground.rise(units), attributes)
    return tuple(chosen.values())


def of_uncertainty(layers: Layers) -> Layers:
    """Name and describe the uncertainties of some layers, as a grid does."""
    several = len(layers.names) > 1
    own = {
        f"{base}_" * several + _UNCERTAINTY: _derived_attributes(
            _UNCERTAINTY, base, layers.attributes.get(base, {}).get("units"), None
        )
        for base in layers.names
    }
    return replace(layers, names=tuple(own), attributes={**layers.attributes, **own})


def _derived_attributes(
    kind: str, base: str, z_units: str | None, ground_units: str | None
) -> dict[str, Any]:
    long_name, template = QUANTITIES[kind].long_name, QUANTITIES[kind].units
    attributes = {"long_name": f"{long_name} of {base}"}
    if (z_units or "{z}" not in template) and (ground_units or "{ground}" not in template):
        if ground_units and " " in ground_units:
            ground_units = f"({ground_units})"
        attributes["units"] = template.format(z=z_units, ground=ground_units)
    return attributes
