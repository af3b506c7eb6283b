"""The variables that a grid can hold: values, and what follows from exact derivatives.

With p and q the rise per unit of ground eastward and northward, and r, s, t the second
derivatives (xx, xy, yy) in the same units:

    slope               atan(sqrt(p^2 + q^2))
    profile curvature   -(r p^2 + 2 s p q + t q^2) / ((p^2 + q^2) (1 + p^2 + q^2)^(3/2))
    plan curvature      -(r q^2 - 2 s p q + t p^2) / (p^2 + q^2)^(3/2)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsplines.core.checks import did_you_mean
from dsplines.core.crs import Metric
from dsplines.core.layers import Layers
from dsplines.core.types import Derivative, Floats
from dsplines.errors import InputError
from dsplines.options.grid_options import GridOptions

#: Gives a derivative, in units of z per unit of ground. Callers must not change the array.
Derivatives = Callable[[Derivative], Floats]

VALUES = "z"
DISTANCE = "distance"
UNCERTAINTY = "uncertainty"
_SUN_AZIMUTH, _SUN_ALTITUDE = math.radians(315), math.radians(45)


def hillshade(p: Floats, q: Floats) -> Floats:
    """Return the cosine between the surface normal and a sun in the north-west, from 0 to 1."""
    toward_sun = p * math.sin(_SUN_AZIMUTH) + q * math.cos(_SUN_AZIMUTH)
    light = math.sin(_SUN_ALTITUDE) - math.cos(_SUN_ALTITUDE) * toward_sun
    shade: Floats = np.clip(light / np.sqrt(1 + p * p + q * q), 0, 1)
    return shade


def _slope(derivative: Derivatives, rise: float) -> Floats:
    slope: Floats = np.degrees(np.arctan(rise * np.hypot(derivative((1, 0)), derivative((0, 1)))))
    return slope


def _aspect(derivative: Derivatives, rise: float) -> Floats:
    p, q = derivative((1, 0)), derivative((0, 1))
    aspect: Floats = 180 + np.degrees(np.arctan2(p, q))
    aspect[aspect == 360] = 0
    aspect[(p == 0) & (q == 0)] = np.nan
    return aspect


def _hillshade(derivative: Derivatives, rise: float) -> Floats:
    return hillshade(rise * derivative((1, 0)), rise * derivative((0, 1)))


def _bending(derivative: Derivatives, across: bool) -> tuple[Floats, Floats]:
    """Return minus the second derivative along or across the gradient, and the gradient's size."""
    p, q = derivative((1, 0)), derivative((0, 1))
    steepness = np.hypot(p, q)
    # Level ground has no direction; dividing by infinity makes its curvatures zero.
    size = np.where(steepness == 0, np.inf, steepness)
    u, v = (-q / size, p / size) if across else (p / size, q / size)
    r, s, t = derivative((2, 0)), derivative((1, 1)), derivative((0, 2))
    return -(r * u * u + 2 * s * u * v + t * v * v), size


def _profile_curvature(derivative: Derivatives, rise: float) -> Floats:
    bending, steepness = _bending(derivative, across=False)
    return rise * bending / (1 + (rise * steepness) ** 2) ** 1.5


def _plan_curvature(derivative: Derivatives, rise: float) -> Floats:
    bending, steepness = _bending(derivative, across=True)
    return bending / steepness


@dataclass(frozen=True)
class Quantity:
    """One kind of derived variable."""

    #: The order of the derivatives that it needs.
    order: int
    long_name: str
    #: A template, over the units of z and of the ground.
    units: str
    #: A derivative, or a function of the derivatives and of the ground units in a unit of z.
    formula: Derivative | Callable[[Derivatives, float], Floats]


QUANTITIES = {
    "dz_dx": Quantity(1, "eastward derivative", "{z} {ground}-1", (1, 0)),
    "dz_dy": Quantity(1, "northward derivative", "{z} {ground}-1", (0, 1)),
    "slope": Quantity(1, "slope", "degree", _slope),
    "aspect": Quantity(1, "downhill direction, clockwise from north,", "degree", _aspect),
    "hillshade": Quantity(1, "hillshade, lit from the north-west,", "1", _hillshade),
    "d2z_dx2": Quantity(2, "second derivative in x", "{z} {ground}-2", (2, 0)),
    "d2z_dxdy": Quantity(2, "mixed second derivative", "{z} {ground}-2", (1, 1)),
    "d2z_dy2": Quantity(2, "second derivative in y", "{z} {ground}-2", (0, 2)),
    "profile_curvature": Quantity(2, "profile curvature", "{ground}-1", _profile_curvature),
    "plan_curvature": Quantity(2, "plan curvature", "{ground}-1", _plan_curvature),
}


@dataclass(frozen=True)
class Variable:
    """One array of a grid."""

    name: str
    #: VALUES, DISTANCE, UNCERTAINTY, or a key of QUANTITIES.
    quantity: str
    #: The number of the surface's variable that it comes from.
    source: int
    #: Ground units in one unit of that variable.
    rise: float
    attributes: dict[str, Any]


def _meaning(asked: str, names: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """Return the quantity that a name asks for, and the surface's variables to take it of."""
    if asked in names:
        return VALUES, (asked,)
    if asked not in QUANTITIES:
        for base in names:
            quantity = asked.removeprefix(f"{base}_")
            if quantity != asked and quantity in (*QUANTITIES, DISTANCE, UNCERTAINTY):
                return quantity, (base,)
    return asked, names


def asks_for_uncertainty(variables: Iterable[str] | None) -> bool:
    """Whether some variables' names include an uncertainty, such as "rain_uncertainty"."""
    return any(name.rpartition("_")[2] == UNCERTAINTY for name in variables or ())


NO_UNCERTAINTY = "This surface was fitted without an uncertainty. Fit it with uncertainty=True."


def check_variables(
    options: GridOptions, names: tuple[str, ...], highest_derivative: int | None, has_distance: bool
) -> None:
    """Refuse variables that a surface with these names and this smoothness cannot give."""
    asked = [_meaning(name, names)[0] for name in options.variables or ()]
    known = list(dict.fromkeys([*names, VALUES, *QUANTITIES, DISTANCE, UNCERTAINTY]))
    for name in asked:
        if name not in known:
            hint = did_you_mean(name, known)
            raise InputError(f"variables: {name!r} is not one of {', '.join(known)}.{hint}")
        order = QUANTITIES[name].order if name in QUANTITIES else 0
        if highest_derivative is not None and order > highest_derivative:
            raise InputError(
                f"variables: {name!r} needs derivatives of order {order}, and this surface has "
                f"them up to order {highest_derivative}. Fit with continuity={order}."
            )
    if not has_distance and (DISTANCE in asked or options.max_distance is not None):
        raise InputError(
            "This spline has no data sites to measure from: leave out distance and max_distance."
        )


def choose_variables(
    options: GridOptions, layers: Layers, ground: Metric, height_units: str | None
) -> tuple[Variable, ...]:
    """List a grid's arrays. With several variables, derived ones are named as in "rain_slope"."""
    chosen = {}
    for asked in options.variables or layers.names:
        quantity, bases = _meaning(asked, layers.names)
        for base in bases:
            source = layers.names.index(base)
            attributes = dict(layers.attributes.get(base, {}))
            units = options.z_units or attributes.get("units") or height_units
            if quantity == VALUES:
                name = base
                attributes |= {"units": units} if units else {}
            else:
                name = f"{base}_{quantity}" if len(layers.names) > 1 else quantity
                attributes = _derived_attributes(quantity, base, units, ground.units)
            chosen[name] = Variable(name, quantity, source, ground.rise(units), attributes)
    return tuple(chosen.values())


def of_uncertainty(layers: Layers) -> Layers:
    """Name and describe the uncertainties of some layers, as a grid does."""
    several = len(layers.names) > 1
    own = {
        f"{base}_" * several + UNCERTAINTY: _derived_attributes(
            UNCERTAINTY, base, layers.attributes.get(base, {}).get("units"), None
        )
        for base in layers.names
    }
    return replace(layers, names=tuple(own), attributes={**layers.attributes, **own})


def _derived_attributes(
    quantity: str, base: str, z_units: str | None, ground_units: str | None
) -> dict[str, Any]:
    if quantity == DISTANCE:
        long_name, template = "distance to the nearest datum", "{ground}"
    elif quantity == UNCERTAINTY:
        long_name, template = "standard deviation of a new reading", "{z}"
    else:
        long_name, template = QUANTITIES[quantity].long_name, QUANTITIES[quantity].units
    attributes = {"long_name": f"{long_name} of {base}"}
    if (z_units or "{z}" not in template) and (ground_units or "{ground}" not in template):
        if ground_units and " " in ground_units:
            ground_units = f"({ground_units})"
        attributes["units"] = template.format(z=z_units, ground=ground_units)
    return attributes
