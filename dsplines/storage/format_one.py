"""Reads the arrays of models in format 1, which are Zarr arrays with a checksum on each chunk."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.storage import StorePath, WrapperStore

from dsplines.core.types import Integers
from dsplines.spline import records
from dsplines.spline.mesh import Mesh, Tiling
from dsplines.spline.pyramid import RecordLevel
from dsplines.storage.location import Location
from dsplines.storage.packs import damaged, replaced
from dsplines.storage.publish import root_attributes


class _StrictStore(WrapperStore[Store]):
    """Raises for a missing chunk, where Zarr would supply the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None:
            raise ValueError(f"the chunk {key} is missing")
        return value


def _open(location: Location, name: str) -> Any:
    try:
        return zarr.open_array(
            location.zarr_store(read_only=True), path=name, mode="r", zarr_format=3
        )
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise damaged(location, f"its array {name!r} cannot be opened") from error


def _read(location: Location, array: Any, index: Any = ...) -> NDArray[Any]:
    path = StorePath(_StrictStore(array.store), array.path)
    try:
        values = zarr.Array(zarr.AsyncArray(array.metadata, path))[index]
    except (RuntimeError, ValueError) as error:
        cause = str(error) if "missing" in str(error) else "a chunk fails its checksum"
        raise damaged(location, f"in {array.path!r}, {cause}") from error
    return np.require(np.asarray(values), requirements=["C", "W"])


def read_array(location: Location, name: str) -> NDArray[Any]:
    """Return a whole array, or raise if any chunk of it is missing or damaged."""
    return _read(location, _open(location, name))


def _checksum(location: Location) -> int | None:
    checksum: int | None = (root_attributes(location) or {}).get("dsplines", {}).get("checksum")
    return checksum


@dataclass(frozen=True)
class ChunkedBlocks:
    """A level's blocks, read as they are needed. It pickles small."""

    location: Location
    level: int
    #: Blocks in a chunk.
    depth: int
    #: Of the description, by which a store that has been replaced is noticed.
    checksum: int | None
    #: Keeps one opening's cached chunks from serving another.
    opening: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def keys(self) -> Integers:
        """The blocks' keys, ascending."""
        return _keys(self)

    def arrays(self, slot: int) -> tuple[NDArray[Any], ...]:
        """Return a block's records and its states."""
        chunk, place = divmod(slot, self.depth)
        return tuple(_chunk(self, name, chunk)[place] for name in ("records", "state"))


def _checked(blocks: ChunkedBlocks, name: str, index: Any) -> NDArray[Any]:
    try:
        return _read(blocks.location, _array(blocks, name), index)
    finally:
        if _checksum(blocks.location) != blocks.checksum:
            raise replaced(blocks.location, "its description has changed")


@lru_cache(maxsize=256)
def _array(blocks: ChunkedBlocks, name: str) -> Any:
    return _open(blocks.location, f"level{blocks.level}/{name}")


@lru_cache(maxsize=64)
def _keys(blocks: ChunkedBlocks) -> Integers:
    return _checked(blocks, "keys", ...)


@lru_cache(maxsize=32)
def _chunk(blocks: ChunkedBlocks, name: str, chunk: int) -> NDArray[Any]:
    rows = slice(chunk * blocks.depth, (chunk + 1) * blocks.depth)
    return _checked(blocks, name, rows)


def open_levels(location: Location, mesh: Mesh, continuity: int, count: int) -> list[RecordLevel]:
    """Open a surface's levels, reading none of their blocks yet."""
    levels = []
    checksum = _checksum(location)
    for level in range(count):
        state = _open(location, f"level{level}/state")
        size, block_rows, block_columns = state.shape
        blocks = ChunkedBlocks(location, level, state.chunks[0], checksum)
        # Kernels check no bounds, so the arrays must fit each other.
        shape = size, block_rows + 1, block_columns + 1, records.LENGTH[1 if level else continuity]
        if _array(blocks, "records").shape != shape or blocks.keys.shape != (size,):
            raise damaged(location, f"the arrays of level {level} do not match")
        levels.append(RecordLevel(Tiling.of(mesh.bounds(level), block_columns, block_rows), blocks))
    return levels
