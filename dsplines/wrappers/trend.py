"""The part of a surface that covariates explain.

Each covariate c adds  linear * (c - mean c) + root * (sqrt c - mean sqrt c).  The second term is
there for distances and the like, whose effect is strongest near zero, and is mostly absent.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsplines.core.batch import Batch
from dsplines.core.types import Derivative, Evaluator, Floats
from dsplines.errors import InputError
from dsplines.wrappers.step import Covariate, Step, Stored
from dsplines.wrappers.wrapper import VALUE, Places, Wrapper, chain_rule

#: The last axis of a table of effects, which is shaped (layers, covariates, EFFECT_ITEMS): the
#: mean slope of the effect at the sites, its standard deviation, and the numbers of the formula.
COEFFICIENT, DEVIATION, LINEAR, MEAN, ROOT, ROOT_MEAN = range(6)
EFFECT_ITEMS = 6


@dataclass(frozen=True, eq=False)
class Given:
    """A covariate whose values at the very places are known."""

    values: Floats

    def __call__(self, places: Places, derivative: Derivative) -> Floats:
        if derivative != VALUE:
            raise InputError(
                "A derivative needs the covariates' own slopes, which values at points do not "
                "give. Pass rasters in covariates=."
            )
        return self.values


@dataclass(frozen=True, eq=False)
class WithTrend(Wrapper):
    """Adds the covariates' effects to a spline of what they leave unexplained."""

    effects: Floats
    covariates: tuple[Covariate, ...]

    def _columns(self, places: Places, layers: range, item: int) -> Floats:
        return self.effects[layers, :, item].T.reshape(-1, len(layers), *(1 for _ in places.shape))

    def evaluate(self, places: Places, derivative: Derivative, layers: range) -> Floats:
        """Return the values, or their derivative."""
        values = places.ask(self.inner, derivative, layers)
        items = (self._columns(places, layers, item) for item in (LINEAR, MEAN, ROOT, ROOT_MEAN))
        is_value = derivative == VALUE
        for covariate, linear, mean, root, root_mean in zip(self.covariates, *items, strict=True):
            values += linear * (covariate(places, derivative) - mean * is_value)
            if root.any():
                values += root * (_rooted(covariate, places, derivative) - root_mean * is_value)
        return values

    def deviation(self, inner: Evaluator, places: Places, layers: range) -> Floats:
        """Add what the coefficients' own errors do, away from the covariates' usual values."""
        variance = places.ask(inner, VALUE, layers) ** 2
        deviations, means = (self._columns(places, layers, item) for item in (DEVIATION, MEAN))
        for covariate, deviation, mean in zip(self.covariates, deviations, means, strict=True):
            variance += (deviation * (covariate(places, VALUE) - mean)) ** 2
        return np.sqrt(variance)


def root_of(values: Floats) -> Floats:
    """The square root, or 0 below zero."""
    return np.sqrt(np.maximum(values, 0))


def _rooted(covariate: Covariate, places: Places, derivative: Derivative) -> Floats:
    """The root of a covariate, or a derivative of that."""
    root = root_of(covariate(places, VALUE))

    def outer(along: tuple[int, ...]) -> Floats:
        if not along:
            return root
        divisor = np.where(root == 0, np.inf, root)
        return 0.5 / divisor if len(along) == 1 else -0.25 / divisor**3

    return chain_rule(derivative, outer, lambda order: [covariate(places, order)])


@dataclass(frozen=True, eq=False)
class Trend(Step):
    """Takes out what the covariates explain."""

    names: tuple[str, ...]
    effects: Floats

    def forward(self, batch: Batch, per_variable: int) -> Batch:
        assert batch.covariates is not None
        own = self.effects[0 if batch.layer is None else batch.layer]
        terms = own[..., LINEAR] * (batch.covariates - own[..., MEAN])
        terms += own[..., ROOT] * (root_of(batch.covariates) - own[..., ROOT_MEAN])
        return replace(batch, z=batch.z - terms.sum(axis=-1), covariates=None)

    def wrap(
        self, inner: Evaluator, per_variable: int, covariates: Sequence[Covariate]
    ) -> Evaluator:
        return WithTrend(inner, self.effects, tuple(covariates))

    def describe(self) -> Stored:
        return {"covariates": self.names}, {"effects": self.effects}

    @classmethod
    def restore(cls, described: Mapping[str, Any], read: Callable[[str], Floats]) -> Trend | None:
        names = tuple(described["covariates"])
        return cls(names, read("effects")) if names else None
