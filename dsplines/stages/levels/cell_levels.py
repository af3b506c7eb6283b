"""The levels of a polynomial, hybrid or RBF fit, which gives each cell a polynomial.

Going up, each level is inspected for voids, and if it has any, its cell means become the next
level's points. Coming down, each level is fitted with the help of those above it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dsplines.blocks import barriers, changes, fit_block
from dsplines.blocks.arrange import LevelLayout
from dsplines.blocks.fit_block import ACTIVE, MEANS_BOX, POINTS, VOID
from dsplines.blocks.product import USES_COARSER
from dsplines.core.types import Integers
from dsplines.local.recipe import Recipe
from dsplines.runtime.shuffle import Shuffle
from dsplines.spline.mesh import NO_BOXES, Boxes, grown, rescaled
from dsplines.spline.pyramid import RecordLevel
from dsplines.spline.records import block_bytes
from dsplines.stages.levels.block_tables import BlockTable, BlockTables, Work
from dsplines.stages.levels.shuffle_points import check_any, named
from dsplines.storage.surface_store import spline_name

#: Fitting and storing this many bytes of records costs about as much as one point does.
_BYTES_A_POINT = 80


class _Rung:
    """One level on the way up: its points, and what an inspection of them found."""

    def __init__(
        self,
        layout: LevelLayout,
        tables: BlockTables,
        layers: Integers,
        source: BlockTable | Callable[[Boxes | None], Shuffle],
    ) -> None:
        self.layout = layout
        self.tables = tables
        level, tiling = layout.level, layout.tiling
        self.means = source.level if isinstance(source, BlockTable) else None
        self.shuffle = None if isinstance(source, BlockTable) else source
        changed = source.changed if isinstance(source, BlockTable) else tables.changed
        name = f"inspect{level}"
        moved = tables.moved_edges(name, tiling, layers)
        self.stale = grown(np.concatenate([changed, moved]), layout.halo + 1)
        keys = None
        if isinstance(source, BlockTable):
            boxes = np.c_[source.layers, source.summary[:, MEANS_BOX]][
                source.summary[:, POINTS] > 0
            ]
            keys = tiling.keys_in(grown(boxes, layout.halo))
        function = partial(fit_block.inspect_block, layout, self.means)
        work = Work(
            named("inspect", level),
            tiling,
            function,
            3,
            shrink=layout.shrink,
            from_glance=fit_block.inspection_of_all,
        )
        self.found = tables.make(name, work, keys, self.stale, shuffle=self.shuffle)

    def with_voids(self, layers: Integers) -> Integers:
        """Those of some layers that need a coarser level."""
        whole = self.found.layers[self.found.summary[:, VOID] == 0]
        counts = np.bincount(whole, minlength=layers.max(initial=0) + 1)
        return layers[counts[layers] < self.layout.tiling.blocks]

    def coarsen(self, layers: Integers) -> BlockTable:
        """Make the next level's points."""
        layout, found = self.layout, self.found
        wanted = np.isin(found.layers, layers) & (found.summary[:, POINTS] > 0)
        function = partial(fit_block.coarsen_block, layout, self.means)
        stage = named("coarsen", layout.level)
        work = Work(stage, layout.tiling, function, 5, changes.in_points, layout.shrink, rise=1)
        return self.tables.make(
            f"means{layout.level + 1}",
            work,
            found.keys[wanted],
            self.stale,
            loads=found.summary[wanted, POINTS],
            shuffle=self.shuffle,
        )

    def fit(
        self, recipe: Recipe, layers: Integers, coarser: list[RecordLevel], changed: Boxes
    ) -> BlockTable:
        """Fit the level, given the coarser ones and where their spline has changed."""
        layout, found, tiling = self.layout, self.found, self.layout.tiling
        recipe = recipe.for_voids() if layout.level else recipe
        keys = found.keys[np.isin(found.layers, layers) & (found.summary[:, ACTIVE] > 0)]
        lines = barriers.boxes_of(layout.barriers, layout.level, layers, layout.halo)
        keys = np.union1d(keys, tiling.keys_in(grown(lines, layout.halo)))
        if recipe.continuity == 2:
            # The coarser levels are only C1, so this one must cover the whole mesh.
            keys = tiling.keys_in(tiling.whole(layers))
        loads = np.full(len(keys), block_bytes(*tiling[4:6], recipe.continuity) // _BYTES_A_POINT)
        loads[np.isin(keys, found.keys)] += found.summary[np.isin(found.keys, keys), POINTS]
        function = partial(fit_block.fit_block, layout, recipe, self.means, tuple(coarser))
        stage, summary = named("fit", layout.level), fit_block.FIT_SUMMARY
        work = Work(
            stage, tiling, function, summary, changes.in_records, layout.shrink, lasting=True
        )
        return self.tables.make(
            spline_name(layout.level),
            work,
            keys,
            self.stale,
            loads=loads,
            also_stale=[(grown(rescaled(changed, -1), layout.halo), USES_COARSER, 1)],
            shuffle=self.shuffle,
        )


def fit_cell_levels(
    shuffle: Callable[[Boxes | None], Shuffle],
    layers: Integers,
    layout_of: Callable[[int], LevelLayout],
    recipe: Recipe,
    tables: BlockTables,
) -> Boxes:
    """Fit all the levels; return where the spline differs from an earlier one."""
    rungs = [_Rung(layout_of(0), tables, layers, shuffle)]
    every = np.unique(rungs[0].found.layers)
    check_any(len(every), rungs[0].layout.mesh)
    needed = [every]
    while True:
        needed.append(rungs[-1].with_voids(needed[-1]))
        # An update may open a void anywhere, so a store that is kept for one has all the means.
        ahead = tables.keep_all and rungs[-1].layout.tiling.blocks > 4
        if not (len(needed[-1]) or ahead):
            break
        layers = every if tables.keep_all else needed[-1]
        rungs.append(_Rung(layout_of(len(rungs)), tables, layers, rungs[-1].coarsen(layers)))

    levels: list[RecordLevel] = []
    changed = NO_BOXES
    for rung, layers in reversed(list(zip(rungs, needed, strict=False))):
        if len(layers):
            table = rung.fit(recipe, layers, levels, changed)
            levels.insert(0, table.level.as_kind(RecordLevel))
            changed = table.visible(changed)
    return changed
