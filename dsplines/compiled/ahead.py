"""Holds a kernel's compilation back while another process puts it in the cache."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.dispatcher import Dispatcher

_USED = Dispatcher.compile, Dispatcher.stats  # The import fails if one is missing.


def is_wanting(kernel: Any) -> bool:
    """Whether a kernel has a cache and is neither in it, nor loaded, nor on its way."""
    folder = kernel.stats.cache_path
    if kernel.signatures or folder is None or "compile" in vars(kernel):
        return False
    return not any(Path(folder).glob(f"*.{kernel.py_func.__qualname__}-*.nbi"))


def hold_back(kernel: Any, wait: Callable[[], None]) -> None:
    """Have `wait` called before the kernel is looked up in the cache, or compiled."""
    compile_here = kernel.compile

    def when_ready(signature: Any) -> Any:
        wait()
        return compile_here(signature)

    kernel.compile = when_ready
