"""Joins a block of a level's own fit with the spline of the coarser levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsplines.blocks.mosaic import paste
from dsplines.blocks.product import Product
from dsplines.core.types import Booleans, Floats, Integers
from dsplines.spline import knots
from dsplines.spline.knots import PER_CELL
from dsplines.spline.pyramid import Level


def _refined(levels: Sequence[Level], layer: int, columns: Integers, rows: Integers) -> Floats:
    """The spline of some levels, as the coefficients at some knots of the next finer one."""
    if not levels:
        return np.full(len(rows), np.nan)
    west, east, south, north = (
        int(end) >> 1 for end in (columns.min(), columns.max(), rows.min(), rows.max())
    )
    found = np.full((north - south + 3, east - west + 3), np.nan)
    paste(levels[0], layer, (west - 1, east + 2, south - 1, north + 2), PER_CELL, 1, found)
    across, up = columns - 2 * west, rows - 2 * south
    if (missing := knots.needed_to_refine(found.shape, across, up) & np.isnan(found)).any():
        wanted_rows, wanted_columns = np.nonzero(missing)
        found[missing] = _refined(
            levels[1:], layer, wanted_columns + west - 1, wanted_rows + south - 1
        )
    return knots.refined_at(found, across, up)


def join_block(
    own: Level,
    is_top: Booleans,
    with_uncertainty: bool,
    coarser: Sequence[Level],
    key: int,
    _: object,
) -> Product:
    """Blend a block of a level's own fit with the coarser levels' spline.

    Where the coarser level could follow all but the noise, it takes this one's place, since it
    averages more points. It may do so only within the leeway, so that it loses no clear feature.
    """
    values, variances, listed, rests, leeways, left = own.blocks.arrays(
        int(own.blocks.keys.searchsorted(key))
    )
    layer, west, _, south, _ = own.tiling.box(key)
    results = [values]
    if with_uncertainty:
        results.append(np.where(values == values, np.sqrt(variances), np.nan).astype(np.float32))
    if listed.size and not is_top[layer]:
        rows, columns = np.divmod(listed.astype(np.int64), values.shape[1])
        places = columns + (west * PER_CELL - 1), rows + (south * PER_CELL - 1)
        gap = _refined(coarser, layer, *places) - values[rows, columns]
        moved = gap.clip(-leeways, leeways)
        results[0] = values.copy()
        results[0][rows, columns] += moved + rests * (gap - moved)
        if with_uncertainty:
            others = _refined([replace(level, part=1) for level in coarser], layer, *places)
            results[1][rows, columns] += rests * (others - results[1][rows, columns])
    # The coarser levels show only where this one leaves them something and has no value itself.
    has_gaps = bool(left.any() and (not values.size or np.isnan(values).any()))
    return Product((listed.size > 0, has_gaps), tuple(results))
