"""A fitted spline in the user's coordinates: what a Surface evaluates, and a store holds."""

from dataclasses import dataclass, replace

import numpy as np

from dsplines.compiled.policy import frozen, kernel
from dsplines.core.evaluation import edge_slack
from dsplines.core.types import Derivative, Floats
from dsplines.spline import distance, pyramid
from dsplines.spline.mesh import Mesh
from dsplines.spline.pyramid import KnotLevel, SiteLevel, SplineLevel

#: Points evaluated at once, so that their working arrays stay in the cache.
_POINTS = 1 << 17


@kernel
def _to_cells(
    axis: Floats, low: float, high: float, slack: float, origin: float, factor: float, out: Floats
) -> None:
    for point in range(len(axis)):
        inside = low - slack <= axis[point] <= high + slack
        out[point] = (min(max(axis[point], low), high) - origin) * factor if inside else np.nan


@dataclass(frozen=True, eq=False)
class Model:
    """A mesh and the levels on it. It is an `Evaluator`."""

    mesh: Mesh
    continuity: int
    levels: tuple[SplineLevel, ...]
    #: Where the data lie. It is the finest level itself, if that notes them in its cells' states.
    sites: SiteLevel
    has_uncertainty: bool = False
    #: For a large model, a copy on a mesh that is so many levels coarser.
    overview: KnotLevel | None = None
    overview_levels: int = 0

    @property
    def has_own_sites(self) -> bool:
        """Whether it lists its data's places, so that they are known to far less than a cell."""
        return self.sites.blocks is not self.levels[0].blocks

    @property
    def coarse(self) -> "Model | None":
        """The overview as a model, if there is one."""
        if self.overview is None:
            return None
        mesh = self.mesh.coarser(self.overview_levels)
        return Model(mesh, 2, (self.overview,), self.sites, has_uncertainty=self.has_uncertainty)

    @property
    def uncertainty(self) -> "Model | None":
        """The evaluator of the standard deviations, if the fit made any."""
        if not self.has_uncertainty:
            return None
        levels = tuple(replace(level, part=1) for level in self.levels)
        return replace(self, levels=levels, has_uncertainty=False)

    def _cells(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        mesh = self.mesh
        cells = np.empty(len(x)), np.empty(len(y))
        for number, axis in enumerate((mesh.wrap(x), y)):
            low, high = mesh.region[2 * number : 2 * number + 2]
            slack = edge_slack(low, high, mesh.geographic)
            origin, factor = mesh.transform[number::2]
            _to_cells(frozen(axis), low, high, slack, origin, factor, cells[number])
        return cells

    def _per_unit(self, values: Floats, derivative: Derivative) -> Floats:
        if any(derivative):
            _, _, x_factor, y_factor = self.mesh.transform
            values *= x_factor ** derivative[0] * y_factor ** derivative[1]
        return values

    def at_points(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        """Return values of shape (len(layers), len(x))."""
        out = np.empty((len(layers), len(x)))
        # A stored model is read once for each step, so it takes all the points in one.
        step = _POINTS if isinstance(self.levels[0].blocks, pyramid.BlocksInMemory) else len(x) + 1
        for part in (slice(start, start + step) for start in range(0, len(x), step)):
            u, v = self._cells(x[part], y[part])
            for layer, values in zip(layers, out, strict=True):
                pyramid.at_points(self.levels, layer, derivative, u, v, values[part])
        return self._per_unit(out, derivative)

    def on_grid(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        """Return values of shape (len(layers), len(y), len(x))."""
        out = np.empty((len(layers), len(y), len(x)))
        self.fill_grid(x, y, derivative, layers, out)
        return out

    def fill_grid(
        self, x: Floats, y: Floats, derivative: Derivative, layers: range, out: Floats
    ) -> None:
        """Like `on_grid`, into an array whose layers are each contiguous. That spares a copy."""
        u, v = self._cells(x, y)
        for layer, values in zip(layers if out.size else (), out, strict=False):
            pyramid.on_grid(self.levels, layer, derivative, u, v, values)
        self._per_unit(out, derivative)

    def distance(self, x: Floats, y: Floats, layers: range) -> Floats:
        """Return each node's distance to the data, shaped as by `on_grid`."""
        x = self.mesh.wrap(x)
        return np.array([distance.to_data(self.mesh, self.sites, layer, x, y) for layer in layers])
