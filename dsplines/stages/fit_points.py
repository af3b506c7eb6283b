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
from dsplines.stages.additions import Additions
from dsplines.stages.auto.search import choose
from dsplines.stages.blocking import design_blocks
from dsplines.stages.design import Design
from dsplines.stages.drop_outliers import drop_outliers
from dsplines.stages.fit_levels import fit_levels
from dsplines.stages.measure import residuals_at
from dsplines.stages.meet_lines import breakline_points, meet_lines
from dsplines.stages.overview import with_overview
from dsplines.stages.planner import Planner
from dsplines.stages.recast import Recaster, recast
from dsplines.stages.sample import draw_sample
from dsplines.stages.settings_used import settings
from dsplines.stages.shelves import Shelf, Shelves
from dsplines.stages.shuffle_points import Supply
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
    shelves: dict[str, Shelf]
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
        self, planner: Planner, recaster: Recaster, design: Design, shelves: Shelves
    ) -> Supply:
        """Give the shelves the earlier blocks, and return a supply that reads files as needed."""


def fit_points(
    world: Planner,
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
    planner, recaster = recast(world, source, additions, workspace, earlier)
    if planner.options.robust and reuse is None:
        planner = without_outliers(planner, workspace)
    chosen, choice = choose(planner, workspace.runner)
    design = design_blocks(planner, *chosen, workspace, for_updates=keep_all)

    shelves = Shelves(workspace, store, keep_all)
    supply = Supply(
        lambda _: planner.survey.pieces, release=planner.survey.pieces.clear if last_use else None
    )
    if reuse is not None:
        design = replace(design, block_cells=reuse.block_cells)
        supply = reuse.prepare(planner, recaster, design, shelves)
    if additions.breaklines is not None:
        extra = recaster.wrapping.forward(breakline_points(world, additions.breaklines))
        supply = replace(supply, pieces=_with_piece(supply.pieces, extra))
    model, changed = fit_levels(supply, design, shelves)
    if store is not None:
        model = with_overview(model, changed, shelves)

    wrapping = recaster.wrapping
    if additions.breaklines is not None or additions.shores is not None:
        unbounded = replace(wrapping, limits=()).wrap(model)
        cell = planner.size_of(design.mesh) * (wrapping.chart is None)
        wrapping = replace(
            wrapping, lines=meet_lines(unbounded, world, cell, additions, workspace.runner)
        )
    residuals = residuals_at(model, wrapping, world.sample.points, workspace.runner)
    dropped = {
        reason: count
        for reason, count in planner.survey.dropped.items()
        if reason not in world.survey.dropped
    }
    used = settings(world, planner, design)
    return Result(model, wrapping, dropped, used, choice, shelves.made, changed, residuals)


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
