"""A coarse copy of a large model, so that a picture of it need not read all its blocks."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dsplines.blocks.product import Product
from dsplines.spline.knots import PER_CELL
from dsplines.spline.mesh import Boxes, Mesh, Tiling, grown, rescaled
from dsplines.spline.model import Model
from dsplines.spline.pyramid import KnotLevel
from dsplines.stages.levels.block_tables import BlockTables, Work
from dsplines.storage.surface_store import OVERVIEW, stored_bytes

#: The copy has no more cells along a side than this, and so about a knot for a picture's pixel.
_MOST_CELLS = 400
#: A model has no copy unless it takes this many times the room, in no more layers than this.
_LEAST_SAVING, _MOST_LAYERS = 3, 8
_BLOCK_CELLS = 64


def _sample(model: Model, mesh: Mesh, tiling: Tiling, key: int, _: object) -> Product:
    layer, west, east, south, north = tiling.box(key)
    u, v = (
        np.arange(low * PER_CELL - 1, high * PER_CELL + 2) / PER_CELL
        for low, high in ((west, east), (south, north))
    )
    x, y = mesh.from_cells(u, v)
    x, y = np.clip(x, *mesh.region[:2]), np.clip(y, *mesh.region[2:])
    evaluators = [each for each in (model, model.uncertainty) if each]
    return Product(
        (), tuple(each.on_grid(x, y, (0, 0), range(layer, layer + 1))[0] for each in evaluators)
    )


def with_overview(model: Model, changed: Boxes, tables: BlockTables) -> Model:
    """Add the copy to a stored model that is large enough to need one."""
    levels = math.ceil(math.log2(max(model.mesh.columns, model.mesh.rows) / _MOST_CELLS))
    layers = np.unique(
        np.concatenate([level.blocks.keys // level.tiling.blocks for level in model.levels])
    )
    if levels < 1 or len(layers) > _MOST_LAYERS:
        return model
    mesh = model.mesh.coarser(levels)
    room = 8 * PER_CELL**2 * mesh.columns * mesh.rows * len(layers)
    if stored_bytes(model) < _LEAST_SAVING * room:
        return model
    tiling = mesh.tiling(0, _BLOCK_CELLS)
    name = f"{OVERVIEW}{levels}"
    stale = np.concatenate(
        [grown(rescaled(changed, levels), 1), tables.moved_edges(name, tiling, layers)]
    )
    work = Work("overview", tiling, partial(_sample, model, mesh, tiling), 0, lasting=True)
    table = tables.make(name, work, tiling.keys_in(tiling.whole(layers)), stale)
    return replace(model, overview=table.level.as_kind(KnotLevel), overview_levels=levels)
