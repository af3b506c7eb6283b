"""Imports the numerical libraries quickly, which is most of the time of a small job."""

import atexit
import contextlib
import gc
import sys
from collections.abc import Iterator

#: More is imported later, and a job makes little garbage that only the collector can find.
_OBJECTS_PER_COLLECTION = 200_000


@contextlib.contextmanager
def quick_imports() -> Iterator[None]:
    """Keep the garbage collector off what is imported meanwhile.

    Modules last as long as the process, yet the collector would search them again and again as
    they load, and once more at exit.
    """
    if "numpy" in sys.modules or not gc.isenabled():  # The process is some other program's.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        gc.enable()
        atexit.register(gc.freeze)
