"""Values at points: at once for NumPy, lazily for Dask, labelled for xarray."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsplines.arrays import Derivative, Floats
from dsplines.errors import InputError
from dsplines.evaluator import Evaluator
from dsplines.grids.chunks import cuts
from dsplines.layers import Layers

#: Fewer values than this are not worth a thread.
_SMALLEST_PIECE = 2**14
#: Pieces are few and large, since each may read every block of a stored model.
_LARGEST_PIECE = 2**22


@dataclass(frozen=True)
class Call:
    """One derivative of a surface, ready to be evaluated at arrays of any kind."""

    evaluator: Evaluator
    layers: Layers
    derivative: Derivative
    #: Whether the layers' axes follow those of the points in the result.
    layers_last: bool = False

    def __call__(self, x: Any, y: Any) -> Any:
        if _is(x, "xarray", "DataArray") or _is(y, "xarray", "DataArray"):
            return self._labelled(x, y)
        values = self._flat(x, y)
        several = (len(self.layers.names),) if len(self.layers.names) > 1 else ()
        leading = (*several, *self.layers.shape)
        values = values.reshape((*leading, *values.shape[1:])) if leading else values[0]
        if self.layers_last and leading:
            return np.moveaxis(values, range(len(leading)), range(-len(leading), 0))
        return values

    def _flat(self, x: Any, y: Any) -> Any:
        """Return values of shape (layers, *points)."""
        x, y = _array(x, "x"), _array(y, "y")
        if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
            return self._evaluate(x, y, _threads())
        return self._lazy(x, y)

    def _evaluate(self, x: Floats, y: Floats, threads: int) -> Floats:
        shape, count = _broadcast_shape(x, y), self.layers.count
        if math.prod(shape) == 0:
            return np.empty((count, *shape))
        # A row against a column is a grid, which is much quicker than its points one by one.
        on_grid = len(shape) == 2 and x.shape[-1:] == (x.size,) and y.shape == (y.size, 1)
        on_grid = on_grid and min(shape) > 1 and _monotonic(x.ravel()) and _monotonic(y.ravel())
        if not on_grid:
            x, y = (
                axis if axis.shape == shape else np.broadcast_to(axis, shape) for axis in (x, y)
            )
        x, y = (np.require(axis.ravel(), requirements=("C", "W")) for axis in (x, y))

        def piece(part: slice) -> Floats:
            if on_grid:
                return self.evaluator.on_grid(x, y[part], self.derivative, range(count))
            return self.evaluator.at_points(x[part], y[part], self.derivative, range(count))

        size = count * math.prod(shape)
        pieces = max(min(threads, size // _SMALLEST_PIECE), math.ceil(size / _LARGEST_PIECE))
        if pieces == 1:
            return piece(slice(None)).reshape(count, *shape)
        values = np.empty((count, *shape) if on_grid else (count, y.size))

        def fill(part: slice) -> None:
            values[:, part] = piece(part)

        _run_here(fill, cuts(y.size, math.ceil(y.size / pieces)), threads)
        return values.reshape(count, *shape)

    def _lazy(self, x: Any, y: Any) -> Any:
        import dask.array
        from dask.delayed import delayed

        from dsplines.pipeline.lazy_grid import Shared

        x, y = dask.array.asarray(x), dask.array.asarray(y)
        if not np.isnan([*x.shape, *y.shape]).any():
            _broadcast_shape(x, y)
        axes = tuple(range(1, max(x.ndim, y.ndim) + 1))
        shared = Shared(self)
        return dask.array.blockwise(
            _block,
            (0, *axes),
            *(delayed(shared, name=shared.key, traverse=False), None),
            *(x, axes[len(axes) - x.ndim :]),
            *(y, axes[len(axes) - y.ndim :]),
            new_axes={0: self.layers.count},
            meta=np.empty((0,) * (len(axes) + 1)),
            token="evaluate",
        )

    def _labelled(self, x: Any, y: Any) -> Any:
        import xarray

        layers = self.layers
        for name in layers.dimensions:
            if name in (*getattr(x, "dims", ()), *getattr(y, "dims", ())):
                raise InputError(
                    f"x and y must not have the dimension {name!r}, which the surface has too. "
                    "Rename it, call the surface, and select the pairs that you need."
                )

        def apply(x: Any, y: Any) -> Any:
            values = self._flat(x, y)
            values = values.reshape((len(layers.names), *layers.shape, *values.shape[1:]))
            count = len(layers.shape)
            arrays = [np.moveaxis(array, range(count), range(-count, 0)) for array in values]
            return tuple(arrays) if len(arrays) > 1 else arrays[0]

        try:
            x, y = xarray.align(*(_with_labels(xarray, x, y)), join="exact", copy=False)
        except ValueError as error:
            raise InputError(f"x and y must have the same labels: {error}") from error
        # With y first, the two axes of a raster give (y, x), as a grid does.
        swap = not set(x.dims) & set(y.dims)
        results = xarray.apply_ufunc(
            (lambda y, x: apply(x, y)) if swap else apply,
            *((y, x) if swap else (x, y)),
            output_core_dims=[list(layers.dimensions)] * len(layers.names),
            dask="allowed",
            keep_attrs=True,
        )
        labels = {
            name: (name, values, layers.attributes.get(name, {}))
            for name, values in layers.dimensions.items()
        }
        order = [..., *labels] if self.layers_last else [*labels, ...]
        arrays = {}
        several = len(layers.names) > 1
        for name, result in zip(layers.names, results if several else [results], strict=True):
            array = result.assign_coords(labels).transpose(*order).rename(name)
            # The attributes of the values, such as units, are false of their derivatives.
            array.attrs = dict(layers.attributes.get(name, {})) if not any(self.derivative) else {}
            arrays[name] = array
        return xarray.Dataset(arrays) if several else arrays[layers.names[0]]


def _block(shared: Any, x: Any, y: Any) -> Any:
    return shared.value._evaluate(_array(x, "x"), _array(y, "y"), threads=1)


def _is(value: Any, module: str, name: str) -> bool:
    """Test a type without paying to import its library."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _array(value: Any, name: str) -> Any:
    if _is(value, "dask.dataframe", "Series"):
        return value.to_dask_array()
    if _is(value, "dask.array", "Array"):
        return value
    try:
        if np.asarray(value).dtype.kind in "cMm" or value is None:
            raise TypeError(f"it holds {np.asarray(value).dtype}")
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}.") from error


def _with_labels(xarray: Any, x: Any, y: Any) -> list[Any]:
    """Give a bare array the trailing dimensions of the labelled one, as NumPy would pair them."""
    dimensions = (x if isinstance(x, xarray.DataArray) else y).dims
    return [
        axis
        if isinstance(axis, xarray.DataArray)
        else xarray.DataArray(axis, dims=dimensions[max(0, len(dimensions) - np.ndim(axis)) :])
        for axis in (x, y)
    ]


def _broadcast_shape(x: Any, y: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise InputError(
            f"x and y have shapes {x.shape} and {y.shape}, which do not broadcast. For every "
            "pair of an x and a y, pass x[None, :] and y[:, None], or use grid()."
        ) from None


def _monotonic(values: Floats) -> bool:
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _threads() -> int:
    import dask
    from dask.system import CPU_COUNT

    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def _run_here(function: Any, items: list[Any], threads: int) -> None:
    """Run on this process's threads even if there is a cluster, since the arrays are here."""
    import dask.threaded
    from dask.task_spec import Task

    if threads == 1:
        for item in items:
            function(item)
        return
    graph = {("evaluate", n): Task(("evaluate", n), function, item) for n, item in enumerate(items)}
    dask.threaded.get(graph, list(graph))
