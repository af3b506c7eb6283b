"""Says when Numba is compiling, in this process or in a worker, so that the wait has a reason."""

import contextlib
import contextvars
import uuid
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from dsplines.compiled.shortcuts import shortcut
from dsplines.core.events import announce
from dsplines.local.methods import Method, describe
from dsplines.runtime.compile_ahead import compile_ahead
from dsplines.runtime.runner import Runner

#: For each worker in this process, the function that stops its listener.
_STOPS: dict[str, Callable[[], None]] = {}


@contextlib.contextmanager
def announce_compiling(runner: Runner) -> Iterator[None]:
    """Announce the first compilation that happens meanwhile."""

    # Kernels compile on other threads, which do not know this one's listeners.
    context = contextvars.copy_context()
    text = "Compiling kernels: this happens once, and later runs load them from a cache"

    @cache
    def tell() -> None:
        context.copy().run(announce, text)

    with contextlib.ExitStack() as stack:
        if listeners := shortcut("listeners"):
            stack.callback(listeners.on_first_compile(tell))
        if runner.client is not None and runner.threads:  # Counting threads waits for a worker.
            topic = f"dsplines-compiling-{uuid.uuid4().hex}"
            runner.client.subscribe_topic(topic, lambda _: tell())
            runner.client.run(_watch_worker, topic, on_error="ignore")
        yield


def start_compiling(method: Method, runner: Runner) -> None:
    """Put a second core to compiling a method, if its fits will run on this process's threads."""
    if runner.client is None and runner.threads > 1:
        compile_ahead(describe(method)["name"])


def _watch_worker(topic: str, dask_worker: Any) -> None:
    # A worker may outlive many jobs, so each one replaces the watcher of the last.
    if stop := _STOPS.pop(dask_worker.address, None):
        stop()
    if listeners := shortcut("listeners"):
        tell = partial(dask_worker.log_event, topic, "compiling")
        _STOPS[dask_worker.address] = listeners.on_first_compile(tell)
