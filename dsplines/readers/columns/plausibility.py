"""The third step of reading: whether the first rows make sense in the roles they were given."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from dsplines.core.crs import crs_name, parse_crs, transformer
from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.readers.clean import Rows, as_floats
from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.markers import Marker, find_markers, repeated_extremes
from dsplines.readers.columns.names import plain_name
from dsplines.readers.contents import Contents

#: The rows that are looked at, for all but markers.
SAMPLE_ROWS = 100_000
#: Fewer rows than this may count upwards or repeat by chance.
_FEWEST_ROWS = 10
#: Metres outside a CRS's area of use at which a swap is looked for, and at which points cannot
#: be in it. Countries do use one zone some way beyond its edges.
_SUSPECT, _IMPOSSIBLE = 150e3, 1500e3
#: The eastings and northings of UTM away from the equator.
_EASTINGS, _NORTHINGS = (1e5, 9e5), (1e6, 1e7)


def noticed_markers(rows: Rows, contents: Contents) -> Iterator[tuple[str, Marker]]:
    """Yield each number that looks like a marker of missing values, with its column's name."""
    names = contents.columns
    columns = [("x", names["x"], rows.x), ("y", names["y"], rows.y)]
    columns += [("values", *pair) for pair in zip(names["values"], rows.values, strict=False)]
    columns += [("covariates", "a covariate", column) for column in rows.covariates]
    for role, name, column in columns:
        floats = as_floats(column, role, contents.where)
        markers = find_markers(floats)[0]
        if role == "values":
            rest = floats[~np.isin(floats, [one.value for one in markers])] if markers else floats
            markers += repeated_extremes(rest)
        for marker in markers:
            if marker.sure or role == "values":
                yield name, marker


def doubts_of_sites(x: Floats, y: Floats, contents: Contents, crs: str | None) -> list[str]:
    """Return warnings about x and y. What we chose ourselves and cannot be right is refused."""
    if not len(x):
        return []
    names = f"x is {contents.columns['x']!r} and y is {contents.columns['y']!r}"
    problem, sure = _counting(x, y, contents)
    if not problem:
        problem, sure = _misplaced(x, y, crs, contents) if crs else (_turned(x, y, contents), False)
    if not problem:
        return []
    message = f"{contents.where}: {names}, but {problem}"
    if sure and contents.basis in ("name", "position"):
        raise InputError(message)
    return [message]


def _counting(x: Floats, y: Floats, contents: Contents) -> tuple[str, bool]:
    """Notice an axis that only numbers the rows."""
    if contents.basis != "position" or len(x) < _FEWEST_ROWS:
        return "", False
    for name, axis, other in (("x", x, y), ("y", y, x)):
        steps = np.diff(axis)
        if (axis % 1 == 0).all() and (steps > 0).all() and (other % 1 != 0).any():
            problem = f"{name} looks like a row number or an identifier. Choose with columns=."
            return problem, bool((steps == 1).all())
    return "", False


def _is_local(x: Floats, y: Floats) -> bool:
    """Whether the points lie about the origin, as on a site's own grid."""
    gap = math.hypot(*(max(axis.min(), -axis.max(), 0) for axis in (x, y)))
    return bool(gap <= 0.5 * max(np.ptp(x), np.ptp(y)) or len(x) < _FEWEST_ROWS)


def _turned(x: Floats, y: Floats, contents: Contents) -> str:
    """Notice northing before easting, where no CRS can show it."""
    if contents.basis not in ("position", "name") or _is_local(x, y):
        return ""

    def within(axis: Floats, limits: tuple[float, float]) -> bool:
        return bool(limits[0] <= axis.min() and axis.max() <= limits[1])

    degrees = within(abs(x), (0, 90)) and within(abs(y), (90, 180)) and contents.basis == "position"
    if degrees or (within(x, _NORTHINGS) and within(y, _EASTINGS)):
        return (
            f"they look swapped: x is about {np.median(x):.7g} and y {np.median(y):.7g}, like a "
            f"{'latitude and a longitude' if degrees else 'northing and an easting'}. Confirm or "
            "change the order with columns=."
        )
    return ""


def _misplaced(x: Floats, y: Floats, crs: str, contents: Contents) -> tuple[str, bool]:
    """Notice points that cannot lie in their CRS."""
    east, north = float(np.median(x)), float(np.median(y))
    place = f"({east:.7g}, {north:.7g})"
    swapped = "they seem to be swapped. Give the easting or longitude first in columns=."
    reference = parse_crs(crs)
    if reference.is_geographic:
        pole = math.pi / 2 / reference.axis_info[0].unit_conversion_factor * (1 + 1e-9)
        if abs(north) <= pole and abs(east) <= 8 * pole:
            return "", False
        if abs(east) <= pole and abs(north) <= 4 * pole:
            return f"{north:.7g} cannot be a latitude: {swapped}", True
        return (
            f"{place} is not a longitude and latitude in degrees, as {crs_name(crs)} needs. Check "
            "crs= and columns=."
        ), True
    if _is_local(x, y) or (area := _area(crs)) is None:
        return "", False

    def outside(first: float, second: float) -> float:
        gaps = (area[0] - first, first - area[2], area[1] - second, second - area[3], 0)
        return max(gaps) * float(reference.axis_info[0].unit_conversion_factor)

    if abs(x).max() <= 360 and abs(y).max() <= 90:
        return (
            f"points such as {place} look like degrees, and {crs_name(crs)} is not in degrees. To "
            "project them, give crs='EPSG:4326' and the other as to_crs=."
        ), False
    if outside(east, north) > _SUSPECT and outside(north, east) < _SUSPECT / 3:
        return f"{place} is far outside {crs_name(crs)}: {swapped}", True
    if outside(east, north) > _IMPOSSIBLE:
        return f"{place} is far outside {crs_name(crs)}. Check crs= and columns=.", False
    # Surveyors in Poland, Germany, Finland and Japan call the northing X, and GIS programs do not.
    axis = reference.axis_info[0]
    theirs = axis.direction == "north" and axis.abbrev.upper() == "X" and not outside(north, east)
    if theirs and contents.basis == "name" and plain_name(contents.columns["x"]) == "x":
        return (
            f"in {crs_name(crs)} X is the northing, so they may be swapped. Give the easting first "
            "in columns=."
        ), False
    return "", False


@lru_cache(maxsize=16)
def _area(crs: str) -> tuple[float, ...] | None:
    """Return the west, south, east and north of a projection's area of use, in its own units."""
    reference = parse_crs(crs).to_2d()
    if not reference.is_projected or reference.geodetic_crs is None:
        return None
    if reference.area_of_use is None and (code := reference.to_epsg()):
        reference = parse_crs(code)  # The WKT of a .prj leaves the area out.
    if reference.area_of_use is None or reference.geodetic_crs is None:
        return None
    projection = transformer(reference.geodetic_crs, reference)
    bounds = projection.transform_bounds(*reference.area_of_use.bounds)
    return bounds if np.isfinite(bounds).all() else None


def doubts_of_repeats(sites: np.ndarray, contents: Contents) -> list[str]:
    """Warn of readings that would be blended. `sites` has a row of x, y and perhaps the time.

    A ship's track has times too, but it does not repeat its sites.
    """
    parameter = next((n for n in contents.spare if plain_name(n) in vocabulary.PARAMETERS), None)
    if not (contents.time or contents.unused_time or parameter):
        return []
    order = sites[np.lexsort(sites.T)]
    repeats = np.count_nonzero((order[1:] == order[:-1]).all(axis=1))
    if 3 * repeats < len(sites) or not repeats:
        return []
    times = contents.spare_times
    if parameter:
        advice = (
            f" For a surface at each time, give time={times[0]!r}." if contents.unused_time else ""
        )
        return [
            f"Sites repeat, and the rows of every {parameter!r} are fitted as one surface. Keep "
            f"the rows of one, or give each its own column.{advice}"
        ]
    if contents.time is None:
        return [
            "Sites repeat, and all times are fitted as one surface. For a surface at each time, "
            f"give time={','.join(times[:4]) or contents.unused_time!r}."
        ]
    both = ",".join([contents.columns.get("time", ""), *times[:3]])
    return [
        "Sites repeat within each time, and their readings are fitted as one surface. "
        + (f"To part them, give time={both!r}." if times else "Check that they are one quantity.")
    ]
