"""What a fit tells about itself."""

from typing import Any

import numpy as np

from dsplines.blocks.fit_block import DEGREES, FLAGS
from dsplines.blocks.level_fit import PATCHES
from dsplines.core.batch import PointSource
from dsplines.core.jsonable import plain
from dsplines.core.types import Floats
from dsplines.stages.fit_points import Result
from dsplines.stages.fit_run import Sized
from dsplines.stages.levels.adaptive_levels import own_name
from dsplines.storage.surface_store import spline_name
from dsplines.version import __version__
from dsplines.wrappers.transforms import component_layers
from dsplines.wrappers.trend import COEFFICIENT, DEVIATION


def _cell_counts(result: Result) -> dict[str, Any]:
    if result.model.places is not None:
        tables = [result.tables[own_name(level)] for level in range(len(result.model.levels))]
        patches = [table.summary[:, PATCHES].sum() for table in tables]
        return {"fitted": sum(patches), "by_level": patches, "by_degree": {}} | dict.fromkeys(
            FLAGS, 0
        )
    counts = result.tables[spline_name(0)].summary.sum(axis=0)
    return {
        "fitted": counts[DEGREES].sum(),
        "by_degree": {str(degree): count for degree, count in enumerate(counts[DEGREES]) if count},
        **dict(zip(FLAGS, counts[DEGREES.stop :], strict=True)),
    }


def _statistics(residuals: Floats) -> dict[str, Any]:
    if not len(residuals):
        return {"points": 0}
    return {
        "points": len(residuals),
        "rms": np.sqrt(np.mean(residuals**2)),
        "mean": residuals.mean(),
        "max": np.abs(residuals).max(),
    }


def make_report(
    source: PointSource, sized: Sized, result: Result, timings: dict[str, float]
) -> tuple[dict[str, Any], Floats]:
    """Return the report, and rows of x, y and residual for the first variable's sample."""
    survey, probes, layers = sized.planner.survey, sized.planner.sample.points, source.layers
    residuals = result.residuals
    known = np.isfinite(residuals)
    variable = 0 if probes.layer is None else probes.layer * len(layers.names) // layers.count
    chosen = [known & (variable == number) for number in range(len(layers.names))]
    report = {
        "version": __version__,
        "inputs": source.inputs,
        "columns": source.columns,
        "reading": source.decisions,
        "points_read": survey.count + sum(survey.dropped.values()),
        "points_used": max(survey.count - sum(result.dropped.values()), 0),
        "dropped": survey.dropped | result.dropped,
        "settings": result.settings,
        "cells": _cell_counts(result),
        "levels": len(result.model.levels),
        "residuals": _statistics(residuals[chosen[0]]),
        "warnings": [*source.warnings, *sized.doubts],
        "timings": timings,
    }
    if len(chosen) > 1:
        each = zip(layers.names, chosen, strict=True)
        report["residuals_by_variable"] = {
            name: _statistics(residuals[mask]) for name, mask in each
        }
    if result.choice:
        report["choice"] = result.choice
    if sized.strays:
        report["strays"] = sized.strays
    if (effects := result.wrapping.effects) is not None:
        components = component_layers(layers, result.wrapping.transforms)
        shape = (len(components.names),) * (len(components.names) > 1) + layers.shape
        for key, item in ("covariates", COEFFICIENT), ("covariate_deviations", DEVIATION):
            columns = zip(source.covariates, effects[..., item].T, strict=True)
            report[key] = {name: column.reshape(shape) for name, column in columns}
    sample = np.stack([survey.wrap(probes.x, sized.planner.region), probes.y, residuals], axis=1)
    return plain(report), sample[chosen[0]]
