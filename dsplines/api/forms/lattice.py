"""Lazy grids of splines that have one variable, or more than two."""

from collections.abc import Callable, Mapping
from typing import Any

import dask.array
import numpy as np
import xarray

from dsplines.api.forms import arguments
from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.grids.chunks import choose_chunks
from dsplines.grids.geometry import MOST_VALUES, lay_out
from dsplines.options.grid_options import GridOptions

_OPTIONS = {"shape", "registration", "chunks"}
_DEFAULT_LENGTH = 100


def lattice(
    spline: Callable[..., Any],
    intervals: Mapping[str, tuple[float, float]],
    spacing: Any,
    options: Mapping[str, Any],
) -> xarray.Dataset:
    """Call a spline on lazy axes, each of which is laid out as a raster's x would be."""
    count = len(intervals)
    if unknown := sorted(set(options) - _OPTIONS):
        raise InputError(
            f"{unknown[0]} needs a spline of two variables, not of {count}. "
            f"This grid takes spacing, {', '.join(sorted(_OPTIONS))}."
        )
    shape = options.get("shape", None if spacing is not None else _DEFAULT_LENGTH)
    lengths = (
        [None] * count if shape is None else arguments.whole_numbers(shape, count, "shape")[::-1]
    )
    if np.shape(spacing) not in ((), (count,)):
        raise InputError(f"spacing must be one number, or one for each of the {count} variable(s).")
    steps = np.broadcast_to(np.array(spacing, object), count)
    registration = options.get("registration", "pixel")
    axes = {
        name: _axis(ends, step, length, registration)
        for (name, ends), step, length in zip(intervals.items(), steps, lengths, strict=True)
    }
    sizes = {name: len(axes[name]) for name in reversed(axes)}
    if np.prod(list(sizes.values()), dtype=float) > MOST_VALUES:
        raise InputError(
            f"The grid is too large: {sizes} is more than {MOST_VALUES:.0e} nodes. "
            f"Give a larger spacing or a smaller shape."
        )
    asked = GridOptions(chunks=options.get("chunks")).chunks
    asked = asked[:1] * count if isinstance(asked, tuple) and len(set(asked)) == 1 else asked
    chunks = dict(zip(sizes, choose_chunks(sizes, asked), strict=True))
    lazy = [
        xarray.DataArray(dask.array.from_array(axis, chunks[name]), {name: axis}, [name])
        for name, axis in axes.items()
    ]
    values: xarray.DataArray = spline(*lazy)
    return values.transpose(..., *sizes).to_dataset()


def _axis(ends: tuple[float, float], step: Any, length: int | None, registration: str) -> Floats:
    shape = None if length is None else (2, length)
    spacing = None if step is None else (step, ends[1] - ends[0])
    options = GridOptions(spacing=spacing, shape=shape, registration=registration)
    return lay_out(options, (*ends, 0, ends[1] - ends[0])).x.values
