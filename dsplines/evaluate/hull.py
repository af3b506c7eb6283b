"""The convex hull of a model's data, as exactly as the model knows where they lie."""

import numpy as np

from dsplines.core.types import Floats
from dsplines.errors import InputError
from dsplines.spline.model import Model
from dsplines.wrappers.charts import Chart


def convex_hull(places: Floats) -> Floats:
    """Return the corners of the hull of rows of x and y, anticlockwise."""
    from scipy.spatial import ConvexHull, QhullError

    spans = np.ptp(places, axis=0)
    try:
        corners: Floats = places[
            ConvexHull((places - places[0]) / np.where(spans, spans, 1)).vertices
        ]
    except QhullError:  # They lie on one line, whose ends are then the corners.
        corners = places[np.lexsort(places.T)[[0, -1]]]
    return corners


def hull_of(model: Model, chart: Chart | None) -> Floats:
    """Return the corners of the hull of all the layers' data."""
    if chart is not None and chart.linear is None:
        raise InputError(
            "Data around a pole or the globe have no hull. Use max_distance=, or give mask= "
            "polygons."
        )
    level = model.sites
    corners = np.empty((0, 2))
    for slot in range(len(level.blocks.keys)):
        x, y = level.sites_in(model.mesh, slot)
        if len(x):
            places = np.c_[chart.from_sheet(1, x, y) if chart else (x, y)]
            corners = convex_hull(np.concatenate([corners, places]))
    return corners
