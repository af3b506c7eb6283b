"""Names for the array and tuple types that every layer passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]
#: What is noted of each cell: see `spline.records`.
States = NDArray[np.uint32]
Booleans = NDArray[np.bool_]

#: West, east, south, north.
Region = tuple[float, float, float, float]
#: The order of a derivative along x and along y.
Derivative = tuple[int, int]
