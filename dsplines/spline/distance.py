"""Distances from grid nodes to the data, from the sites that a model has noted."""

import math

import numpy as np

from dsplines.compiled.policy import kernel
from dsplines.core.types import Floats
from dsplines.spline.mesh import Mesh
from dsplines.spline.pyramid import SiteLevel

#: About the most sites that are held at once.
_SITES = 1 << 20
#: Up to this many pairs of a node and a site are compared directly.
_PAIRS = 600


def _factors(mesh: Mesh, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return (a, b) for each x and (c, d) for each y, so that a place is at (a c, b c, d).

    Straight lines between such places measure distance: chords, on the globe.
    """
    if not mesh.geographic:
        return np.stack([x, np.zeros_like(x)]), np.stack([np.ones_like(y), y * mesh.aspect])
    longitude, latitude = np.radians(x), np.radians(y)
    return (
        np.stack([np.cos(longitude), np.sin(longitude)]),
        np.stack([np.cos(latitude), np.sin(latitude)]),
    )


@kernel
def _lower(across: Floats, up: Floats, sites: Floats, best: Floats) -> None:
    """Lower `best`, the nodes' squared distances, to those of the (n, 3) sites, reordering them.

    The grid is halved again and again, and each part keeps only the sites that may be the
    nearest to one of its nodes. They are moved to the front, so no part needs a list of its own.
    """
    stack = [(0, up.shape[1], 0, across.shape[1], len(sites))]
    while len(stack):
        top, bottom, left, right, count = stack.pop()
        if (bottom - top) * (right - left) * count <= _PAIRS or bottom - top == right - left == 1:
            for row in range(top, bottom):
                for column in range(left, right):
                    a, b = across[0, column] * up[0, row], across[1, column] * up[0, row]
                    d, least = up[1, row], best[row, column]
                    for site in range(count):
                        da, db, dd = sites[site, 0] - a, sites[site, 1] - b, sites[site, 2] - d
                        least = min(least, da * da + db * db + dd * dd)
                    best[row, column] = least
            continue

        # The part lies within `radius` of its middle node, on the plane and on the globe.
        middle_row, middle_column = (top + bottom) // 2, (left + right) // 2
        a, b = across[0, middle_column], across[1, middle_column]
        c, d = up[0, middle_row], up[1, middle_row]
        wide = high = widest = 0.0
        for column in range(left, right):
            wide = max(wide, (across[0, column] - a) ** 2 + (across[1, column] - b) ** 2)
        for row in range(top, bottom):
            high = max(high, (up[0, row] - c) ** 2 + (up[1, row] - d) ** 2)
            widest = max(widest, abs(up[0, row] * c))
        wide *= widest
        radius, a, b = math.sqrt(wide + high), a * c, b * c

        nearest = 0
        least = np.inf
        for site in range(count):
            da, db, dd = sites[site, 0] - a, sites[site, 1] - b, sites[site, 2] - d
            square = da * da + db * db + dd * dd
            if square < least:
                nearest = site
                least = square
        gap, settled = max(math.sqrt(least) - radius, 0.0) ** 2, True
        for row in range(top, bottom):
            for column in range(left, right):
                settled &= best[row, column] <= gap
            if not settled:
                break
        if settled:
            continue

        # A site is dropped if the whole part is on the nearest site's side of their bisector.
        first, second, third = sites[nearest, 0], sites[nearest, 1], sites[nearest, 2]
        kept = 0
        for site in range(count):
            p, q, r = sites[site, 0], sites[site, 1], sites[site, 2]
            excess = (p - a) ** 2 + (q - b) ** 2 + (r - d) ** 2 - least
            apart = (p - first) ** 2 + (q - second) ** 2 + (r - third) ** 2
            if site == nearest or excess * excess <= 4 * (wide + high) * apart:
                for axis in range(3):
                    sites[site, axis], sites[kept, axis] = sites[kept, axis], sites[site, axis]
                kept += 1
        if bottom - top == 1 or (wide > high and right - left > 1):
            stack.append((top, bottom, left, middle_column, kept))
            stack.append((top, bottom, middle_column, right, kept))
        else:
            stack.append((top, middle_row, left, right, kept))
            stack.append((middle_row, bottom, left, right, kept))


def to_data(mesh: Mesh, level: SiteLevel, layer: int, x: Floats, y: Floats) -> Floats:
    """Return distances shaped (len(y), len(x)): in units of x, or degrees of arc on the globe."""
    tiling, (first, keys) = level.tiling, level.layer(layer)
    if not len(keys):
        return np.full((len(y), len(x)), np.nan)
    _, columns, rows = tiling.locate(keys)

    def sites_in(slot: int) -> Floats:
        (a, b), (c, d) = _factors(mesh, *level.sites_in(mesh, first + slot))
        return np.stack([a * c, b * c, d], axis=1)

    # Lower bounds on the distance from each block to the grid.
    wests, souths = mesh.from_cells(columns, rows)
    easts, norths = mesh.from_cells(columns + tiling.block_columns, rows + tiling.block_rows)
    along_x = np.maximum(wests - x.max(), x.min() - easts).clip(0)
    along_y = np.maximum(souths - y.max(), y.min() - norths).clip(0)
    if mesh.geographic:
        other_way = 360 - (np.maximum(easts, x.max()) - np.minimum(wests, x.min()))
        along_x = np.minimum(along_x, other_way).clip(0)
        narrowest = np.cos(np.radians(min(max(np.abs(y).max(), *np.abs(mesh.region[2:])), 90)))
        chords = 2 * np.sin(np.radians([along_x, along_y]) / 2)
        away = np.hypot(narrowest * chords[0], chords[1])
    else:
        away = np.hypot(along_x, along_y * mesh.aspect)

    nodes = _factors(mesh, x, y)
    best: Floats = np.full((len(y), len(x)), np.inf)
    waiting = away.argsort()[::-1].tolist()
    while waiting and away[waiting[-1]] < (reach := math.sqrt(best.max())):
        # Until every node has a distance, only the nearest blocks are worth reading.
        reach = away[waiting[-1]] if math.isinf(reach) else reach
        sites, count = [], 0
        while waiting and away[waiting[-1]] <= reach and count < _SITES:
            sites.append(sites_in(waiting.pop()))
            count += len(sites[-1])
        _lower(*nodes, np.concatenate(sites), best)
    np.sqrt(best, out=best)
    return arc_degrees(best) if mesh.geographic else best


def arc_degrees(chords: Floats) -> Floats:
    """Return the angles that chords of the unit sphere span."""
    angles: Floats = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    return angles


def on_globe(degrees: Floats) -> Floats:
    """Turn pairs (longitude, latitude) into unit vectors."""
    cosines, sines = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    around = np.stack([cosines[..., 0], sines[..., 0]], axis=-1)
    return np.concatenate([around * cosines[..., 1:], sines[..., 1:]], axis=-1)
