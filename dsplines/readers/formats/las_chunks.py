"""LAZ whose chunks vary in size, as in COPC. lazrs seeks to the wrong point in those, silently."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import laspy
import lazrs
import numpy as np

#: An entry of COPC's hierarchy: depth, x, y and z of the node; offset; bytes; points.
_NODE = struct.Struct("<4iQii")
#: In place of a count of points, this marks an entry that leads to another page of entries.
_PAGE = -1


class Chunk(NamedTuple):
    """Points that were compressed together."""

    offset: int
    size: int
    points: int
    #: The number of its first point in the file.
    first: int


def _laszip(header: Any) -> bytes:
    return bytes(header.vlrs.get("LasZipVlr")[0].record_data)


def varying_chunks(header: Any, file: IO[bytes]) -> list[Chunk] | None:
    """Return the chunks in the file's order; None if they are all of one size."""
    if not header.are_points_compressed or not header.point_count:
        return None
    record = lazrs.LazVlr(_laszip(header))
    if not record.uses_variable_size_chunks():
        return None
    file.seek(header.offset_to_point_data)
    # The points start after the eight bytes that locate the table of chunks.
    chunks, offset, first = [], header.offset_to_point_data + 8, 0
    for points, size in lazrs.read_chunk_table(file, record):
        chunks.append(Chunk(offset, size, points, first))
        offset, first = offset + size, first + points
    if first != header.point_count:
        raise ValueError("its chunks do not hold the points that its header counts")
    return [chunk for chunk in chunks if chunk.points]


def chunks_within(
    chunks: list[Chunk], header: Any, file: IO[bytes], region: Sequence[float]
) -> list[Chunk]:
    """Leave out the chunks whose COPC nodes lie outside the west, east, south and north."""
    for info in header.vlrs.get("CopcInfoVlr"):
        pages = [(info.hierarchy_root_offset, info.hierarchy_root_size)]
        seen, outside = set(), set()
        while pages:
            start, length = pages.pop()
            if start in seen or not 0 <= length <= _NODE.size * 8 * (len(chunks) + 1024):
                raise ValueError("its COPC hierarchy is not a tree")
            seen.add(start)
            file.seek(start)
            for depth, *place, offset, size, points in _NODE.iter_unpack(file.read(length)):
                side = 2 * info.halfsize / 2.0**depth
                # Rounding to the file's scale may move a point just out of its node.
                low = (
                    info.center[:2] - info.halfsize + side * np.array(place[:2]) - header.scales[:2]
                )
                high = low + side + 2 * header.scales[:2]
                if (high < region[0::2]).any() or (low > region[1::2]).any():
                    outside.add(offset)
                if points == _PAGE:
                    pages.append((offset, size))
        return [chunk for chunk in chunks if chunk.offset not in outside]
    return chunks


def read_chunk(chunk: Chunk, header: Any, file: IO[bytes], selection: Any) -> Any:
    """Decode one chunk."""
    file.seek(chunk.offset)
    decoded = np.zeros(chunk.points * header.point_format.size, np.uint8)
    lazrs.decompress_points_with_chunk_table(
        file.read(chunk.size),
        _laszip(header),
        decoded,
        [(chunk.points, chunk.size)],
        selection.to_lazrs(),
    )
    points = decoded.view(header.point_format.dtype())
    return laspy.ScaleAwarePointRecord(points, header.point_format, header.scales, header.offsets)
