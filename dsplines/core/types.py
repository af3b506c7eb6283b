"""The types that every layer passes around."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]
#: What is noted of each cell: see `spline.records`.
States = NDArray[np.uint32]
Booleans = NDArray[np.bool_]

#: West, east, south, north.
Region = tuple[float, float, float, float]
#: The order of a derivative along x and along y.
Derivative = tuple[int, int]


class Evaluator(Protocol):
    """Evaluates a function of (x, y) on plain arrays, on one thread. It pickles.

    Coordinates are contiguous float64 vectors. Results are new arrays, with NaN where the
    function is not defined. An evaluator may also have `fill_grid`, which takes the arguments
    of `on_grid` and then the array to write to, and `uncertainty`, which is None or another
    evaluator, of the standard deviations.
    """

    def at_points(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        """Return values of shape (len(layers), len(x))."""

    def on_grid(self, x: Floats, y: Floats, derivative: Derivative, layers: range) -> Floats:
        """Return values of shape (len(layers), len(y), len(x)); either axis may descend."""

    def distance(self, x: Floats, y: Floats, layers: range) -> Floats:
        """Return each grid node's distance to the data, shaped as by `on_grid`.

        It is in the units of x, or in degrees of arc for longitude and latitude.
        """
