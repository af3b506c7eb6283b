"""What a stage makes of one block."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

#: The summary of a spline's block starts with whether its numbers depend on a coarser level, and
#: whether it leaves some of its ground to one.
USES_COARSER, HAS_GAPS = range(2)


class Product(NamedTuple):
    """A few whole numbers for the driver, and arrays to keep."""

    summary: tuple[int, ...]
    arrays: tuple[NDArray[Any], ...] = ()
