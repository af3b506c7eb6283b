"""A fit from start to end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from dsplines.core.batch import Batch, Piece, PointSource
from dsplines.core.types import Floats
from dsplines.runtime.workspace import Workspace
from dsplines.spline.mesh import Boxes
from dsplines.spline.model import Model
from dsplines.stages.finish.measure import residuals_at
from dsplines.stages.finish.meet_lines import breakline_points, meet_lines
from dsplines.stages.levels.block_tables import BlockTable, BlockTables
from dsplines.stages.levels.fit_levels import fit_levels
from dsplines.stages.levels.overview import with_overview
from dsplines.stages.levels.shuffle_points import Supply
from dsplines.stages.plan.blocking import design_blocks
from dsplines.stages.plan.design import Design
from dsplines.stages.plan.planner import Planner
from dsplines.stages.plan.search import choose
from dsplines.stages.plan.settings_used import settings
from dsplines.stages.prepare.additions import Additions
from dsplines.stages.prepare.drop_outliers import drop_outliers
from dsplines.stages.prepare.sample import draw_sample
from dsplines.stages.prepare.transform_points import PointTransformer, transform_points
from dsplines.storage.location import Location
from dsplines.wrappers.wrapping import Wrapping


@dataclass(frozen=True, eq=False)
class Result:
    """A fitted model, and how it came about."""

    model: Model
    wrapping: Wrapping
    #: The points that were left out after the survey, by reason.
    dropped: dict[str, int]
    settings: dict[str, Any]
    #: How the settings were chosen, for `method="auto"`.
    choice: dict[str, Any] | None
    tables: dict[str, BlockTable]
    #: In an update, where the spline differs from the earlier one.
    changed: Boxes
    #: At the sample of the user's points.
    residuals: Floats


class Reuse(Protocol):
    """The earlier fit, in an update."""

    @property
    def wrapping(self) -> Wrapping:
        """Its wrapping, with the layers numbered as they are now."""

    @property
    def block_cells(self) -> int:
        """The side of its blocks."""

    def prepare(
        self, planner: Planner, transformer: PointTransformer, design: Design, tables: BlockTables
    ) -> Supply:
        """Give the tables the earlier blocks, and return a supply that reads files as needed."""


def fit_points(
    input_planner: Planner,
    source: PointSource,
    additions: Additions,
    workspace: Workspace,
    store: Location | None,
    keep_all: bool = False,
    reuse: Reuse | None = None,
    last_use: bool = False,
) -> Result:
    """Fit surveyed and sampled points, into a store or else into memory.

    With `last_use`, the survey's list of pieces may be emptied once they have been read.
    """
    earlier = None if reuse is None else reuse.wrapping
    planner, transformer = transform_points(input_planner, source, additions, workspace, earlier)
    if planner.options.robust and reuse is None:
        planner = without_outliers(planner, workspace)
    chosen, choice = choose(planner, workspace.runner)
    design = design_blocks(planner, *chosen, workspace, for_updates=keep_all)

    tables = BlockTables(workspace, store, keep_all)
    supply = Supply(
        lambda _: planner.survey.pieces, release=planner.survey.pieces.clear if last_use else None
    )
    if reuse is not None:
        design = replace(design, block_cells=reuse.block_cells)
        supply = reuse.prepare(planner, transformer, design, tables)
    if additions.breaklines is not None:
        extra = transformer.wrapping.forward(breakline_points(input_planner, additions.breaklines))
        supply = replace(supply, pieces=_with_piece(supply.pieces, extra))
    model, changed = fit_levels(supply, design, tables)
    if store is not None:
        model = with_overview(model, changed, tables)

    wrapping = transformer.wrapping
    if additions.breaklines is not None or additions.shores is not None:
        unbounded = replace(wrapping, limits=()).wrap(model)
        cell = planner.size_of(design.mesh) * (wrapping.chart is None)
        wrapping = replace(
            wrapping, lines=meet_lines(unbounded, input_planner, cell, additions, workspace.runner)
        )
    residuals = residuals_at(model, wrapping, input_planner.sample.points, workspace.runner)
    dropped = {
        reason: count
        for reason, count in planner.survey.dropped.items()
        if reason not in input_planner.survey.dropped
    }
    used = settings(input_planner, planner, design)
    return Result(model, wrapping, dropped, used, choice, tables.made, changed, residuals)


def without_outliers(planner: Planner, workspace: Workspace) -> Planner:
    """Drop the outliers, and plan again for the points that are left."""
    found = drop_outliers(planner, workspace)
    options = planner.options
    if options.anchor is not None and options.anchor.outliers:
        # An update must look for outliers on the same cells.
        options = replace(options, anchor=replace(options.anchor, spacing=planner.spacings))
    again = Planner.of(options, found, draw_sample(found, workspace.runner), planner.region)
    return replace(again, barriers=planner.barriers)


def _with_piece(
    pieces: Callable[[Boxes | None], Sequence[Piece | Batch]], extra: Batch
) -> Callable[[Boxes | None], Sequence[Piece | Batch]]:
    return lambda boxes: [*pieces(boxes), extra]
