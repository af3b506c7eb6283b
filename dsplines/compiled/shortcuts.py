"""Loads the modules that lean on Numba's private interfaces, and that the package can do without.

Each is left out if it fails to import, as it does when its interface is missing, or if the
environment variable DSPLINES_PLAIN_NUMBA is "all" or lists its name. Plain Numba then serves.
workflows/benchmarks/compiling.py measures what they save.
"""

import importlib
import os
from types import ModuleType

from dsplines.errors import InputError

NAMES = "helpers", "ahead", "listeners", "caching"


def shortcut(name: str) -> ModuleType | None:
    """Return one of the modules, or None if it is left out."""
    unwanted = set(os.environ.get("DSPLINES_PLAIN_NUMBA", "").replace(",", " ").split())
    if unknown := unwanted - {"all", *NAMES}:
        raise InputError(
            f"DSPLINES_PLAIN_NUMBA must be all, or some of {','.join(NAMES)}, not {min(unknown)!r}."
        )
    if unwanted & {"all", name}:
        return None
    try:
        return importlib.import_module(f"dsplines.compiled.{name}")
    except (ImportError, AttributeError):
        return None
