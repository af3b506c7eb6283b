"""Reads a rectangle of knots or vertices across the blocks of a level."""

from collections.abc import Sequence

import numpy as np

from dsplines.blocks.site_blocks import grown_box
from dsplines.spline.pyramid import Level


def paste(
    level: Level,
    layer: int,
    box: Sequence[int],
    per_cell: int,
    before: int,
    out: np.ndarray,
    scale: int | None = None,
) -> None:
    """Copy a level's arrays to a box of its knots or vertices, which start some before a block.

    Where blocks overlap, the later one counts. `scale` numbers an array of a factor and an offset.
    """
    west, _, south, _ = box
    for slot in level.slots_in(layer, *grown_box([side // per_cell for side in box], 1)):
        if not (block := level.blocks.arrays(slot)[level.part]).size:
            continue
        _, column, _, row, _ = level.tiling.box(int(level.blocks.keys[slot]))
        left, low = column * per_cell - before - west, row * per_cell - before - south
        part = block[
            max(-low, 0) : max(len(out) - low, 0), max(-left, 0) : max(out.shape[1] - left, 0)
        ]
        target = out[max(low, 0) :, max(left, 0) :][: len(part), : part.shape[1]]
        target[...] = part
        if scale is not None:
            factor, offset = level.blocks.arrays(slot)[scale]
            target *= factor
            target += offset
