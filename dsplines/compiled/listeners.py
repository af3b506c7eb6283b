"""Tells when Numba starts to compile."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from numba.core.event import Listener, register, unregister

_COMPILE = "numba:compile"  # Loading a kernel from the cache does not raise it.


class _FirstCompile(Listener):  # type: ignore[misc]
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = cache(callback)

    def on_start(self, _: Any) -> None:
        self._callback()

    def on_end(self, _: Any) -> None:
        pass


def on_first_compile(callback: Callable[[], None]) -> Callable[[], None]:
    """Call back once, when a compilation starts; return the function that stops listening."""
    listener = _FirstCompile(callback)
    register(_COMPILE, listener)
    return partial(unregister, _COMPILE, listener)
