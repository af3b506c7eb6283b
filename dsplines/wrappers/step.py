"""One step between the user's points and the spline's."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from dsplines.core.batch import Batch
from dsplines.core.types import Derivative, Evaluator, Floats, Integers
from dsplines.wrappers.wrapper import Places

#: A covariate: its values, or a derivative, at some places.
Covariate = Callable[[Places, Derivative], Floats]
#: What a step stores: entries for the model's description, and named arrays.
Stored = tuple[dict[str, Any], dict[str, Floats]]


class Step(ABC):
    """Maps points forward and values back, and stores itself.

    Wherever it is passed, `per_variable` is the number of layers in one variable.
    """

    @property
    def changes_points(self) -> bool:
        """Whether `forward` does anything."""
        return True

    @abstractmethod
    def forward(self, batch: Batch, per_variable: int) -> Batch:
        """Take points one step towards the spline. Those dropped are added to its counts."""

    def inner_layers(self, layers: Integers, per_variable: int) -> Integers:
        """Return the layers that `forward` puts some layers' points in."""
        return layers

    @abstractmethod
    def wrap(
        self, inner: Evaluator, per_variable: int, covariates: Sequence[Covariate]
    ) -> Evaluator:
        """Return the evaluator one step nearer to the user."""

    @abstractmethod
    def describe(self) -> Stored:
        """Return what `restore` needs."""

    @classmethod
    @abstractmethod
    def restore(cls, described: Mapping[str, Any], read: Callable[[str], Floats]) -> Self | None:
        """Rebuild the step, given a function that reads an array. None if the model has none."""
