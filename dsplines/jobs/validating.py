"""A job whose result is a surface's errors."""

import json
from contextlib import ExitStack
from functools import partial
from typing import Any

from dsplines.api.cross_validate import validation
from dsplines.core.jsonable import plain
from dsplines.errors import InputError
from dsplines.evaluate.errors_at_points import SAMPLE_POINTS, Errors, judge
from dsplines.evaluate.plot_errors import save_error_plot
from dsplines.jobs.job import Job
from dsplines.jobs.run import report_location
from dsplines.options.fit_options import FitOptions
from dsplines.runtime.cluster import cluster
from dsplines.runtime.compiling import announce_compiling
from dsplines.runtime.runner import Runner
from dsplines.stages.finish.fitted import Fitted
from dsplines.storage.container import is_model, open_model
from dsplines.storage.location import Location
from dsplines.storage.overlap import check_apart, paths_in
from dsplines.storage.publish import claim
from dsplines.version import __version__


def validate_job(
    job: Job,
    check: str | None = None,
    folds: int = 5,
    scheme: str = "random",
    block_size: float | None = None,
    plot: str | None = None,
) -> dict[str, Any]:
    """Cross-validate the job's points, or compare its model with check points."""
    first = Location(job.inputs[0], job.storage_options)
    has_model = len(job.inputs) == 1 and is_model(first)
    if has_model != (check is not None):
        raise InputError(
            "Give either points, to cross-validate a fit of them, or a saved model and check=, "
            "to measure its errors at other points."
        )
    reading = job.read_options | {"storage_options": job.storage_options}
    written = list(filter(None, [plot, job.report]))
    check_apart([*job.inputs, *filter(None, [check]), *paths_in(reading)], written)
    job.check_paths()
    destination = report_location(job)
    with ExitStack() as stack:
        output = plot and stack.enter_context(
            claim(Location(plot, job.storage_options), job.overwrite)
        )
        stack.enter_context(
            cluster(**{name: value for name, value in job.cluster.items() if name != "scratch"})
        )
        stack.enter_context(announce_compiling(Runner()))
        if check is not None:
            if job.fit_options:
                raise InputError(
                    f"{first} is fitted already: leave out {next(iter(job.fit_options))}=."
                )
            result, errors = _at_check_points(first, check, reading)
        else:
            options = job.fit_options
            shaping = FitOptions(**options)
            if options.get("method", "auto") in ("auto", "adaptive") and not shaping.cell_options:
                options.setdefault("uncertainty", True)
            scratch = job.cluster.get("scratch")
            result, errors = validation(
                list(job.inputs), folds, scheme, block_size, scratch, options | reading
            )
        if output:
            save_error_plot(errors, output.draft())
            output.publish()
    if destination is not None:
        text = json.dumps({"dsplines": __version__} | result, indent=2)
        destination.write_bytes(text.encode(), b"\n")
    return result


def _at_check_points(
    model: Location, path: str, reading: dict[str, Any]
) -> tuple[dict[str, Any], Errors]:
    if open_model(model)[0] != "surface":
        raise InputError(f"{model} is not a surface from `dsplines fit`. Use `dsplines sample`.")
    fitted = Fitted.open(model)
    source = fitted.open_points(path, reading)
    share = SAMPLE_POINTS / max(sum(piece.rows for piece in source.pieces), 1)
    layers = len(fitted.layers.names), fitted.layers.count
    task = partial(judge, fitted.model, fitted.wrapping, layers, share, None)
    errors = Errors.of(Runner().map("judge", task, source.pieces))
    if not errors.sums[0].any():
        raise InputError(
            f"No check point lies in the model's region, {fitted.report['settings']['region']}. "
            f"Check columns= and crs=."
        )
    return dict(plain(errors.report(fitted.layers.names))), errors
