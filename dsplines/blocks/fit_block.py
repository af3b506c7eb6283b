"""Both stages of the method on one block: points in, records out.

A block fits a rim of its neighbours' cells again, from the same points in the same order. Its
seams then match theirs exactly, with nothing exchanged.
"""

from collections.abc import Sequence

import numpy as np

from dsplines.blocks import barriers, one_sided, voids
from dsplines.blocks.arrange import LevelLayout, take_within
from dsplines.blocks.product import Product
from dsplines.compiled.policy import kernel, unsigned
from dsplines.core.types import Booleans, Bytes, Floats, States
from dsplines.local import domain
from dsplines.local.domain import CellPoints, U, V, widen
from dsplines.local.methods import HIGHEST_DEGREE
from dsplines.local.recipe import Recipe
from dsplines.spline import bezier, extension, records
from dsplines.spline.pyramid import Level, SplineLevel
from dsplines.spline.records import SITE_STEPS
from dsplines.spline.segments import NO_SEGMENTS
from dsplines.spline.stencils import REACH

#: What an inspection finds: the block's points, whether it has active C1 cells, and whether it
#: needs a coarser level. A block of means has their number, and then their box.
POINTS, ACTIVE, VOID = range(3)
MEANS_BOX = slice(1, 5)
#: A fitted block's summary ends with how many of its cells had each degree, and each flag.
FLAGS = {"grew": domain.GREW, "thinned": domain.THINNED, "fell_back": domain.FELL_BACK}
DEGREES = slice(2, 3 + HIGHEST_DEGREE)
FIT_SUMMARY = DEGREES.stop + len(FLAGS)


def _points(
    layout: LevelLayout, means: Level | None, key: int, parts: Sequence[Floats]
) -> list[Floats]:
    """A block's points: those from the shuffle, or else the finer level's means in its frame."""
    if means is None:
        return list(parts)
    frame = layout.frame(key)
    west, east, south, north = frame.box
    box = 2 * west - 1, 2 * east + 1, 2 * south - 1, 2 * north + 1
    found = [
        means.blocks.arrays(slot)[0] for slot in means.slots_in(key // layout.tiling.blocks, *box)
    ]
    points, count = np.empty((sum(map(len, found)), 4)), 0
    for part in found:
        count += take_within(part, frame, points[count:])
    return [points[:count]]


def _cells(layout: LevelLayout, key: int, distances: Bytes, margin: int) -> Bytes:
    """The distances of the block's cells and a margin, with 0 outside the mesh."""
    inside = np.zeros_like(distances)
    part = voids.in_mesh(layout.frame(key))
    inside[part] = distances[part]
    edge = layout.halo - margin
    return inside[edge:-edge, edge:-edge]


def _active(layout: LevelLayout, key: int, distances: Bytes, continuity: int) -> Booleans:
    halo = layout.halo
    active = np.zeros(distances.shape, bool)
    part = voids.in_mesh(layout.frame(key))
    active[part] = distances[part] <= (voids.FAR**2 if continuity == 1 else 255)
    # A finer level covers the cells that hold data, unless the data may be behind a barrier.
    if layout.level and layout.barriers is None:
        active &= distances > 0
    return active[halo:-halo, halo:-halo]


def inspect_block(
    layout: LevelLayout, means: Level | None, key: int, parts: Sequence[Floats]
) -> Product:
    """Find whether a block has active C1 cells, and whether it needs a coarser level."""
    parts = _points(layout, means, key, parts)
    distances = voids.squared_distances(layout.frame(key), parts)
    void = _cells(layout, key, distances, 0).max() > voids.NEAR**2
    return Product((sum(map(len, parts)), bool(_active(layout, key, distances, 1).any()), void))


def inspection_of_all(some: Product, step: int) -> Product | None:
    """Infer an inspection from that of one point in `step`: more points cannot open a void."""
    if some.summary[VOID]:
        return None
    return Product((some.summary[POINTS] * step, *some.summary[ACTIVE:]))


def coarsen_block(
    layout: LevelLayout, means: Level | None, key: int, parts: Sequence[Floats]
) -> Product:
    """Make the next level's points of those that a block owns."""
    lines = barriers.around(layout.barriers, layout.level, *layout.frame(key).box)
    window = layout.window(key, np.concatenate(_points(layout, means, key, parts)), lines)
    coarser = voids.cell_means(window, layout.own(key))
    coarser[:, :2] /= 2
    if not len(coarser):
        return Product((0, 0, 0, 0, 0), (coarser,))
    west, south = np.floor(coarser[:, :2].min(axis=0)).astype(int) - 1
    east, north = np.floor(coarser[:, :2].max(axis=0)).astype(int) + 2
    return Product((len(coarser), west, east, south, north), (coarser,))


@kernel
def _mark_sites(window: CellPoints, halo: int, state: States) -> None:
    """Note in each cell's state which of its squares hold points."""
    rows = min(state.shape[0], window.north - window.first_row - halo)
    columns = min(state.shape[1], window.east - window.first_column - halo)
    west, south = window.first_column + halo, window.first_row + halo
    for row in range(rows):
        start, end = window.starts[halo + row, halo], window.starts[halo + row, halo + columns]
        for point in range(unsigned(start), unsigned(end)):
            x, y = window.points[point, U] - west, window.points[point, V] - (south + row)
            across = min(max(int(x * SITE_STEPS), 0), columns * SITE_STEPS - 1)
            up = min(max(int(y * SITE_STEPS), 0), SITE_STEPS - 1)
            column = unsigned(across // SITE_STEPS)
            state[row, column] |= 2 << (up * SITE_STEPS + across % SITE_STEPS)


def fit_block(
    layout: LevelLayout,
    recipe: Recipe,
    means: Level | None,
    coarser: Sequence[SplineLevel],
    key: int,
    parts: Sequence[Floats],
) -> Product:
    """Fit a block to its points, which come in parts, and to the coarser levels in voids."""
    frame, tiling, rim = layout.frame(key), layout.tiling, recipe.continuity
    layer, column, row = tiling.locate(key)
    parts = _points(layout, means, key, parts)
    lines = barriers.around(layout.barriers, layout.level, *frame.box)
    # A barrier keeps every level active beside it, so that the step stays narrow in voids too.
    crossed = barriers.crossed_cells(lines, *frame.box) if len(lines.ends) else None
    # The cells around those count too, which keeps stand-ins clear of the coarser level's step.
    beside = None if crossed is None else widen(crossed, 1)[1:-1, 1:-1]
    distances = voids.squared_distances(frame, parts, beside)
    active = _active(layout, key, distances, recipe.continuity)
    if coarser:
        near = None if active.all() else widen(active, layout.halo)
        extra = voids.stand_ins(frame, distances, near, coarser, layer)
        parts = [*parts, extra[:, : parts[0].shape[1] if parts else 3]]
    window = layout.window(key, np.concatenate(parts or [np.empty((0, 3))]), NO_SEGMENTS)

    # Stage 1 gives each cell a polynomial.
    terms = bezier.term_count(records.DEGREE[recipe.continuity])
    polynomials = extension.blank_polynomials(tiling.block_rows, tiling.block_columns, terms)
    needed = np.zeros(polynomials.shape[:2], bool)
    outcomes = np.zeros(polynomials.shape[:2], np.uint8)
    wide = widen(active, rim)
    needed[REACH - rim :, REACH - rim :][: len(wide), : wide.shape[1]] = wide
    corner = column - REACH, row - REACH
    if crossed is None:
        recipe.fit_cells(window, layout.level, corner, needed, polynomials, outcomes)
    else:
        window = window._replace(barriers=lines)
        one_sided.fit_cells(
            recipe, window, crossed, layout.level, corner, needed, polynomials, outcomes
        )

    # Stage 2 joins them into one spline.
    wanted = voids.around_vertices(np.pad(active, 1))
    block = np.zeros((*wanted.shape, records.LENGTH[recipe.continuity]))
    kind = recipe.continuity, recipe.supersmooth, recipe.averaged
    own_polynomials = polynomials if crossed is None else polynomials.copy()
    extension.extend(polynomials, *kind, (column + row) % 2, wanted, block)
    if crossed is not None:
        one_sided.set_records(window, crossed, corner, needed, own_polynomials, wanted, block)
    if coarser and recipe.continuity == 1:
        at_vertices = voids.around_vertices(_cells(layout, key, distances, 1))
        voids.blend(block, wanted, at_vertices, (column, row), coarser, layer)

    state = active.astype(np.uint32)
    if not layout.level:
        _mark_sites(window, layout.halo, state)
        # Stand-ins are no data.
        state[_cells(layout, key, distances, 0) > 0] &= 1
    tally = np.bincount(outcomes[REACH:, REACH:][: len(active), : active.shape[1]][active])
    codes = np.arange(len(tally))
    degrees = np.bincount(codes & domain.DEGREE_BITS, tally, HIGHEST_DEGREE + 1)[
        : HIGHEST_DEGREE + 1
    ]
    leans = distances[voids.in_mesh(frame)].max() > voids.NEAR**2
    is_open = _cells(layout, key, distances, 0).max() > voids.FAR**2 and recipe.continuity == 1
    flags = [tally[codes & flag > 0].sum() for flag in FLAGS.values()]
    return Product((leans, is_open, *degrees, *flags), (block, state))
