"""The domain of a patch: its nearest sites, and a few farther ones in every direction.

The farther ones come from coarser levels, so that a patch beside a track sees the next track.
"""

from typing import NamedTuple

import numpy as np

from dsplines.compiled.elementary import ramp
from dsplines.compiled.lanes import aligned, any_less, fill_like, load, minimum, store, where_less
from dsplines.compiled.policy import helper, signed, unsigned
from dsplines.core.types import Floats, Integers
from dsplines.local.adaptive.sites import COUNT, FILLED, U, V
from dsplines.spline.segments import Segments, any_in, crosses

#: The most sites that a patch takes from its own level, within so many cells.
NEAREST, NEAR_CELLS = 24, 3
#: The coarser levels that it searches, each within so many of its own cells.
ANCESTORS, FAR_CELLS = 5, 2.5
#: The most farther sites in each eighth of the compass, and how much farther each must be.
_IN_OCTANT, _FARTHER = 3, 1.3
#: Where the first levels fill every octant, the data lie all around and these are enough.
_ENOUGH_LEVELS = 2
MOST_SITES = 48
#: The sites within so many cells support a vertex, each by its COUNT up to a limit. Without that,
#: a level would reach farther into voids than its patches agree, and leave lumps.
_SUPPORT_RADIUS, _MOST_COUNTED = 2.0, 2.0
#: A level comes to be kriged as that support rises between these numbers.
_SUPPORTING = 2.0, 5.0
#: Sites whose ground has been filled for about so many levels add this much, out to so many cells.
#: Otherwise every coarser level would show faintly along the edge of dense data, and a new tile
#: would change that edge however far away it was.
_SEALED, _SEALING, SUPPORT_CELLS = 2.4, 2.0, 3
#: The most sites that are compared for one patch.
MOST_CANDIDATES = 1024
#: Squared distances are compared in these steps, so that rounding breaks no tie on a lattice.
_STEPS = 4096.0
#: The octants are turned by this slope, which keeps lattices and tracks off their borders.
_TURN = 0.4137
#: Stands for an octant's best site where a barrier hid all that it had.
_HIDDEN = -2
#: The rows of the octants' table: the least squared distance of the next site, how many have been
#: taken, the best candidate's squared distance and number, and three signs that define the octant.
_BEYOND, _TAKEN, _BEST, _FOUND, _SIGNS = range(5)


class Surroundings(NamedTuple):
    """The sites of a level and of its ancestors around a block."""

    #: Level after level, each in its own cell units.
    sites: Floats
    #: For each level's cells, row after row, where their sites start; see `Window`.
    starts: Integers
    #: For each level: its first column and row, its cells in a row plus 1, and its first start.
    frames: Integers
    barriers: Segments
    #: How many of the nearest sites a patch takes.
    nearest: int


class Domain(NamedTuple):
    """Room for one patch's sites."""

    #: Their numbers, and their offsets from the patch's centre on the ground, in cell heights.
    chosen: Integers
    offsets: Floats
    #: How many levels coarser than the patch's own each site is.
    levels: Integers
    candidates: Integers
    keys: np.ndarray
    octants: Floats
    #: The most ancestors that a search has needed so far.
    searched: Integers


def domain_room() -> Domain:
    """Allocate a `Domain`."""
    octants = aligned(_SIGNS + 3, dtype=np.float32)
    octants[_SIGNS:] = np.where(np.arange(8) & np.array([[4], [2], [1]]), -1, 1)
    return Domain(
        chosen=np.empty(MOST_SITES, np.int64),
        offsets=np.empty((MOST_SITES, 2)),
        levels=np.empty(MOST_SITES, np.int64),
        candidates=np.empty(MOST_CANDIDATES, np.int64),
        keys=np.empty(MOST_CANDIDATES, np.int32),
        octants=octants,
        searched=np.ones(1, np.int64),
    )


@helper
def octant_of(x: float, y: float) -> int:
    along, across = x + _TURN * y, y - _TURN * x
    return 4 * (along < 0) + 2 * (across < 0) + (abs(along) < abs(across))


@helper
def _run(around: Surroundings, level: int, row: int, west: int, east: int) -> tuple[int, int]:
    """The first and the end of the sites in some cells of a row."""
    frame = around.frames[level]
    line = frame[3] + (row - frame[1]) * frame[2] - frame[0]
    return unsigned(around.starts[line + west]), unsigned(around.starts[line + east])


@helper
def _barriers_within(around: Surroundings, column: int, row: int, cells: float) -> bool:
    return any_in(around.barriers, column - cells, column + cells, row - cells, row + cells)


@helper
def _is_hidden(around: Surroundings, column: int, row: int, u: float, v: float) -> bool:
    return crosses(around.barriers, float(column), float(row), u, v)


@helper
def support(around: Surroundings, column: int, row: int) -> float:
    """How well a level's sites support a vertex, from 0 to 1, as their tapered count rises."""
    sites, total = around.sites, 0.0
    look = len(around.barriers.ends) > 0 and _barriers_within(around, column, row, SUPPORT_CELLS)
    for step in range(2 * SUPPORT_CELLS):
        # The middle rows come first, since in dense data they are enough.
        line = row + (step // 2 if step % 2 else -1 - step // 2)
        first, end = _run(around, signed(0), line, column - SUPPORT_CELLS, column + SUPPORT_CELLS)
        for site in range(first, end):
            u, v = sites[site, U], sites[site, V]
            squared, filled = (u - column) ** 2 + (v - row) ** 2, sites[site, FILLED]
            counted, sealed = min(sites[site, COUNT], _MOST_COUNTED), 1 - abs(filled - _SEALED)
            weight = counted * max(1 - squared / _SUPPORT_RADIUS**2, 0.0) ** 2
            weight += _SEALING * max(sealed, 0.0) * max(1 - squared / SUPPORT_CELLS**2, 0.0)
            if not (look and weight and _is_hidden(around, column, row, u, v)):
                total += weight
        if total >= _SUPPORTING[1]:
            break
    return ramp(total, _SUPPORTING)


@helper
def _nearest(
    around: Surroundings, column: int, row: int, shape: float, look: bool, domain: Domain
) -> tuple[int, float]:
    """Choose the nearest sites, nearest first; return their number and the radius squared."""
    sites, keys, most = around.sites, domain.keys, around.nearest
    count, limit = 0, 0.0
    for radius in (1.3, 2.0, float(NEAR_CELLS)):
        cells = int(np.ceil(radius))
        limit = (radius * min(shape, 1.0)) ** 2
        count, careful = 0, look and _barriers_within(around, column, row, radius * 1.01)
        for line in range(row - cells, row + cells):
            first, end = _run(around, signed(0), line, column - cells, column + cells)
            for site in range(first, end):
                squared = ((sites[site, U] - column) * shape) ** 2 + (sites[site, V] - row) ** 2
                domain.candidates[unsigned(count)] = site
                steps = int(squared / limit * _STEPS + 0.37)
                keys[unsigned(count)] = steps * MOST_CANDIDATES + count
                inside = squared < limit * 1.0001 and count < MOST_CANDIDATES - 1
                if careful and inside:
                    inside = not _is_hidden(around, column, row, sites[site, U], sites[site, V])
                count += inside
        if count >= most:
            break
    for candidate in range(count):
        # Counting has no branch to mispredict, which sorting has.
        rank, key = np.int32(0), keys[candidate]
        for other in range(count):
            rank = np.int32(rank + (keys[other] < key))
        if rank < most:
            site = domain.candidates[candidate]
            domain.chosen[rank] = site
            domain.offsets[rank, 0] = (sites[site, U] - column) * shape
            domain.offsets[rank, 1] = sites[site, V] - row
            domain.levels[rank] = 0
    if count >= most:
        count = most
        limit = domain.offsets[count - 1, 0] ** 2 + domain.offsets[count - 1, 1] ** 2
    return count, limit


@helper
def _search_octants(
    around: Surroundings,
    level: int,
    column: int,
    row: int,
    shape: float,
    radius: float,
    look: bool,
    octants: Floats,
) -> bool:
    """Find each octant's best site on a level; return whether one that wants a site has none."""
    sites, size = around.sites, float(1 << level)
    beyond = load(octants, _BEYOND)
    best = fill_like(beyond, (radius * size * min(shape, 1.0)) ** 2 * 1.0001)
    found = fill_like(beyond, -1.0)
    signs = load(octants, _SIGNS), load(octants, _SIGNS + 1), load(octants, _SIGNS + 2)
    look = look and _barriers_within(around, column, row, radius * size * 1.01)
    u, v = column / size, row / size
    west, east = int(np.floor(u - radius)), int(np.ceil(u + radius))
    for line in range(int(np.floor(v - radius)), int(np.ceil(v + radius))):
        first, end = _run(around, level, line, west, east)
        for site in range(first, end):
            x, y = (sites[site, U] - u) * (size * shape), (sites[site, V] - v) * size
            squared, along, across = x * x + y * y, x + _TURN * y, y - _TURN * x
            # Each lane is an octant, in which these are all positive only if the site will do.
            inside = minimum(signs[0] * along, signs[1] * across)
            inside = minimum(
                inside, minimum(signs[2] * (abs(along) - abs(across)), squared - beyond)
            )
            rival = where_less(0.0, inside, squared * 1.0001, np.inf)
            if look and any_less(rival, best):
                there_u, there_v = sites[site, U] * size, sites[site, V] * size
                if _is_hidden(around, column, row, there_u, there_v):
                    found = where_less(rival, best, where_less(found, 0.0, _HIDDEN, found), found)
                    continue
            found = where_less(rival, best, float(site), found)
            best = where_less(rival, best, squared, best)
    store(best, octants, _BEST)
    store(found, octants, _FOUND)
    return bool(any_less(where_less(load(octants, _TAKEN), _IN_OCTANT, found, 0.0), 0.0))


@helper
def gather(
    around: Surroundings, column: int, row: int, shape: float, look: bool, domain: Domain
) -> tuple[int, int]:
    """Choose the sites of the patch at a vertex; return how many are near, and how many in all.

    With `look`, sites behind barriers are left out.
    """
    near, radius_squared = _nearest(around, column, row, shape, look, domain)
    octants = domain.octants
    for octant in range(8):
        octants[_BEYOND, octant], octants[_TAKEN, octant] = radius_squared * 1.001, 0
    for site in range(near):
        x, y = domain.offsets[site, 0], domain.offsets[site, 1]
        octant = octant_of(x, y)
        beyond = (x * x + y * y) * _FARTHER**2 * 1.001
        octants[_BEYOND, octant] = max(octants[_BEYOND, octant], beyond)
    count = near
    for level in range(1, len(around.frames)):
        size = float(1 << level)
        domain.searched[0] = max(domain.searched[0], level)
        for radius in (FAR_CELLS / 2, FAR_CELLS):
            if not _search_octants(around, level, column, row, shape, radius, look, octants):
                break
        for octant in range(8):
            site = int(octants[_FOUND, octant])
            if site >= 0 and octants[_TAKEN, octant] < _IN_OCTANT:
                domain.chosen[count] = site
                domain.offsets[count, 0] = (around.sites[site, U] * size - column) * shape
                domain.offsets[count, 1] = around.sites[site, V] * size - row
                domain.levels[count] = level
                octants[_BEYOND, octant] = octants[_BEST, octant] * _FARTHER**2 * 1.001
                octants[_TAKEN, octant] += 1
                count += 1
            elif site == _HIDDEN:
                # Farther sites would lie behind the same barrier, and be slow to rule out.
                octants[_BEYOND, octant], octants[_TAKEN, octant] = np.inf, _IN_OCTANT
        if count == near + 8 * _IN_OCTANT or (
            level == _ENOUGH_LEVELS and count == near + 8 * level
        ):
            break
    return near, count


@helper
def gather_all(
    around: Surroundings, column: int, row: int, shape: float, look: bool, domain: Domain
) -> tuple[int, int]:
    """Like `gather`, on the top level, whose few sites all belong to every domain."""
    sites, offsets, count = around.sites, domain.offsets, 0
    for site in range(len(sites)):
        if look and _is_hidden(around, column, row, sites[site, U], sites[site, V]):
            continue
        x, y = (sites[site, U] - column) * shape, sites[site, V] - row
        at = count
        while at and offsets[at - 1, 0] ** 2 + offsets[at - 1, 1] ** 2 > (x * x + y * y) * 1.0001:
            domain.chosen[at] = domain.chosen[at - 1]
            offsets[at, 0], offsets[at, 1] = offsets[at - 1, 0], offsets[at - 1, 1]
            at -= 1
        domain.chosen[at], offsets[at, 0], offsets[at, 1] = site, x, y
        domain.levels[count] = 0
        count += 1
    return min(count, around.nearest), count
