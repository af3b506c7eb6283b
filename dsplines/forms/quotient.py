"""The mathematics of r = s / w: derivatives, and whether the weight w vanishes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsplines.core.types import Floats
from dsplines.forms.arguments import Interval
from dsplines.forms.bform import BForm
from dsplines.forms.ppform import PPForm, to_bspline, to_pp

# A weight below this share of its piece's coefficients cannot be told from zero.
_NEGLIGIBLE = 1e-13
_MOST_NUMBERS = 4_000_000


def quotient_derivative(
    evaluate: Callable[[Sequence[int]], Floats], orders: Sequence[int]
) -> Floats:
    """Differentiate s / w by Leibniz' rule on s = w r.

    `evaluate(orders)` gives a derivative of [s; w], with the components along its last axis.
    """
    origin, *indices = np.ndindex(*(order + 1 for order in orders))
    values = evaluate(origin)
    divisor = values[..., -1:]
    ratio = {origin: values[..., :-1] / divisor}
    weight: dict[tuple[int, ...], Floats] = {}
    for index in indices:
        values = evaluate(index)
        rest = values[..., :-1]
        # Derivatives of w past its degree are zero, and are most of the terms of a high order.
        if values[..., -1].any():
            weight[index] = values[..., -1:]
        for part, factor in weight.items():
            if ways := math.prod(map(math.comb, index, part)):
                lower = tuple(whole - taken for whole, taken in zip(index, part, strict=True))
                rest = rest - float(ways) * factor * ratio[lower]
        ratio[index] = rest / divisor
    return ratio[tuple(orders)]


def _patches(weight: PPForm, interval: Interval) -> Floats:
    """Return Bernstein coefficients over the interval, in shape (pieces, *orders)."""
    ends = zip(weight.breaks, interval, strict=True)
    breaks = tuple(np.r_[low, old[(old > low) & (old < high)], high] for old, (low, high) in ends)
    orders = [degree + 1 for degree in weight.degree]
    corners = [new[:-1] for new in breaks]
    terms = np.array(
        [
            weight.on_grid(corners, powers) / math.prod(map(math.factorial, powers))
            for powers in np.ndindex(*orders)
        ]
    )
    pieces = PPForm(breaks, terms[::-1].reshape(*orders, *terms.shape[1:]))
    bernstein = to_bspline(pieces, fewest_knots=False).coefficients
    split = bernstein.reshape(
        [size for new, order in zip(corners, orders, strict=True) for size in (len(new), order)]
    )
    by_piece = split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))
    return by_piece.reshape(-1, *orders)


def _halves(patches: Floats, axis: int) -> Floats:
    """Split every patch in two, by de Casteljau's algorithm."""
    row = np.moveaxis(patches, axis, 0)
    left, right = [], []
    while len(row):
        left.append(row[0])
        right.append(row[-1])
        row = (row[:-1] + row[1:]) / 2
    return np.concatenate([np.stack(left, axis), np.stack(right[::-1], axis)])


def weight_vanishes(form: BForm | PPForm, interval: Interval) -> bool:
    """Tell whether the last component is zero, to rounding, anywhere in the interval.

    A polynomial lies between its Bernstein coefficients, and equals them at the corners. So
    pieces are halved until each is seen to keep its sign, or one is seen to lose it.
    """
    weight = to_pp(replace(form, coefficients=form.coefficients[..., -1:]))
    patches = _patches(weight, interval)
    flat = patches.reshape(len(patches), -1)
    if not flat[:, 0].all():
        return True
    scales = np.sign(flat[:, 0]) * np.abs(flat).max(axis=1)
    patches = (flat / scales[:, None]).reshape(patches.shape)
    corners: Any = (slice(None), *np.ix_(*[[0, -1]] * len(interval)))
    while patches[corners].min() > _NEGLIGIBLE:
        patches = patches[patches.reshape(len(patches), -1).min(axis=1) <= _NEGLIGIBLE]
        if len(patches) == 0:
            return False
        if patches.size > max(_MOST_NUMBERS, flat.size):
            break
        # Halve along the axis with the most bending, as that is what leaves the sign in doubt.
        bends = [
            np.abs(np.diff(patches, 2, axis)).max(initial=0) for axis in range(1, patches.ndim)
        ]
        patches = _halves(patches, 1 + int(np.argmax(bends)))
    return True
