"""The one place that sets Numba's options."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Dask supplies the parallelism. There is no fast-math: results must not depend on how the
# compiler orders a sum, and NaN must stay NaN.
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


#: The folders whose helpers and constants a folder's kernels may use, beside its own and this one.
_USES = {"local": ("spline",), "blocks": ("spline", "local")}


@cache
def _digest(folder: Path) -> str:
    """Hash the code that a kernel in this folder may depend on."""
    here = Path(__file__).parent
    folders = [here, folder, *(here.with_name(name) for name in _USES.get(folder.name, ()))]
    paths = (path for each in folders for path in sorted(each.glob("*.py")))
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()[:8]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk if possible."""
    # Numba notices a change to the function's own file only, so the cache entry's name carries
    # a hash of its callees' files.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    try:
        return cast(Function, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # No folder for the cache is writable.
        return cast(Function, numba.njit(**OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate arrays.

    Without reference counting, passing arrays to it costs nothing.
    """
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **OPTIONS)(function))


# Casts for use in kernels. Numba compiles a callee again for each literal argument unless it is
# cast, and an unsigned index skips the check for a negative one.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
truth = cast(Callable[[Any], bool], np.bool_)
