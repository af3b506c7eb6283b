"""The last stage: a surface's grid, written piece by piece and then published."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dsplines.core.crs import same_crs
from dsplines.core.events import announce
from dsplines.core.layers import Layers
from dsplines.core.types import Evaluator, Region
from dsplines.errors import InputError, ignoring_warnings, warn
from dsplines.evaluate import patching
from dsplines.evaluate.view import place_grid
from dsplines.grids.chunks import Window, choose_chunks, windows
from dsplines.grids.compute import compute_window
from dsplines.grids.geometry import check_size, has_size
from dsplines.grids.plan import GridPlan, plan_grid
from dsplines.grids.variables import check_variables
from dsplines.options.grid_options import GridOptions
from dsplines.rasters import cf
from dsplines.rasters.formats import (
    GEOTIFF,
    PREVIEW_ABOVE,
    ZARR,
    Ending,
    FileWriter,
    file_module,
    output_format,
    side_files,
)
from dsplines.runtime.runner import Runner
from dsplines.runtime.scratch import check_shared
from dsplines.storage.location import Location
from dsplines.storage.publish import Output, digest
from dsplines.storage.replacing import separator_for
from dsplines.version import __version__

if TYPE_CHECKING:
    from pyproj import CRS

    from dsplines.rasters.zarr_grid import ZarrWriter

#: The least value, the greatest, and how many are not NaN.
Extremes = tuple[float, float, int]

_STAGE = "grid"
#: A grid is refused if it would not fit on the disk even when compressed by this factor.
_HOPED_COMPRESSION = 1.5
#: Chunks beyond max_distance take no room, and there is no telling beforehand how many they are.
_HOPED_BLANKING = 50
#: A chunk takes some 20 ms, too short for a cluster's task, so large grids take several at once.
_MOST_CHUNKS_IN_TASK = 16
_FEWEST_GROUPED_TASKS = 512
_PICTURE_CHUNK = 200


def check_grid(
    options: GridOptions,
    output: Location,
    *,
    region: Region | None = None,
    continuity: int | None = None,
    crs: CRS | None = None,
    layers: Layers | None = None,
    zarr_format: int = 2,
    storage_options: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Refuse a grid that cannot be written, as far as what is known so far allows, and size it.

    `region`, `continuity`, `crs` and `layers` are those of a surface that may not exist yet. The
    result is JSON. Its "resolution" is the finest spacing that the surface will be gridded at.
    """
    format_name = _format(output, zarr_format)
    if layers is not None:
        check_variables(options, layers.names, continuity, has_distance=True)
    region = options.region or region
    if options.covariates and not has_size(options):
        return {"format": format_name, "resolution": None}  # It lies on a covariate's nodes.
    # Whether a region may cross 180 degrees, and what a like must match, depends on the CRS.
    if options.like is None and (region is None or (region[0] > region[1] and layers is None)):
        if options.shape is not None:
            check_size(options.shape[0], options.shape[1], f"shape {options.shape}")
        return {"format": format_name, "resolution": options.spacing and min(options.spacing)}
    if layers is None:
        # The data's own names are not known yet, so any name may still prove to be one.
        layers, options = Layers(), replace(options, variables=None)
    with ignoring_warnings():  # Writing the grid gives the same warnings.
        geometry = place_grid(options, region or (0, 1, 0, 1), crs, layers, None, storage_options)
        plan = _for_format(plan_grid(options, geometry, layers), format_name)
    _check_room(plan, output, format_name)
    description = _describe(plan, format_name)
    if not has_size(options):
        return {"format": format_name, "resolution": None}  # The fit will choose the spacing.
    if crs is not None and geometry.crs is not None and not same_crs(crs, geometry.crs):
        return description | {"resolution": None}  # Its spacing is in other units.
    return description | {"resolution": description["spacing"] and min(description["spacing"])}


def write_grid(
    evaluator: Evaluator,
    plan: GridPlan,
    output: Output,
    *,
    provenance: Mapping[str, Any],
    runner: Runner,
    zarr_format: int = 2,
    fingerprint: str = "",
    patch: patching.Patch | None = None,
    keep_added: bool = False,
) -> dict[str, Any]:
    """Write a grid to a claimed output, publish it, and describe it as JSON.

    `fingerprint` identifies the surface. With one, a Zarr grid resumes from the chunks that a
    dead run finished; NetCDF and GeoTIFF files are not sound after a kill, and start again. With
    a `patch`, it keeps the unchanged chunks of the grid that it replaces. With `keep_added`, it
    keeps the variables and attributes that the user added to that grid.
    """
    format_name = _format(output.location, zarr_format)
    plan = _for_format(plan, format_name)
    keeps_arrays = _check_added(output.location, zarr_format, keep_added)
    ledger = patching.read_ledger(output.location, plan, patch) if format_name == ZARR else None
    if ledger is not None:
        plan = patching.with_earlier_chunks(plan, ledger)
    resumable = bool(fingerprint) and format_name == ZARR and ledger is None
    kept: dict[int, Any] = {}
    draft = output.draft(_identity(plan, fingerprint, output, zarr_format) if resumable else "")
    if not output.resumed:
        _check_room(plan, output.location, format_name)
    if format_name == ZARR:  # The other formats are written by this process alone.
        check_shared(output.workspace, runner, "output's folder", "the output")
    statistics: dict[str, Any] = {}

    def ending(extremes: Iterable[Sequence[Extremes]]) -> Ending:
        statistics.update(_statistics(plan, extremes))
        attributes = cf.global_attributes(plan, dict(provenance)) | {
            "dsplines_fingerprint": fingerprint,
            "dsplines_statistics": json.dumps(statistics),
        }
        ranges = {
            name: [row["min"], row["max"]] for name, row in statistics.items() if "min" in row
        }
        previews = {}
        if format_name != GEOTIFF and math.prod(plan.geometry.shape) > PREVIEW_ABOVE:
            previews = compute_picture(evaluator, plan, runner, "preview")
        return Ending(attributes, ranges, previews)

    if format_name == ZARR:
        from dsplines.rasters.zarr_grid import ZarrWriter

        store = ZarrWriter(draft, plan, zarr_format, separator_for(output.location, zarr_format))
        store.create_variables()
        if ledger is not None and patch is not None:
            kept = patching.keep_chunks(output.location, store, patch, ledger)
        numbers = [number for number in range(plan.chunk_count) if number not in kept]
        task = partial(_write_chunks, evaluator, store)
        records, runner.records = runner.records, output.records if resumable else None
        try:
            results = runner.recorded(_STAGE, task, _tasks(numbers))
        finally:
            runner.records = records
        by_chunk = kept | dict(zip(numbers, itertools.chain(*results), strict=True))
        extremes = [by_chunk[number] for number in range(plan.chunk_count)]
        store.finish(ending(extremes))
        if patch is not None:
            patching.write_ledger(draft, plan, fingerprint, extremes)
        if keep_added:
            from dsplines.rasters.user_additions import carry_over

            if names := carry_over(output.location, store, keeps_arrays):
                announce(f"Kept what was added to {output.location}: {', '.join(names)}")
    else:
        with _file_writer(draft, plan, format_name) as writer:
            writer.finish(ending(_write_file(evaluator, plan, writer, runner)))
    output.publish(side_files(output.location))
    if not any(row["valid"] for row in statistics.values()):
        warn(
            f"The grid holds only NaN: its extent, {plan.geometry.region}, lies outside the "
            "surface's region, beyond max_distance, or outside the mask."
        )
    return _describe(plan, format_name) | {"statistics": statistics, "pieces_kept": len(kept)}


def compute_picture(
    evaluator: Evaluator, plan: GridPlan, runner: Runner, stage: str, place: Sequence[int] = ()
) -> dict[str, NDArray[Any]]:
    """Compute one layer of each variable, by default the first, on the grid's thinned nodes."""
    evaluator = plan.coarse or evaluator
    plan = replace(plan, geometry=plan.geometry.thinned(), coarse=None)
    shape = plan.geometry.shape
    layer = [slice(index, index + 1) for index in place or [0] * len(plan.layers.shape)]
    # Small pieces, since each may span much of a stored model.
    pieces = [(*layer, *window) for window in windows(shape, (_PICTURE_CHUNK, _PICTURE_CHUNK))]
    pictures = np.empty((len(plan.variables), *shape), plan.options.dtype)
    results = runner.map(stage, partial(_compute, evaluator, plan), pieces)
    for window, arrays in zip(pieces, results, strict=True):
        pictures[:, window[-2], window[-1]] = [array.reshape(array.shape[-2:]) for array in arrays]
    return {variable.name: array for variable, array in zip(plan.variables, pictures, strict=True)}


def _format(output: Location, zarr_format: int) -> str:
    format_name = output_format(output)
    if zarr_format not in (2, 3):
        raise InputError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
    if format_name != ZARR:
        file_module(format_name)
    return format_name


def _check_added(grid: Location, zarr_format: int, keep_added: bool) -> bool:
    """Return whether variables that the user added to a grid are kept, and warn of any loss."""
    if output_format(grid) == GEOTIFF or not grid.exists():
        return False
    from dsplines.rasters.user_additions import added_names, can_keep

    if keep_added and can_keep(grid, zarr_format):
        return True
    if names := added_names(grid):
        warn(f"Overwriting {grid} removes {', '.join(names)}, which dsplines did not write.")
    return False


def _for_format(plan: GridPlan, format_name: str) -> GridPlan:
    if format_name != GEOTIFF:
        for name in (*plan.sizes, *(variable.name for variable in plan.variables)):
            if not (name[:1].isalnum() or name[:1] == "_") or {"/", "\\"} & set(name):
                raise InputError(
                    f"{format_name} cannot hold an array named {name!r}: a name starts with a "
                    "letter or digit and has no slash. Rename that column, or write .tif."
                )
        return plan
    geotiff = file_module(GEOTIFF)
    geotiff.check(plan)
    if plan.options.chunks is not None:
        warn(f"chunks is not used: a GeoTIFF has tiles of {geotiff.TILE}.")
    return replace(plan, chunks=choose_chunks(plan.sizes, None, multiple=geotiff.TILE))


def _check_room(plan: GridPlan, output: Location, format_name: str) -> None:
    if not output.is_local and format_name != ZARR:
        output = Location(tempfile.gettempdir())
    free = output.free_bytes()
    is_whole = plan.options.max_distance is None and plan.options.mask is None
    compression = _HOPED_COMPRESSION if is_whole else _HOPED_BLANKING
    if free is not None and plan.bytes > compression * free:
        options, (rows, columns) = plan.options, plan.geometry.shape
        setting = "like" if options.like else "shape" if options.shape else "spacing"
        raise InputError(
            f"The grid is too large: this {setting} gives {rows:,} x {columns:,} nodes and "
            f"{plan.bytes / 1e9:,.1f} GB, and the disk of {output} has {free / 1e9:,.1f} GB free. "
            "Give a larger spacing (it is in the units of x and y), a smaller region, or "
            "dtype float32."
        )


def _describe(plan: GridPlan, format_name: str) -> dict[str, Any]:
    return {
        "format": format_name,
        **plan.geometry.describe(),
        "layers": math.prod(plan.layers.shape),
        "variables": [variable.name for variable in plan.variables],
        "dtype": plan.options.dtype,
        "chunks": list(plan.chunks),
        "pieces": plan.chunk_count,
        "bytes": plan.bytes,
    }


def _identity(plan: GridPlan, fingerprint: str, output: Output, zarr_format: int) -> str:
    fingerprint += separator_for(output.location, zarr_format)
    geometry = plan.geometry
    nodes = [hashlib.sha256(axis.values.tobytes()).hexdigest() for axis in (geometry.x, geometry.y)]
    settings = (plan.options.record(), plan.sizes, plan.chunks, geometry.describe(), zarr_format)
    return digest(__version__, fingerprint, nodes, *settings)


def _tasks(numbers: list[int]) -> list[list[int]]:
    """Group chunks into tasks, in a way that does not depend on who runs them."""
    size = min(max(1, len(numbers) // _FEWEST_GROUPED_TASKS), _MOST_CHUNKS_IN_TASK)
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]


def _compute(evaluator: Evaluator, plan: GridPlan, window: Window) -> list[NDArray[Any]]:
    return list(compute_window(evaluator, plan, window, plan.variables))


def _write_chunks(
    evaluator: Evaluator, store: ZarrWriter, numbers: list[int]
) -> list[list[Extremes]]:
    plan = store.plan
    arrays = [store.open(variable.name) for variable in plan.variables]

    def write(number: int, window: Window, values: NDArray[Any]) -> None:
        arrays[number][window] = values

    return [
        _write_chunk(write, window, compute_window(evaluator, plan, window, plan.variables))
        for window in map(plan.window, numbers)
    ]


def _write_chunk(
    write: Callable[[int, Window, NDArray[Any]], None], window: Window, arrays: Iterable[Any]
) -> list[Extremes]:
    """Write each variable's values in a window, unless all are NaN, and return their extremes."""
    extremes = []
    for number, values in enumerate(arrays):
        extremes.append(_extremes(values))
        if extremes[-1][2]:
            write(number, window, values)
    return extremes


@contextlib.contextmanager
def _file_writer(draft: Location, plan: GridPlan, format_name: str) -> Iterator[FileWriter]:
    """Open the draft, or for remote storage a local file that is then uploaded."""
    with contextlib.ExitStack() as stack:
        path = draft.path
        if not draft.is_local:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dsplines-"))
            path = os.path.join(folder, draft.name)
        writer: FileWriter = file_module(format_name).open_writer(path, plan)
        stack.callback(writer.abandon)
        yield writer
        if not draft.is_local:
            writer.abandon()
            for name in os.listdir(folder):  # A GeoTIFF's CRS may be in a side file.
                draft.filesystem.put_file(os.path.join(folder, name), (draft.parent / name).path)


def _write_file(
    evaluator: Evaluator, plan: GridPlan, writer: FileWriter, runner: Runner
) -> list[list[Extremes]]:
    pieces = list(windows(plan.shape, plan.chunks))
    results: Any = runner.stream(_STAGE, partial(_compute, evaluator, plan), pieces)
    with contextlib.closing(results):
        return [_write_chunk(writer.write, *each) for each in zip(pieces, results, strict=True)]


def _extremes(values: NDArray[Any]) -> Extremes:
    least = float(values.min())
    if not math.isnan(least):
        return least, float(values.max()), values.size
    valid = values.size - int(np.count_nonzero(np.isnan(values)))
    return (float(np.nanmin(values)), float(np.nanmax(values)), valid) if valid else (0.0, 0.0, 0)


def _statistics(plan: GridPlan, extremes: Iterable[Sequence[Extremes]]) -> dict[str, Any]:
    statistics = {}
    for variable, parts in zip(plan.variables, zip(*extremes, strict=True), strict=True):
        filled = [part for part in parts if part[2]]
        least = min((part[0] for part in filled), default=math.nan)
        greatest = max((part[1] for part in filled), default=math.nan)
        ends = {"min": least, "max": greatest} if np.isfinite([least, greatest]).all() else {}
        statistics[variable.name] = ends | {"valid": sum(part[2] for part in filled)}
    return statistics
