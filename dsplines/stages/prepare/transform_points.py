"""The stage that turns the user's points into the spline's.

Points in lakes are dropped, values are transformed, what covariates explain is taken out, and
the points are put on a chart. Most fits need none of this, and pass straight through.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsplines.core.batch import Batch, Mapped, PointSource, without
from dsplines.core.layers import Layers
from dsplines.errors import InputError
from dsplines.local.methods import Adaptive
from dsplines.local.stretch import find_stretch
from dsplines.options.fit_options import FitOptions
from dsplines.runtime.workspace import Workspace
from dsplines.spline.polygons import polygon_at, sort_edges
from dsplines.spline.segments import Segments
from dsplines.stages.plan.planner import Planner, needs_globe
from dsplines.stages.prepare.additions import Additions
from dsplines.stages.prepare.effects import estimate_effects
from dsplines.stages.prepare.sample import Sample, draw_sample
from dsplines.stages.prepare.survey import Survey, survey
from dsplines.wrappers.bounds import NO_LIMITS, for_each_variable
from dsplines.wrappers.charts import Chart, stretching
from dsplines.wrappers.transforms import NO_TRANSFORM, component_layers
from dsplines.wrappers.wrapping import Wrapping

IN_A_LAKE = "in a flat polygon"

# These match CF standard names.
_DIRECTION = re.compile(r"(^|_)direction($|_at_)")
_NOT_NEGATIVE = re.compile(
    r"precipitation|rainfall|snowfall|(^|_)(thickness|speed|concentration|humidity|salinity|fraction)"
)
_SIGNED = re.compile(r"anomaly|tendency|change|difference|shear|^(minus|upward|downward)_")


def with_conventions(options: FitOptions, layers: Layers, sample: Sample) -> FitOptions:
    """Fit directions as angles, and keep amounts from going negative, where CF names show them."""
    transforms = dict(
        zip(
            layers.names,
            for_each_variable("transform", options.transform, layers.names),
            strict=True,
        )
    )
    bounds = dict(
        zip(layers.names, for_each_variable("bounds", options.bounds, layers.names), strict=True)
    )
    points, found = sample.points, {}
    for number, name in enumerate(layers.names):
        attributes = layers.attributes.get(name, {})
        standard = str(attributes.get("standard_name", ""))
        own = (
            slice(None)
            if points.layer is None
            else points.layer // math.prod(layers.shape) == number
        )
        if (
            _DIRECTION.search(standard)
            and "rad" not in str(attributes.get("units"))
            and not transforms[name]
        ):
            transforms[name], found["transform"] = "angle", transforms
        elif (
            _NOT_NEGATIVE.search(standard)
            and not _SIGNED.search(standard)
            and bounds[name] is None
            and (points.z[own] >= 0).all()
        ):
            bounds[name], found["bounds"] = (0.0, None), bounds
    given = {
        option: {name: value for name, value in values.items() if value}
        for option, values in found.items()
    }
    return replace(options, **given)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class PointTransformer:
    """Turns a batch of the user's points into the spline's."""

    wrapping: Wrapping
    #: The lakes' edges, and the survey that says how to write longitudes.
    lakes: Segments | None
    input_planner: Survey

    @property
    def is_idle(self) -> bool:
        """Whether it changes nothing."""
        wrapping = self.wrapping
        return self.lakes is None and not (
            wrapping.transforms_values or wrapping.covariates or wrapping.chart
        )

    def __call__(self, batch: Batch) -> Batch:
        dry = replace(batch, dropped={}, classes={})
        if self.lakes is not None:
            dry = without(
                dry,
                polygon_at(self.lakes, self.input_planner.wrap(batch.x), batch.y) >= 0,
                IN_A_LAKE,
            )
        return replace(self.wrapping.forward(dry), dropped=dry.dropped)


def transform_points(
    input_planner: Planner,
    source: PointSource,
    additions: Additions,
    workspace: Workspace,
    earlier: Wrapping | None = None,
) -> tuple[Planner, PointTransformer]:
    """Return the planner of the spline's points, and what makes them.

    In an update, `earlier` has the chart to keep, and the effects in the layers that were not read.
    """
    options, layers = input_planner.options, source.layers
    transforms = for_each_variable("transform", options.transform, layers.names)
    limits = for_each_variable("bounds", options.bounds, layers.names)
    wrapping = Wrapping(
        math.prod(layers.shape),
        tuple(name or NO_TRANSFORM for name in transforms),
        tuple(pair or NO_LIMITS for pair in limits),
    )
    layers = component_layers(layers, wrapping.transforms)
    bare = replace(input_planner.survey.without_pieces(), bounds=input_planner.region)
    lakes = None if additions.shores is None else sort_edges(additions.shores)
    if source.covariates:
        so_far = PointTransformer(wrapping, lakes, bare)
        effects = estimate_effects(
            input_planner, so_far, layers.count, len(source.covariates), workspace.runner
        )
        if earlier is not None and earlier.effects is not None:
            effects = np.where(np.isnan(effects), earlier.effects, effects)
        wrapping = replace(wrapping, covariates=source.covariates, effects=np.nan_to_num(effects))
    options, chart = _choose_chart(input_planner, wrapping, earlier)
    transformer = PointTransformer(replace(wrapping, chart=chart), lakes, bare)

    barriers = additions.barriers
    if (
        chart is not None
        and chart.linear is None
        and any(shapes is not None for shapes in (barriers, lakes, additions.breaklines))
    ):
        raise InputError(
            "Lines and polygons cannot be used around a pole or the globe. Project the points "
            "with to_crs=."
        )
    if chart is not None and barriers is not None:
        barriers = np.hstack(
            [np.c_[*chart.to_sheet(1, *pair.T)] for pair in np.hsplit(barriers, 2)]
        )
    if transformer.is_idle:
        return replace(input_planner, options=options, barriers=barriers), transformer

    if chart is not None:
        layers = replace(layers, dimensions=layers.dimensions | {" sheet": np.array(chart.poles)})
    pieces = [Mapped(piece, transformer) for piece in input_planner.survey.pieces]
    inner = PointSource(list(pieces), crs=None if chart else source.crs, layers=layers)
    run = partial(survey, inner, workspace.runner, name="transform points")
    found = run(gather=True) if workspace.scratch is None else run(scratch=workspace.scratch)
    if not found.count and earlier is None:
        raise InputError(
            "No point is left outside the polygons of flatten=. Check their CRS and their holes."
        )
    sample = draw_sample(found, workspace.runner) if found.count else input_planner.sample
    if chart is not None:
        options = replace(options, aspect=None)
    planner = Planner.of(
        options,
        found if found.count else replace(input_planner.survey, pieces=[]),
        sample,
        chart.inner_region if chart else input_planner.region,
    )
    return replace(planner, barriers=barriers), transformer


def _choose_chart(
    input_planner: Planner, wrapping: Wrapping, earlier: Wrapping | None
) -> tuple[FitOptions, Chart | None]:
    """Return the chart, if one is needed, and options whose method says what was found."""
    options, geographic = input_planner.options, input_planner.survey.geographic
    method = options.method
    given = method.stretch if isinstance(method, Adaptive) else None
    if needs_globe(input_planner.region, geographic):
        if given not in (None, 1):
            raise InputError("stretch= has no meaning around a pole or the globe. Leave it out.")
        return options, Chart(input_planner.region, geographic)
    if earlier is not None:
        return options, earlier.chart and replace(earlier.chart, region=input_planner.region)
    stretch, angle = (given, method.angle or 0.0) if given else (1.0, 0.0)
    mesh_is_set = options.cells or options.cell_size or options.aspect
    if (
        not given
        and isinstance(method, Adaptive | None)
        and not (options.cell_options or mesh_is_set)
    ):
        points = wrapping.forward(input_planner.sample.points)
        if points.layer is not None:
            points = points.subset(points.layer == np.bincount(points.layer).argmax())
        noise = (
            np.ones(points.rows)
            if points.weights is None
            else input_planner.good_weight / points.weights
        )
        stretch, angle = find_stretch(
            np.c_[points.x * input_planner.x_scale, points.y], points.z, noise
        )
    if stretch == 1:
        return options, None
    chart = stretching(input_planner.region, geographic, input_planner.x_scale, stretch, angle)
    return replace(
        options,
        method=replace(
            method or Adaptive(quick=input_planner.is_large or None), stretch=stretch, angle=angle
        ),
    ), chart
