"""Transforms: the spline is fitted to a function of the values, and that is undone afterwards.

Undoing a rising function keeps quantiles, so the result is the median of a new reading, not its
mean. The deviation is the root mean square of a new reading less that median, if the errors of
the transformed values are normal with deviation s.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsplines.core.batch import Batch, join
from dsplines.core.layers import Layers
from dsplines.core.types import Booleans, Derivative, Evaluator, Floats, Integers
from dsplines.errors import InputError
from dsplines.wrappers.step import Covariate, Step, Stored
from dsplines.wrappers.wrapper import VALUE, Places, Wrapper, by_variable, chain_rule, shifted

#: The deviation, in radians, of a direction of which nothing is known.
_UNIFORM_DEVIATION = math.pi / math.sqrt(3)
#: Directions may be written from -180 or from 0, and may have had a correction added.
_LARGEST_ANGLE = 720
#: A logarithm with this deviation leaves its value unknown to within a factor of 30 either way.
#: Beyond it the mean square error comes wholly from a normal tail that no data could confirm.
_WIDEST_LOG_DEVIATION = 1.8


class Transform(ABC):
    """A function of the values, with one or more components that are each fitted."""

    #: What is added to a variable's name to name each component.
    suffixes: tuple[str, ...] = ("",)
    #: Which values it takes, and what to do about others.
    domain = ""
    advice = ""

    def refuses(self, values: Floats) -> Booleans:
        """Mark the values outside the domain."""
        return np.zeros(len(values), np.bool_)

    @abstractmethod
    def forward(self, values: Floats) -> list[Floats]:
        """Return the components."""

    @abstractmethod
    def back(self, components: Sequence[Floats], along: tuple[int, ...]) -> Floats:
        """Return the values, or their derivative along the components with these numbers."""

    @abstractmethod
    def spread(self, components: Sequence[Floats], deviations: Sequence[Floats]) -> Floats:
        """Return the values' deviation, given those of the components."""


class _Identity(Transform):
    def forward(self, values: Floats) -> list[Floats]:
        return [values]

    def back(self, components: Sequence[Floats], along: tuple[int, ...]) -> Floats:
        return np.full_like(components[0], len(along) == 1) if along else components[0]

    def spread(self, components: Sequence[Floats], deviations: Sequence[Floats]) -> Floats:
        return deviations[0]


class _Logarithm(Transform):
    domain = "values above zero"
    advice = 'Use transform="sqrt" if zeros are real, or name a missing value with nodata=.'

    def refuses(self, values: Floats) -> Booleans:
        return values <= 0

    def forward(self, values: Floats) -> list[Floats]:
        return [np.log(values)]

    def back(self, components: Sequence[Floats], along: tuple[int, ...]) -> Floats:
        return np.exp(components[0])

    def spread(self, components: Sequence[Floats], deviations: Sequence[Floats]) -> Floats:
        """E (exp(s e) - 1)^2 = exp(2 s^2) - 2 exp(s^2 / 2) + 1, for a standard normal e."""
        variance = np.minimum(deviations[0], _WIDEST_LOG_DEVIATION) ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            square = np.expm1(2 * variance) - 2 * np.expm1(variance / 2)
            return np.asarray(np.exp(components[0]) * np.sqrt(square))


class _SquareRoot(Transform):
    domain = "values of zero or more"
    advice = "Name a missing value with nodata=, or use bounds= in place of the transform."

    def refuses(self, values: Floats) -> Booleans:
        return values < 0

    def forward(self, values: Floats) -> list[Floats]:
        return [np.sqrt(values)]

    def back(self, components: Sequence[Floats], along: tuple[int, ...]) -> Floats:
        # Squaring a negative root would make rain fall in the middle of a dry patch.
        root = np.maximum(components[0], 0)
        if not along:
            return root**2
        return 2 * (root if len(along) == 1 else np.sign(root))

    def spread(self, components: Sequence[Floats], deviations: Sequence[Floats]) -> Floats:
        """E ((m + s e)^2 - m^2)^2 = 4 m^2 s^2 + 3 s^4, for a standard normal e."""
        root = np.maximum(components[0], 0)
        return np.asarray(deviations[0] * np.sqrt(4 * root**2 + 3 * deviations[0] ** 2))


class _Angle(Transform):
    """Degrees, fitted as unit vectors. The result is their mean's direction, from 0 to 360."""

    suffixes = ("_cosine", "_sine")
    domain = f"degrees between -{_LARGEST_ANGLE} and {_LARGEST_ANGLE}"
    advice = "If that is a code for calm or variable wind, name it with nodata=."

    def refuses(self, values: Floats) -> Booleans:
        return np.abs(values) > _LARGEST_ANGLE

    def forward(self, values: Floats) -> list[Floats]:
        radians = np.radians(values)
        return [np.cos(radians), np.sin(radians)]

    def back(self, components: Sequence[Floats], along: tuple[int, ...]) -> Floats:
        cosine, sine = components
        if not along:
            # A tiny negative angle rounds to 360 at the first remainder.
            return np.asarray(np.degrees(np.arctan2(sine, cosine)) % 360 % 360)
        # atan2(s, c) is the imaginary part of log(c + i s), whose derivatives are simple.
        with np.errstate(divide="ignore", invalid="ignore"):
            reciprocal = 1 / (cosine + 1j * sine)
            along_cosine = reciprocal if len(along) == 1 else -(reciprocal**2)
            return np.asarray(np.degrees((1j ** sum(along) * along_cosine).imag))

    def spread(self, components: Sequence[Floats], deviations: Sequence[Floats]) -> Floats:
        """Divide the deviation across the mean vector by that vector's length."""
        cosine, sine = components
        across = np.hypot(sine * deviations[0], cosine * deviations[1])
        square = np.maximum(cosine**2 + sine**2, np.finfo(np.float64).tiny)
        return np.degrees(np.minimum(across / square, _UNIFORM_DEVIATION))


NO_TRANSFORM = "none"
TRANSFORMS: dict[str, Transform] = {
    "log": _Logarithm(),
    "sqrt": _SquareRoot(),
    "angle": _Angle(),
    NO_TRANSFORM: _Identity(),
}


@dataclass(frozen=True)
class Transforms(Step):
    """A key of TRANSFORMS for each variable. Each component is fitted as a variable."""

    names: tuple[str, ...]

    @classmethod
    def of(cls, names: Sequence[str | None]) -> Transforms | None:
        """None if nothing is transformed."""
        known = tuple(name or NO_TRANSFORM for name in names)
        return cls(known) if set(known) - {NO_TRANSFORM} else None

    def components(self, variable: int) -> range:
        """The numbers of a variable's components."""
        counts = [len(TRANSFORMS[name].suffixes) for name in self.names]
        return range(sum(counts[:variable]), sum(counts[: variable + 1]))

    def component_layers(self, layers: Layers) -> Layers:
        """Return the layers that are fitted in place of the user's."""
        pairs = zip(layers.names, self.names, strict=True)
        names = (name + suffix for name, kind in pairs for suffix in TRANSFORMS[kind].suffixes)
        return replace(layers, names=tuple(names))

    def forward(self, batch: Batch, per_variable: int) -> Batch:
        variables, steps = np.divmod(batch.layer_numbers, per_variable)
        is_single, parts = self.components(len(self.names) - 1).stop * per_variable == 1, []
        for variable, name in enumerate(self.names):
            own, transform = variables == variable, TRANSFORMS[name]
            part = batch.subset(own)
            if (refused := np.flatnonzero(transform.refuses(part.z))).size:
                at = refused[0]
                raise InputError(
                    f"transform={name!r} needs {transform.domain}, but the value at "
                    f"({part.x[at]:.10g}, {part.y[at]:.10g}) is {part.z[at]:g}. {transform.advice}"
                )
            for number, values in enumerate(
                transform.forward(part.z), self.components(variable)[0]
            ):
                layer = None if is_single else steps[own] + number * per_variable
                parts.append(replace(part, z=values, layer=layer))
        return join(parts)

    def inner_layers(self, layers: Integers, per_variable: int) -> Integers:
        pairs = zip(*np.divmod(layers, per_variable), strict=True)
        return np.array(
            [number * per_variable + step for own, step in pairs for number in self.components(own)]
        )

    def wrap(
        self, inner: Evaluator, per_variable: int, covariates: Sequence[Covariate]
    ) -> Evaluator:
        return Untransformed(inner, self, per_variable)

    def describe(self) -> Stored:
        return {"transforms": self.names}, {}

    @classmethod
    def restore(
        cls, described: Mapping[str, Any], read: Callable[[str], Floats]
    ) -> Transforms | None:
        return cls.of(described["transforms"])


@dataclass(frozen=True, eq=False)
class Untransformed(Wrapper):
    """Turns fitted components back into values in the data's own units."""

    transforms: Transforms
    per_variable: int

    def _variables(self, layers: range) -> Iterator[tuple[Transform, list[range]]]:
        """Give each variable's transform, and the inner layers of each of its components."""
        for variable, steps in by_variable(layers, self.per_variable):
            numbers = self.transforms.components(variable)
            runs = [shifted(steps, number * self.per_variable) for number in numbers]
            yield TRANSFORMS[self.transforms.names[variable]], runs

    def evaluate(self, places: Places, derivative: Derivative, layers: range) -> Floats:
        """Return the values, or their derivative."""
        parts = []
        for transform, runs in self._variables(layers):
            components = partial(_components, self.inner, places, runs)
            back = partial(transform.back, components(VALUE))
            parts.append(chain_rule(derivative, back, components))
        return np.concatenate(parts)

    def deviation(self, inner: Evaluator, places: Places, layers: range) -> Floats:
        """Return the deviations in the data's own units."""
        parts = [
            transform.spread(
                _components(self.inner, places, runs, VALUE),
                _components(inner, places, runs, VALUE),
            )
            for transform, runs in self._variables(layers)
        ]
        return np.concatenate(parts)

    def distance(self, x: Floats, y: Floats, layers: range) -> Floats:
        """Return the distance to the data, which a variable's components share."""
        parts = [self.inner.distance(x, y, runs[0]) for _, runs in self._variables(layers)]
        return np.concatenate(parts)


def _components(
    evaluator: Evaluator, places: Places, runs: list[range], derivative: Derivative
) -> list[Floats]:
    return [places.ask(evaluator, derivative, run) for run in runs]
