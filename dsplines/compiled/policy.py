"""The one place that sets Numba's options."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from dsplines.compiled.shortcuts import shortcut

Function = TypeVar("Function", bound=Callable[..., Any])

_helpers, _caching = shortcut("helpers"), shortcut("caching")

# Dask supplies the parallelism. There is no fast-math: results must not depend on how the
# compiler orders a sum, and NaN must stay NaN.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

#: glibc takes no notice of a piece over 32 MiB.
_LARGEST_REMEMBERED_BYTES = 31 << 20

_PACKAGE = Path(__file__).parents[1]
#: An import from the package at the top of a module: the module, then the names taken from it.
_IMPORT = re.compile(r"^(?:from|import) dsplines\.?([\w.]*)(?: import (\([^)]*\)|.*))?", re.M)


@cache
def _imported_files(file: Path, package: Path) -> list[Path]:
    """The package's modules that a module imports directly."""
    candidates = []
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        path = package.joinpath(*module.split("."))
        candidates.append(path.with_suffix(".py"))
        candidates += [path / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [path for path in candidates if path.is_file()]


@cache
def source_digest(file: Path, package: Path = _PACKAGE) -> str:
    """Hash a module, all that it imports from the package, directly or not, and the shortcuts."""
    files = [file, *(Path(str(module.__file__)) for module in (_helpers, _caching) if module)]
    for each in files:
        files += [path for path in _imported_files(each, package) if path not in files]
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(files)))).hexdigest()[:8]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk if possible."""
    # Numba notices a change to the function's own file only, so the cache entry's name carries
    # a hash of its callees' files.
    function.__qualname__ += "_" + source_digest(Path(function.__code__.co_filename))
    try:
        compiled = numba.njit(cache=True, **OPTIONS)(function)
        if _caching:
            _caching.protect(compiled)
    except RuntimeError:  # No folder for the cache is writable.
        compiled = numba.njit(**OPTIONS)(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate arrays.

    Without reference counting, passing arrays to it costs nothing.
    """
    if _helpers:
        _helpers.register(function, OPTIONS)
    else:
        register_jitable(**OPTIONS)(function)
    return function


# Casts for use in kernels. An unsigned index skips the check for a negative one.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
truth = cast(Callable[[Any], bool], np.bool_)


@cache
def keep_freed_memory() -> None:
    """Have the C library keep each block's working memory for the next block.

    glibc gives freed memory back to the system, which must clear it again, unless it is less than
    twice the largest single piece that was ever freed; see M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(_LARGEST_REMEMBERED_BYTES, np.uint8)


def frozen(array: np.ndarray | None, dtype: type = np.float64) -> np.ndarray:
    """A read-only contiguous view, empty for None, so that kernels see one signature."""
    view: np.ndarray = np.ascontiguousarray(() if array is None else array, dtype).view()
    view.flags.writeable = False
    return view
