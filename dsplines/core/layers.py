"""What a surface's values are: one or more variables, perhaps with further dimensions."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsplines.core.types import Integers


@dataclass(frozen=True)
class Layers:
    """Labels for the scalar surfaces that are fitted and stored together.

    Layers are numbered by variable, then in C order over the further dimensions. Numbers
    change as labels come and go. What lasts is a layer's variable and its labels.
    """

    names: tuple[str, ...] = ("z",)
    #: The coordinate values of each further dimension, such as time, in order.
    dimensions: dict[str, NDArray[Any]] = field(default_factory=dict)
    #: Attributes, such as units, by the name of a variable, a dimension or an axis.
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: What grids call the x and y axes.
    axes: tuple[str, str] = ("x", "y")

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the further dimensions."""
        return tuple(len(values) for values in self.dimensions.values())

    @property
    def count(self) -> int:
        """The number of scalar surfaces."""
        return len(self.names) * math.prod(self.shape)

    def numbers_in(self, others: Layers) -> Integers:
        """For each layer, the number of the one with its variable and labels among others, or -1.

        Both must have as many variables and dimensions.

        >>> Layers(dimensions={"day": np.array([1, 3, 4])}).numbers_in(
        ...     Layers(dimensions={"day": np.array([0, 1, 2, 3])})
        ... )
        array([ 1,  3, -1])
        """
        numbers = np.arange(len(self.names))
        for ours, theirs in zip(self.dimensions.values(), others.dimensions.values(), strict=True):
            common = np.result_type(ours, theirs)
            places = {label: at for at, label in enumerate(theirs.astype(common).tolist())}
            steps = np.array([places.get(label, -1) for label in ours.astype(common).tolist()])
            is_found = (numbers[:, None] >= 0) & (steps >= 0)
            numbers = np.where(is_found, numbers[:, None] * len(theirs) + steps, -1).ravel()
        return numbers

    def labels_of(self, numbers: Integers) -> list[NDArray[Any]]:
        """Along each dimension, the labels that some layers have."""
        places = np.unravel_index(numbers, (len(self.names), *self.shape))[1:]
        return [labels[at] for labels, at in zip(self.dimensions.values(), places, strict=True)]

    def with_labels(self, labels: list[NDArray[Any]]) -> Layers:
        """The same variables and dimensions, with other labels."""
        return replace(self, dimensions=dict(zip(self.dimensions, labels, strict=True)))
