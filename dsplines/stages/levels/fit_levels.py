"""The stage that turns points into the levels of a model, by whichever method."""

from collections.abc import Sequence

from dsplines.core.batch import Batch, Piece
from dsplines.local.recipe import AdaptiveRecipe
from dsplines.runtime.workspace import Workspace
from dsplines.spline.mesh import Boxes
from dsplines.spline.model import Model
from dsplines.stages.levels.block_tables import BlockTables
from dsplines.stages.levels.shuffle_points import Supply
from dsplines.stages.plan.design import Design
from dsplines.storage.location import Location


def fit_levels(supply: Supply, design: Design, tables: BlockTables) -> tuple[Model, Boxes]:
    """Fit all the levels; in an update, also return where the spline has changed."""
    if isinstance(design.recipe, AdaptiveRecipe):
        from dsplines.stages.levels.adaptive_levels import fit_adaptive_levels

        return fit_adaptive_levels(supply, design, tables)
    from dsplines.stages.levels.cell_levels import fit_cell_levels

    return fit_cell_levels(supply, design, tables)


def fit_model(
    pieces: Sequence[Piece | Batch],
    design: Design,
    workspace: Workspace,
    store: Location | None = None,
) -> Model:
    """Fit some points afresh, into a store or else into memory."""
    return fit_levels(Supply(lambda _: pieces), design, BlockTables(workspace, store))[0]
