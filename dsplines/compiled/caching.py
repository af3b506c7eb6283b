"""A cache of kernels whose faults cost a compilation, and never the job."""

import contextlib
import logging
import pickle
import zlib
from operator import attrgetter
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

# The import fails if one of these is missing. An override of a lost method would go unnoticed.
attrgetter("load_overload", "save_overload", "flush")(FunctionCache)
attrgetter("load", "save", "flush")(IndexDataCacheFile)

_log = logging.getLogger("dsplines")


class _CheckedEntries:
    """Numba's files, with a checksum: damaged machine code would load, and then crash or lie."""

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: Any, entry: Any) -> None:
        content = dumps(entry)
        self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        if (stored := self._files.load(key)) is None:
            return None
        checksum, content = stored
        if zlib.crc32(content) != checksum:
            raise ValueError("wrong checksum")
        return pickle.loads(content)


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedEntries(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # A damaged pickle can raise anything.
            _log.info("A kernel in the cache %s is damaged: %r", self.cache_path, error)
            # Saving reads the index first, so a damaged one must go.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            _log.info("A kernel cannot be saved in the cache %s: %r", self.cache_path, error)


def protect(kernel: Any) -> None:
    """Let a cached kernel compile again if its entry is damaged, and run if it cannot be saved."""
    # If Numba keeps its cache elsewhere than here, the plain one stays in use.
    if isinstance(vars(kernel).get("_cache"), FunctionCache):
        with contextlib.suppress(AttributeError):
            vars(kernel)["_cache"] = _ForgivingCache(kernel.py_func)
