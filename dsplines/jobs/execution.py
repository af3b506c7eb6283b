"""Carries out a job: checks, then locks, then the model, then each grid."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from dsplines.api.spline import Spline2D, parts_of, view_of
from dsplines.api.surface import Surface, fitted_of
from dsplines.core.events import announce
from dsplines.errors import InputError, ignoring_warnings, warn
from dsplines.evaluate.patching import Patch
from dsplines.evaluate.write_grid import check_grid, write_grid
from dsplines.grids.variables import asks_for_uncertainty
from dsplines.jobs.freshness import (
    grid_fault,
    grid_label,
    label_of,
    model_attributes,
    table_fingerprint,
    without_fingerprints,
)
from dsplines.jobs.job import Job
from dsplines.jobs.model_step import ModelStep
from dsplines.options.grid_options import GridOptions
from dsplines.rasters.covariates import in_order
from dsplines.rasters.formats import GEOTIFF, SUFFIXES, ZARR
from dsplines.runtime.cluster import check_cluster, cluster
from dsplines.runtime.compiling import announce_compiling
from dsplines.runtime.runner import Runner
from dsplines.runtime.scratch import check_shared
from dsplines.storage.container import fault_in
from dsplines.storage.location import Location
from dsplines.storage.publish import Output, check_replaceable, claim, digest


def execute(job: Job, dry_run: bool, skip_current: bool) -> dict[str, Any]:
    """Run a job and return its report.

    With `skip_current`, outputs that were made from the same inputs and options are left alone,
    and a store is updated and not fitted afresh.
    """
    return _Execution(job, skip_current).run(dry_run)


@dataclass
class _Grid:
    """One of a job's grids."""

    location: Location
    options: GridOptions
    zarr_format: int
    #: Of its settings alone.
    recipe: str
    overwrite: bool
    is_current: bool = False
    #: Whether the grid that is there now has lost a part, or was made from a store that has.
    is_damaged: bool = False

    @classmethod
    def from_table(cls, table: dict[str, Any], job: Job) -> _Grid:
        keywords = dict(table)
        location = Location(keywords.pop("output"), job.storage_options)
        zarr_format = keywords.pop("zarr_format", 2)
        recipe = table_fingerprint(table, job.storage_options)
        return cls(location, GridOptions(**keywords), zarr_format, recipe, job.overwrite)

    def fingerprint(self, model: str | None) -> str:
        """Combine a model's fingerprint with the grid's settings."""
        return digest(model, self.recipe)

    def check(self, **known: Any) -> dict[str, Any]:
        """Refuse the grid if what is known of the model rules it out, or else describe it."""
        storage_options = self.location.storage_options
        return check_grid(
            self.options,
            self.location,
            zarr_format=self.zarr_format,
            storage_options=storage_options,
            **known,
        )

    def check_added(self) -> None:
        """Refuse to replace the grid if variables that the user added to it would be lost."""
        if SUFFIXES.get(self.location.suffix) != GEOTIFF:
            from dsplines.rasters.user_additions import check_kept  # It brings Zarr, which is slow.

            check_kept(self.location, self.zarr_format)

    def entry(self, written: dict[str, Any]) -> dict[str, Any]:
        """What the report says of it."""
        status = "up to date" if self.is_current else "written"
        return {"output": str(self.location), "status": status, **written}


class _Execution:
    def __init__(self, job: Job, skip_current: bool) -> None:
        self.job = job
        self.skip_current = skip_current
        self.cluster = {name: value for name, value in job.cluster.items() if name != "scratch"}
        check_cluster(**self.cluster)
        self.grids = [_Grid.from_table(table, job) for table in job.grid_tables]
        if (
            "store" in job.fit
            and SUFFIXES.get((store := Location(job.fit["store"])).suffix, ZARR) != ZARR
        ):
            raise InputError(
                f"A model is a Zarr folder, and {store.name} names a raster. End the model's "
                "name in .zarr; a raster is the output of `dsplines grid`."
            )
        if not job.updates:
            for path in [grid["output"] for grid in job.grids] or job.outputs:
                check_replaceable(Location(path, job.storage_options), job.overwrite)
        self.model = ModelStep(job)
        self._check_store()

    def _check_store(self) -> None:
        """Have a store that has lost a part fitted afresh, and its grids written again."""
        model = self.model
        if model.store is None or not label_of(model.earlier):
            return
        if fault := fault_in(model.store, model.earlier):
            warn(f"The store {model.store} is damaged, and must be fitted afresh: {fault}.")
            model.earlier = without_fingerprints(model.earlier)
            for grid in self.grids:
                grid.is_damaged = True

    def run(self, dry_run: bool) -> dict[str, Any]:
        model = self.model
        report: dict[str, Any] = {"inputs": model.inputs}
        if model.ready is None:
            if any(asks_for_uncertainty(grid.options.variables) for grid in self.grids):
                model.options.setdefault("uncertainty", True)
            if model.store is None:
                self._follow_grids(self._check_grids(None))
            # A store that is updated has been checked, and its files need not all be opened.
            if self.skip_current and model.difference:
                report["columns"] = model.earlier["report"]["columns"]
            else:
                self._check_grids(None)
                report["columns"] = model.opened[0].columns
        self._compare_outputs()
        if dry_run:
            return report | self._plan()
        if model.store in (None, model.ready) and all(grid.is_current for grid in self.grids):
            announce("Nothing to do: every output is up to date, as nothing has changed")
            return (
                report
                | {"status": "up to date", "grids": [grid.entry({}) for grid in self.grids]}
                | self._counts()
            )
        return report | self._work()

    def _counts(self) -> dict[str, Any]:
        model = self.model
        if model.store is None or not model.can_keep:
            return {}
        if model.counts is not None:
            return {"update": model.counts}
        surface = model.open()
        assert isinstance(surface, Surface)
        blocks = sum(len(level.blocks.keys) for level in fitted_of(surface).model.levels)
        return {
            "update": {
                "blocks_fitted": 0,
                "blocks_kept": blocks,
                "files_read": 0,
                "files_kept": len(model.entries),
            }
        }

    def _check_grids(self, region: Any) -> list[dict[str, Any]]:
        source, options = self.model.opened[0], self.model.options
        for grid in self.grids:
            in_order(source.covariates, grid.options.covariates)
        known = {
            "continuity": options.get("continuity", 1),
            "layers": source.layers,
            "crs": source.crs,
        }
        return [grid.check(region=region or options.get("region"), **known) for grid in self.grids]

    def _check_plan(self, planned: dict[str, Any]) -> None:
        self._check_grids(planned["region"])

    def _check_against(self, spline: Spline2D) -> list[dict[str, Any]]:
        parts = parts_of(spline)
        known = {"region": spline.region, "crs": spline.crs, "layers": parts.layers}
        return [grid.check(continuity=parts.highest_derivative, **known) for grid in self.grids]

    def _follow_grids(self, descriptions: list[dict[str, Any]]) -> None:
        """Fit no finer and no wider than the grids need, since the model is not kept for others."""
        options = self.model.options
        resolutions = [description.get("resolution") for description in descriptions]
        if None not in resolutions:
            options.setdefault("resolution", min(filter(None, resolutions)))
        regions = {grid.options.region for grid in self.grids}
        if len(regions) == 1 and None not in regions:
            options.setdefault("region", regions.pop())

    def _compare_outputs(self) -> None:
        """Find what is up to date, and refuse now what could not be replaced later."""
        model, stale = self.model, []
        for grid in self.grids:
            label = grid_label(grid.location) if self.job.updates else None
            is_same = self.skip_current and label == grid.fingerprint(model.fingerprint)
            if label and self.skip_current and (fault := grid_fault(grid.location)):
                warn(f"The grid {grid.location} is damaged, and must be written again: {fault}.")
                grid.is_damaged = True
            grid.is_current = is_same and not grid.is_damaged
            grid.overwrite |= is_same or (bool(label) and model.owns_store)
            if label and not (grid.is_current or self.job.overwrite):
                grid.check_added()
            stale += [] if grid.is_current else [(grid.location, grid.overwrite)]
        if model.store is not None:
            # Without overwrite, a command's matching model is that of a run killed before its grid.
            may_reuse = self.skip_current or not (self.job.overwrite or self.job.updates)
            if may_reuse and label_of(model.earlier) == model.fingerprint:
                model.ready = model.store
            else:
                stale.append((model.store, self.job.overwrite or model.owns_store))
        for location, overwrite in stale:
            if self.skip_current and location.exists():
                announce(f"{location} was made from other inputs or options")
            check_replaceable(location, overwrite)

    def _plan(self) -> dict[str, Any]:
        model, extra = self.model, {}
        if model.ready is not None:
            planned, descriptions = {"model": str(model.ready)}, self._check_against(model.open())
        elif self.skip_current and (difference := model.difference):
            planned, descriptions = {"model": str(model.store)}, [{}] * len(self.grids)
            with cluster(**self.cluster), ignoring_warnings():
                extra["update"] = model.preview_update(difference)
        else:
            with cluster(**self.cluster), announce_compiling(Runner()):
                planned = model.plan()
            descriptions = self._check_grids(planned["region"])
        grids = [
            {"output": str(grid.location), "up_to_date": grid.is_current, **description}
            for grid, description in zip(self.grids, descriptions, strict=True)
        ]
        return {"status": "planned", "plan": planned, **extra, "grids": grids}

    def _work(self) -> dict[str, Any]:
        model = self.model
        with ExitStack() as stack:
            outputs = {
                grid.location: stack.enter_context(claim(grid.location, grid.overwrite))
                for grid in self.grids
                if not grid.is_current
            }
            stack.enter_context(cluster(**self.cluster))
            runner = Runner()
            stack.enter_context(announce_compiling(runner))
            for output in outputs.values():
                if output.location.suffix == ".zarr":  # The driver writes the other formats.
                    check_shared(output.workspace, runner, "output's folder", "the output")
            spline = model.make(stack, self.skip_current, self._check_plan)
            self._check_against(spline)
            grids = []
            for grid in self.grids:
                written = (
                    {}
                    if grid.is_current
                    else self._write(spline, grid, outputs[grid.location], runner)
                )
                announce(_grid_line(grid, written))
                grids.append(grid.entry(written))
        stored = {"model": str(model.store)} if model.store is not None else {}
        fit = {"fit": spline.report} if hasattr(spline, "report") else {}
        return {
            "status": "done",
            **stored,
            **fit,
            **self._counts(),
            "grids": grids,
            "timings": runner.timings,
        }

    def _write(
        self, spline: Spline2D, grid: _Grid, output: Output, runner: Runner
    ) -> dict[str, Any]:
        model, parts, patch = self.model, parts_of(spline), None
        if model.can_keep and model.store is not None:
            memory = model_attributes(model.store).get("update") or {}
            previous = memory.get("previous") if self.skip_current and not grid.is_damaged else None
            patch = Patch(grid.fingerprint(previous), memory.get("changed", []))
        view = view_of(spline, grid.options, self.job.storage_options)
        return write_grid(
            *view,
            output,
            provenance=parts.provenance,
            runner=runner,
            zarr_format=grid.zarr_format,
            fingerprint=grid.fingerprint(model.fingerprint),
            patch=patch,
            keep_added=self.job.updates,
        )


def _grid_line(grid: _Grid, written: dict[str, Any]) -> str:
    if grid.is_current:
        return f"{grid.location} is up to date"
    *others, rows, columns = written["shape"]
    layers = f"{' by '.join(f'{size:,}' for size in others)} layers of " if others else ""
    kept = f", keeping {written['pieces_kept']:,} of {written['pieces']:,} chunks" * bool(
        written["pieces_kept"]
    )
    return f"Wrote {grid.location}: {layers}{rows:,} rows by {columns:,} columns{kept}"
