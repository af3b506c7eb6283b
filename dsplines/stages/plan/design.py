"""What to fit, and in what blocks."""

from dataclasses import dataclass

from dsplines.blocks import voids
from dsplines.blocks.arrange import CELL_CAPACITY, LevelLayout
from dsplines.blocks.condense import Condensing
from dsplines.core.types import Floats
from dsplines.local.methods import Polynomial
from dsplines.local.recipe import AdaptiveRecipe, Recipe, piece_degree
from dsplines.spline.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Design:
    """A mesh, a recipe and the size of the blocks."""

    mesh: Mesh
    recipe: Recipe | AdaptiveRecipe
    block_cells: int
    #: Makes the typical weight 1.
    weight_factor: float = 1.0
    #: Rows of the u and v of both ends of short segments, in the finest level's cell units.
    barriers: Floats | None = None
    #: Whether cells are so crowded that it pays to condense them before halos copy their points.
    condense_first: bool = False

    def recipe_at(self, level: int) -> Recipe:
        """How a level is fitted, by a method that fits each cell."""
        assert isinstance(self.recipe, Recipe)
        return self.recipe.for_voids() if level else self.recipe

    def layout(self, level: int) -> LevelLayout:
        """A level's blocks and halos, for a method that fits each cell."""
        recipe = self.recipe_at(level)
        halo = voids.halo(recipe.limits, recipe.continuity) + (self.barriers is not None)
        capacity = max(CELL_CAPACITY, recipe.min_points, recipe.max_points or 0)
        tiling = self.mesh.tiling(level, self.block_cells)
        condensing = None
        # No one polynomial follows the two sides of a barrier.
        wanted = isinstance(recipe.method, Polynomial) and recipe.method.condense
        if wanted and self.barriers is None and not level:
            degree = piece_degree(recipe.continuity, recipe.supersmooth)
            condensing = Condensing.of(degree, recipe.min_points)
        return LevelLayout(self.mesh, level, tiling, halo, capacity, self.barriers, condensing)
