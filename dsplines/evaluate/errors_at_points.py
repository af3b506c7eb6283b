"""Errors at points that a fit did not see: their sums, the worst sites, and a bounded sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsplines.core.batch import Batch, Piece, batches
from dsplines.core.types import Evaluator, Floats
from dsplines.stages.finish.measure import fitted_at, residuals_of
from dsplines.wrappers.wrapping import Wrapping

#: The columns of a sample.
X, Y, VALUE, RESIDUAL, DEVIATION, VARIABLE = range(6)
#: About the most points that a sample holds. Percentiles are exact up to that.
SAMPLE_POINTS = 500_000
WORST_SITES = 10
#: The sites that each batch puts forward for the worst.
_CANDIDATES = 5000
#: The half-width of a 95% interval, in standard deviations.
_NINETY_FIVE = 1.96


@dataclass(frozen=True)
class Errors:
    """What some points' errors come to."""

    #: By variable: the points; the sums of weights, residuals, their sizes and their squares; and
    #: the points that have an error bar, and that lie within it.
    sums: Floats
    sample: Floats
    #: Rows of x, y, the points there, and the sums of their residuals and of the squares.
    sites: Floats
    #: The points at which the surface has no value.
    outside: int = 0

    @classmethod
    def of(cls, parts: Iterable[Errors]) -> Errors:
        """Add some up."""
        parts = list(parts)
        sample, sites = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("sample", "sites")
        )
        return cls(
            np.sum([part.sums for part in parts], axis=0),
            sample,
            _by_site(sites),
            sum(part.outside for part in parts),
        )

    def scores(self, variable: int = 0) -> dict[str, Any]:
        """Summarise one variable's errors."""
        points, weight, total, sizes, squares, with_bars, held = self.sums[:, variable]
        own = abs(self.sample[self.sample[:, VARIABLE] == variable, RESIDUAL])
        weight = weight or math.nan
        return {
            "points": int(points),
            "rmse": math.sqrt(squares / weight),
            "mae": sizes / weight,
            "bias": total / weight,
            "p95": np.percentile(own, 95) if len(own) else None,
            "within_95": held / with_bars if with_bars else None,
        }

    def report(self, names: Sequence[str]) -> dict[str, Any]:
        """Summarise the first variable, list its worst sites, and add any others."""
        worst = [
            {
                "x": x,
                "y": y,
                "points": int(count),
                "rmse": math.sqrt(squares / count),
                "bias": total / count,
            }
            for x, y, count, total, squares in self.sites[:WORST_SITES].tolist()
        ]
        result = self.scores() | {"points_without_value": self.outside, "worst": worst}
        if len(names) > 1:
            result["by_variable"] = {name: self.scores(number) for number, name in enumerate(names)}
        return result


def _by_site(rows: Floats) -> Floats:
    """Add up the rows of each site, worst site first."""
    places, where = np.unique(rows[:, 0] + 1j * rows[:, 1], return_inverse=True)
    sums = [np.bincount(where, column, len(places)) for column in rows[:, 2:].T]
    return np.asarray(
        np.c_[places.real, places.imag, *sums][(-sums[2] / sums[0]).argsort(kind="stable")]
    )


def judge(
    model: Evaluator,
    wrapping: Wrapping,
    layers: tuple[int, int],
    share: float,
    choose: Callable[[Batch], Batch] | None,
    piece: Piece | Batch,
) -> Errors:
    """Measure the errors at a piece's points, or those that `choose` keeps.

    `layers` is the number of variables and of layers. The sample takes a `share` of the points.
    """
    variables = layers[0]
    parts = [Errors(np.zeros((7, variables)), np.empty((0, 6)), np.empty((0, 5)))]
    for batch in batches(piece):
        batch = choose(batch) if choose else batch
        residuals = residuals_of(wrapping, batch, fitted_at(model, wrapping, batch))
        known = np.isfinite(residuals)
        batch, residuals = batch.subset(known), residuals[known]
        deviations = fitted_at(model, wrapping, batch, deviations=True)
        ones = np.ones(batch.rows)
        weights = ones if batch.weights is None else batch.weights
        numbers = (
            np.zeros(batch.rows, np.int64)
            if batch.layer is None
            else batch.layer * variables // layers[1]
        )
        terms = [
            ones,
            *(weights * term for term in (ones, residuals, abs(residuals), residuals**2)),
        ]
        terms += [np.isfinite(deviations), abs(residuals) <= _NINETY_FIVE * deviations]
        sums = np.array([np.bincount(numbers, term, variables) for term in terms], np.float64)
        sample = np.c_[batch.x, batch.y, batch.z, residuals, deviations, numbers][
            :: math.ceil(1 / share)
        ]
        sites = _by_site(np.c_[batch.x, batch.y, ones, residuals, residuals**2][numbers == 0])
        parts.append(Errors(sums, sample, sites[:_CANDIDATES], int((~known).sum())))
    return Errors.of(parts)
