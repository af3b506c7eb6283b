"""A domain's sites as kriging takes them: less their plane, and over their range."""

import math
from typing import NamedTuple

import numpy as np

from dsplines.compiled.policy import helper
from dsplines.core.types import Floats
from dsplines.local.adaptive.kriging import NOISE, RADIUS, VALUE, X, Y
from dsplines.local.adaptive.neighbours import MOST_SITES, Domain
from dsplines.local.adaptive.sites import COUNT, FILLED, WEIGHT, Z

#: The least and the most noise of a site, relative to the nugget, that single precision allows.
_LEAST_NOISE, _MOST_NOISE = 0.03, 1e6
#: The nearest so many sites show the usual spacing and noise.
_USUAL_SITES = 16
#: In cells: about how far the points of a square lie from their mean.
_RADIUS = 0.09
#: The plane is flattened by a ridge of this many times the share that it leaves unexplained, and
#: by as much again if there are too few sites to tell.
_DOUBT, _FEWEST_FOR_A_PLANE = 0.5, 6
#: Less relief than this share of the range counts as none, so that rounding cannot matter.
_LEAST_RELIEF = 1e-3

#: The numbers that describe the readings. A value is LEVEL + RANGE * (reading + plane), and the
#: plane is zero at the first site. LOW and HIGH bound the values, in the units of the readings.
LEVEL, RANGE, LOW, HIGH, SLOPE_X, SLOPE_Y = range(6)
#: Then come the values' root mean square about the plane, the sites' spacing in cells, the spacings
#: to the farthest, the most FILLED of the nearest, and the noise of a new reading over that of
#: the usual site.
RELIEF, SPACING, REACH, MOST_FILLED, NEW_NOISE = range(6, 11)


class Readings(NamedTuple):
    """Room for a domain's readings."""

    table: Floats
    summary: Floats


def readings_room() -> Readings:
    """Allocate `Readings`."""
    return Readings(np.empty((MOST_SITES, RADIUS + 1)), np.empty(NEW_NOISE + 1))


@helper
def read(sites: Floats, domain: Domain, count: int, readings: Readings) -> None:
    """Fill the readings, and their summary."""
    table, summary = readings.table, readings.summary
    low, high, precision, reach = np.inf, -np.inf, 0.0, 1e-6
    usual, squares, filled = min(count, _USUAL_SITES), 1e-12, 0.0
    for number in range(count):
        site = domain.chosen[number]
        low, high = min(low, sites[site, Z]), max(high, sites[site, Z])
        x, y = domain.offsets[number, 0], domain.offsets[number, 1]
        table[number, X], table[number, Y], reach = x, y, max(reach, x * x + y * y)
        table[number, RADIUS] = _RADIUS * (1 << domain.levels[number])
        # Close readings share much of their error, so a mean gains only the root of their number.
        table[number, NOISE] = math.sqrt(sites[site, COUNT]) / sites[site, WEIGHT]
        if number < usual and not domain.levels[number]:
            filled = max(filled, sites[site, FILLED])
        squares += (number < usual) * (x * x + y * y)
        precision += (number < usual) / (table[number, NOISE] * usual)
    level, scale = sites[domain.chosen[0], Z], 1 / max(high - low, 1e-300)
    for number in range(count):
        table[number, VALUE] = (sites[domain.chosen[number], Z] - level) * scale
        table[number, NOISE] = min(max(table[number, NOISE] * precision, _LEAST_NOISE), _MOST_NOISE)
    # The nearest n of evenly spread sites have squared distances that sum to (n s)^2 / (2 pi).
    summary[SPACING] = math.sqrt(2 * math.pi * squares) / usual
    summary[REACH] = math.sqrt(reach) / summary[SPACING]
    summary[LEVEL], summary[RANGE] = level, high - low
    summary[LOW], summary[HIGH] = (low - level) * scale, (high - level) * scale
    summary[MOST_FILLED], summary[NEW_NOISE] = filled, precision
    _remove_plane(readings, count)


@helper
def _remove_plane(readings: Readings, count: int) -> None:
    """Take the sites' plane out of the readings, as far as it explains them."""
    table, summary = readings.table, readings.summary
    total = x = y = z = xx = xy = yy = xz = yz = zz = 0.0
    near = table[count // 2, X] ** 2 + table[count // 2, Y] ** 2 + 1e-6
    for number in range(count):
        p, q, value = table[number, X], table[number, Y], table[number, VALUE]
        weight = 1 / ((near + p * p + q * q) * max(table[number, NOISE], 1.0))
        total, x, y, z = total + weight, x + weight * p, y + weight * q, z + weight * value
        xx, xy, yy = xx + weight * p * p, xy + weight * p * q, yy + weight * q * q
        xz, yz, zz = xz + weight * p * value, yz + weight * q * value, zz + weight * value * value
    xx, xy, yy = xx - x * x / total, xy - x * y / total, yy - y * y / total
    xz, yz, zz = xz - x * z / total, yz - y * z / total, zz - z * z / total + 1e-300
    # Sites on one line say nothing of the slope across it, which this ridge leaves at zero.
    ridge = 1e-9 * (xx + yy) + 1e-300
    slope_x = slope_y = left = 0.0
    for _ in range(2):
        determinant = (xx + ridge) * (yy + ridge) - xy * xy + 1e-300
        slope_x = ((yy + ridge) * xz - xy * yz) / determinant
        slope_y = ((xx + ridge) * yz - xy * xz) / determinant
        left = max(zz - slope_x * xz - slope_y * yz, 0.0)
        ridge += (xx + yy) * _DOUBT * (left / zz + (count < _FEWEST_FOR_A_PLANE))
    summary[RELIEF] = summary[RANGE] * (math.sqrt(left / total) + _LEAST_RELIEF)
    summary[SLOPE_X], summary[SLOPE_Y] = slope_x, slope_y
    for number in range(1, count):
        table[number, VALUE] -= plane_at(readings, table[number, X], table[number, Y])


@helper
def plane_at(readings: Readings, x: float, y: float) -> float:
    """What was taken out at a place."""
    first, summary = readings.table[0], readings.summary
    return float(summary[SLOPE_X] * (x - first[X]) + summary[SLOPE_Y] * (y - first[Y]))
