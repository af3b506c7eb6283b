"""Lets covariates that are given at the points travel through a call as further coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dsplines.core.evaluation import uncertainty_of
from dsplines.core.types import Evaluator, Floats
from dsplines.rasters.covariates import RasterCovariate, in_order, is_raster
from dsplines.wrappers.step import Covariate
from dsplines.wrappers.trend import Given

Build = Callable[[Sequence[Covariate]], Evaluator]


@dataclass(frozen=True, eq=False)
class _AtPoints:
    build: Build
    #: None for each covariate that comes with the points.
    rasters: tuple[Covariate | None, ...]
    deviations: bool

    def evaluator(self, arrays: Sequence[Floats]) -> Any:
        given = map(Given, arrays)
        evaluator = self.build([raster or next(given) for raster in self.rasters])
        return uncertainty_of(evaluator) if self.deviations else evaluator

    def at_points(self, x: Floats, y: Floats, *rest: Any) -> Any:
        *arrays, derivative, layers = rest
        return self.evaluator(arrays).at_points(x, y, derivative, layers)


def with_covariates(
    build: Build, names: Sequence[str], given: Mapping[str, Any] | None, crs: Any, deviations: bool
) -> tuple[Any, list[Any]]:
    """Return an evaluator for a `Call`, and the arrays that it takes after x and y."""
    rasters: list[Covariate | None] = []
    arrays = []
    for name, value in zip(names, in_order(names, given), strict=True):
        if isinstance(value, str) or is_raster(value):
            rasters.append(RasterCovariate.open(name, value, crs))
        else:
            rasters.append(None)
            arrays.append(value)
    at_points = _AtPoints(build, tuple(rasters), deviations)
    return at_points if arrays else at_points.evaluator(()), arrays
