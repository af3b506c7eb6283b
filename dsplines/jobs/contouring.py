"""A job whose output is contour lines."""

from contextlib import ExitStack
from typing import Any

from dsplines.api.spline import contour_view_of
from dsplines.core.events import announce
from dsplines.evaluate.contours import checked_levels, contour_lines
from dsplines.grids.variables import asks_for_uncertainty
from dsplines.jobs.job import Job
from dsplines.jobs.model_step import ModelStep
from dsplines.options.grid_options import GridOptions
from dsplines.runtime.cluster import cluster
from dsplines.runtime.compiling import announce_compiling
from dsplines.runtime.runner import Runner
from dsplines.storage.location import Location
from dsplines.storage.publish import claim
from dsplines.vectors.contour_file import check_format, side_files, write_lines


def write_contours(job: Job, interval: float | None, levels: list[float] | None) -> dict[str, Any]:
    """Trace contours on the job's one grid, whose output is the vector file."""
    chosen = checked_levels(interval, levels)
    (table,) = job.grid_tables
    location = Location(table.pop("output"), job.storage_options)
    options = GridOptions(**table)
    check_format(location)
    job.check_paths()
    model = ModelStep(job)
    if asks_for_uncertainty(options.variables):
        model.options.setdefault("uncertainty", True)
    if options.spacing:
        model.options.setdefault("resolution", min(options.spacing))
    with ExitStack() as stack:
        output = stack.enter_context(claim(location, job.overwrite))
        stack.enter_context(
            cluster(**{name: value for name, value in job.cluster.items() if name != "scratch"})
        )
        runner = Runner()
        stack.enter_context(announce_compiling(runner))
        view = contour_view_of(model.make(stack, False, lambda _: None), table, job.storage_options)
        count = write_lines(
            contour_lines(*view, chosen, runner), view.plan.geometry.crs, output.draft()
        )
        output.publish(side_files(output.location))
    announce(f"Wrote {location}: {count:,} lines")
    return {"output": str(location), "lines": count}
