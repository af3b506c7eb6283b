"""Limits that a surface's values never pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsplines.core import checks
from dsplines.core.batch import Batch
from dsplines.core.types import Derivative, Evaluator, Floats
from dsplines.errors import InputError
from dsplines.wrappers.step import Covariate, Step, Stored
from dsplines.wrappers.wrapper import VALUE, Places, Wrapper

#: The lower and the upper limit; None where there is none.
Limits = tuple[float | None, float | None]
NO_LIMITS: Limits = (None, None)


def checked_bounds(value: Any) -> Limits | dict[str, Limits]:
    """Return the option `bounds` in normal form: one pair, or a pair for each variable named."""
    if isinstance(value, Mapping):
        return {str(name): _checked_pair(pair) for name, pair in value.items()}
    return _checked_pair(value)


def _checked_pair(value: Any) -> Limits:
    if value is None:
        return NO_LIMITS
    items = checks.items_of(value)
    lower = upper = math.nan
    if len(items) == 2:
        lower = -math.inf if items[0] is None else checks.as_float(items[0])
        upper = math.inf if items[1] is None else checks.as_float(items[1])
    if not lower < upper:
        raise InputError(
            "bounds must be a pair (lower, upper) with lower < upper, either of which may be "
            f"None; not {value!r}."
        )
    return (None if lower == -math.inf else lower, None if upper == math.inf else upper)


def for_each_variable(option: str, value: Any, names: Sequence[str]) -> list[Any]:
    """Spread an option that is one value, or a dict by variable. Unnamed variables get None."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    for name in value:
        if name not in names:
            raise InputError(
                f"{option} must be given by the variables' names, which are {', '.join(names)}; "
                f"not {name!r}.{checks.did_you_mean(name, names)}"
            )
    return [value.get(name) for name in names]


@dataclass(frozen=True)
class Bounds(Step):
    """Each variable's limits."""

    limits: tuple[Limits, ...]
    changes_points = False

    @classmethod
    def of(cls, limits: Sequence[Sequence[float | None] | None]) -> Bounds | None:
        """None if nothing is limited."""
        pairs = tuple((pair[0], pair[1]) if pair else NO_LIMITS for pair in limits)
        return cls(pairs) if set(pairs) - {NO_LIMITS} else None

    def forward(self, batch: Batch, per_variable: int) -> Batch:
        return batch

    def wrap(
        self, inner: Evaluator, per_variable: int, covariates: Sequence[Covariate]
    ) -> Evaluator:
        return Bounded(inner, self.limits, per_variable)

    def describe(self) -> Stored:
        return {"limits": self.limits}, {}

    @classmethod
    def restore(cls, described: Mapping[str, Any], read: Callable[[str], Floats]) -> Bounds | None:
        return cls.of(described["limits"])


@dataclass(frozen=True, eq=False)
class Bounded(Wrapper):
    """Sets values beyond a limit to that limit. The surface is level there."""

    #: For each variable.
    limits: tuple[Limits, ...]
    #: The layers in one variable.
    steps: int

    def evaluate(self, places: Places, derivative: Derivative, layers: range) -> Floats:
        """Return the bounded values, or their derivative."""
        limits = np.array(self.limits, dtype=np.float64)[np.array(layers, int) // self.steps]
        lower, upper = limits.T.reshape(2, len(layers), *(1 for _ in places.shape))
        values = places.ask(self.inner, VALUE, layers)
        # A missing limit is NaN here, and no value lies beyond that.
        below = values < lower
        above = values > upper
        if derivative == VALUE:
            np.copyto(values, lower, where=below)
            np.copyto(values, upper, where=above)
            return values
        return np.where(below | above, 0.0, places.ask(self.inner, derivative, layers))

    def deviation(self, inner: Evaluator, places: Places, layers: range) -> Floats:
        """Keep the deviations: a bound can only bring the surface nearer to a reading."""
        return places.ask(inner, VALUE, layers)
