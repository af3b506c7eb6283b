"""The one door for points: hands each kind of input to its reader."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from dsplines.io.points.memory import open_arrays, open_table
from dsplines.io.points.options import ReadOptions
from dsplines.io.source import PointSource

#: Applies a function to each item, perhaps through Dask, and returns the results in order.
MapTasks = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def open_points(
    data: Any,
    options: ReadOptions | None = None,
    storage_options: dict[str, Any] | None = None,
    map_tasks: MapTasks | None = None,
) -> PointSource:
    """Check an input and plan its pieces.

    It reads only headers and first lines, unless a time column must be scanned for its times.

    >>> source = open_points(([0, 1, 2], [0, 1, 0], [5.0, float("nan"), 7.0]))
    >>> [(batch.z, batch.dropped) for batch in source.pieces[0]]
    [(array([5., 7.]), {'not finite': 1})]
    """
    options = options or ReadOptions()
    source = _open_held(data, options)
    for warning in source.warnings:
        warnings.warn(warning, stacklevel=3)
    return source


def _open_held(data: Any, options: ReadOptions) -> PointSource:
    if isinstance(data, tuple | list):
        return open_arrays(data, options)
    return open_table(data, options)
