"""What columns held in memory and columns held by Dask must both satisfy."""

from typing import Any

from dsplines.errors import InputError

#: What messages call an input that has no path.
WHERE = "the data"


def is_lazy(data: Any) -> bool:
    """Whether this is a Dask collection, or an xarray object that holds one."""
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    """Refuse columns that do not pair up point by point."""
    if len(set(shapes.values())) > 1:
        listed = ", ".join(
            f"{name} has {shape[0] if len(shape) == 1 else shape}" for name, shape in shapes.items()
        )
        raise InputError(
            f"The arrays must have the same length and shape, but {listed}. For several values "
            "at each site, or for a lattice, pass xarray objects with named dimensions."
        )
