"""Copies a model's blocks between memory and stores."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsplines.runtime.runner import Runner
from dsplines.runtime.workspace import Workspace
from dsplines.spline.mesh import NO_BOXES
from dsplines.spline.model import Model
from dsplines.spline.pyramid import Blocks, BlocksInMemory, Level
from dsplines.stages.levels.block_tables import BlockTables
from dsplines.stages.levels.overview import with_overview
from dsplines.storage import packs
from dsplines.storage.location import Location
from dsplines.storage.packs import PackedBlocks, PackWriter
from dsplines.storage.surface_store import tables_of, with_tables

#: About the cells whose blocks one task copies.
_TASK_CELLS = 1 << 19


def _with_levels(model: Model, change: Callable[[Level], Blocks]) -> Model:
    tables = {name: Level(each.tiling, change(each)) for name, each in tables_of(model).items()}
    flags = model.continuity, model.has_uncertainty, model.overview_levels
    return with_tables(model.mesh, *flags, tables)


def _copy(source: Blocks, location: Location, slots: range) -> list[tuple[int, int, int]]:
    writer = PackWriter(location)
    for slot in slots:
        writer.add(packs.encode(source.arrays(slot)))
    writer.flush()
    return writer.rows


def stored(model: Model, location: Location) -> Model:
    """Write a model's blocks, on this machine: a cluster may not see both ends."""
    runner = Runner()
    runner = Runner(serial=True) if runner.client else runner

    def store(level: Level) -> Blocks:
        slots = range(len(level.blocks.keys))
        step = max(_TASK_CELLS // (level.tiling.block_columns * level.tiling.block_rows), 1)
        parts = [slots[start : start + step] for start in slots[::step]]
        places = runner.map("save", partial(_copy, level.blocks, location), parts)
        rows = np.array([row for rows in places for row in rows], np.int64).reshape(-1, 3)
        return PackedBlocks(location, packs.put_array(location, np.c_[level.blocks.keys, rows]))

    model = _with_levels(model, store)
    if model.overview is None:
        return with_overview(model, NO_BOXES, BlockTables(Workspace.of(runner), location))
    return model


def loaded(model: Model) -> Model:
    """Read all of a model into memory."""

    def load(level: Level) -> Blocks:
        keys = level.blocks.keys
        return BlocksInMemory(keys, [level.blocks.arrays(slot) for slot in range(len(keys))])

    return _with_levels(model, load)
