"""Grids as lazy xarray Datasets: planned maps, and those of other than two variables."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask.array
import dask.local
import dask.threaded
import numpy as np
import xarray
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from dsplines.core.types import Evaluator, Floats
from dsplines.errors import InputError
from dsplines.forms import arguments
from dsplines.grids.chunks import Window, choose_chunks, cuts, windows
from dsplines.grids.compute import compute_window, fill_rows, fills_in_place
from dsplines.grids.geometry import MOST_VALUES, lay_out
from dsplines.grids.plan import GridPlan
from dsplines.options.grid_options import GridOptions
from dsplines.rasters import cf

#: The options of a grid of other than two variables, and its default nodes along an axis.
_LATTICE_OPTIONS, _LATTICE_LENGTH = {"shape", "registration", "chunks"}, 100


class Shared:
    """Holds what all of a graph's tasks need as one node, so that a cluster is sent it once.

    It is known by a random name: hashing a model would take longer than evaluating it.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key = f"surface-{uuid.uuid4().hex}"

    def __dask_tokenize__(self) -> str:
        return self.key


class _GridArray(dask.array.Array):
    """A variable of a grid, whose tasks write straight into the result when NumPy asks for it.

    Dask would copy all the chunks into one array, on one thread, and that takes longer than
    evaluating them. Whatever is derived from this array is an ordinary Dask array.
    """

    #: Its first name, which assigning to its elements changes; what it shares; and its number.
    origin: tuple[str, Shared, int] | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None, **options: Any) -> Any:
        get = get_scheduler() or dask.threaded.get
        is_local = get in (dask.threaded.get, dask.local.get_sync)
        if not (is_local and self.origin and self.origin[0] == self.name) or copy is False:
            options |= {} if copy is None else {"copy": copy}
            return super().__array__(dtype, **options)  # type: ignore[no-untyped-call]
        _, shared, number = self.origin
        evaluator, plan = shared.value
        variable, out = plan.variables[number], np.empty(self.shape, self.dtype)
        if fills_in_place(evaluator, plan, variable):
            # Whole rows are contiguous. There are as many bands for each thread.
            threads = min(CPU_COUNT, self.npartitions)
            bands = math.ceil(self.numblocks[0] / threads) * threads
            rows = cuts(len(out), math.ceil(len(out) / bands))
            jobs = [partial(fill_rows, evaluator, plan, variable, part, out) for part in rows]
        else:
            every = windows(plan.shape, plan.chunks)
            jobs = [partial(_put_chunk, shared, number, window, out) for window in every]
        tasks = {(self.name, at): Task((self.name, at), job) for at, job in enumerate(jobs)}
        get(tasks, list(tasks))
        return np.asarray(out, dtype)


def lazy_grid(evaluator: Evaluator, plan: GridPlan, provenance: dict[str, Any]) -> xarray.Dataset:
    """Return a Dataset with one task for each chunk of each variable. Nothing is computed."""
    shared = Shared((evaluator, plan))
    source: dict[Any, Any] = {shared.key: DataNode(shared.key, shared)}
    parts = list(map(cuts, plan.shape, plan.chunks))
    chunks = tuple(tuple(part.stop - part.start for part in axis) for axis in parts)
    meta = np.empty((0,) * len(chunks), plan.options.dtype)
    arrays = {}
    for number, variable in enumerate(plan.variables):
        name = f"grid-{variable.name}-{uuid.uuid4().hex}"
        keys = itertools.product([name], *(range(len(axis)) for axis in parts))
        tasks: dict[Any, Any] = {
            key: Task(key, _chunk, TaskRef(shared.key), number, window)
            for key, window in zip(keys, windows(plan.shape, plan.chunks), strict=True)
        }
        graph = HighLevelGraph(
            {shared.key: source, name: tasks}, {shared.key: set(), name: {shared.key}}
        )
        array = _GridArray(graph, name, chunks, meta=meta)  # type: ignore[no-untyped-call]
        array.origin = name, shared, number
        attributes = cf.variable_attributes(plan, variable)
        arrays[variable.name] = xarray.Variable(tuple(plan.sizes), array, attributes)
    coordinates = {
        # CF allows no missing values in coordinates.
        name: xarray.Variable(*coordinate, encoding={"_FillValue": None})
        for name, coordinate in cf.coordinates(plan).items()
    }
    return xarray.Dataset(arrays, coordinates, cf.global_attributes(plan, provenance))


def _chunk(shared: Shared, number: int, window: Window) -> NDArray[Any]:
    evaluator, plan = shared.value
    return next(compute_window(evaluator, plan, window, [plan.variables[number]]))


def _put_chunk(shared: Shared, number: int, window: Window, out: NDArray[Any]) -> None:
    out[window] = _chunk(shared, number, window)


def lattice(
    spline: Callable[..., Any],
    intervals: Mapping[str, tuple[float, float]],
    spacing: Any,
    options: Mapping[str, Any],
) -> xarray.Dataset:
    """Call a spline on lazy axes, each of which is laid out as a raster's x would be."""
    count = len(intervals)
    if unknown := sorted(set(options) - _LATTICE_OPTIONS):
        raise InputError(
            f"{unknown[0]} needs a spline of two variables, not of {count}. "
            f"This grid takes spacing, {', '.join(sorted(_LATTICE_OPTIONS))}."
        )
    shape = options.get("shape", None if spacing is not None else _LATTICE_LENGTH)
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
