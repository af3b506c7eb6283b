"""Replaces a Zarr store in object storage, so that the old or the new one can always be read.

The new chunks go beside the old ones, under other names: a model's packs are named by their
content, and successive grids alternate between "." and "/" in their chunks' names. Readers take
all their metadata from one object at the root, so writing that switches them over in one step.
"""

import contextlib
import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsplines.storage.location import Location

#: A Zarr store cannot be opened without these, so they serve as its completion mark.
ROOT_METADATA = (".zattrs", ".zgroup", ".zmetadata", "zarr.json")
_ARRAY_METADATA = re.compile(r".+/(\.zarray|\.zattrs|\.zgroup|zarr\.json)")
#: In format 2, the one chunk of a coordinate has this name with either separator.
_LONE_CHUNK = re.compile(r"(dsplines_preview/)?[^/]+/0")


def _document(location: Location, name: str) -> dict[str, Any]:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
        return dict(json.loads((location / name).read_bytes()))
    return {}


def separator_in(location: Location) -> str | None:
    """Return what separates the numbers in the names of a grid's chunks, if there is a grid."""
    consolidated = _document(location, "zarr.json").get("consolidated_metadata") or {}
    for array in consolidated.get("metadata", {}).values():
        if len(array.get("shape", ())) > 1:
            return str(array["chunk_key_encoding"]["configuration"]["separator"])
    for array in _document(location, ".zmetadata").get("metadata", {}).values():
        if "dtype" in array and len(array.get("shape", ())) > 1:
            return str(array.get("dimension_separator", "."))
    return None


def separator_for(location: Location, zarr_format: int) -> str:
    """Return the separator for a new grid: the format's usual one, unless the old grid has it."""
    usual, other = "./" if zarr_format == 2 else "/."
    return other if not location.is_local and separator_in(location) == usual else usual


def _files(location: Location) -> set[str]:
    paths = location.filesystem.find(location.path)
    return {path[len(location.path) + 1 :] for path in paths} - {""}


def replace_store(draft: Location, target: Location) -> None:
    """Copy a finished store over an earlier one, if there is one."""
    filesystem, new, old = target.filesystem, _files(draft), _files(target)

    def copy(names: Iterable[str], ending: str = "0") -> None:
        if names := sorted(names):
            renamed = (name if ending == "0" else name[:-1] + ending for name in names)
            targets = [f"{target.path}/{name}" for name in renamed]
            filesystem.copy([f"{draft.path}/{name}" for name in names], targets, on_error="raise")

    def remove(names: Iterable[str]) -> None:
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                filesystem.rm_file(f"{target.path}/{name}")

    # A copy that was cut short may have left chunks that the new grid would take for its own.
    if (separator := separator_in(draft)) not in (None, separator_in(target)):
        pattern = r".*\d" + re.escape(separator or "") + r"\d+"
        remove(name for name in old - new if re.fullmatch(pattern, name))
    coordinates = set(filter(_LONE_CHUNK.fullmatch, new))
    metadata = set(filter(_ARRAY_METADATA.fullmatch, new))
    copy(new - coordinates - metadata - set(ROOT_METADATA))
    if any(
        (draft / name).read_bytes() != (target / name).read_bytes() for name in coordinates & old
    ):
        # The old grid needs its coordinates until the switch. A root of format 3, which readers
        # prefer, can keep the new ones elsewhere, and so serves while they are replaced.
        copy(coordinates, "c.0")
        (target / "zarr.json").write_bytes(json.dumps(_in_format_three(draft)).encode())
    copy(coordinates)
    copy(metadata)
    for name in ROOT_METADATA:
        copy({name} & new)
    remove({"zarr.json"} - new)
    remove(sorted(_files(target) - new, key=lambda name: name not in ROOT_METADATA))


def _in_format_three(draft: Location) -> dict[str, Any]:
    """Describe a grid of format 2 in one document of format 3."""
    entries = _document(draft, ".zmetadata")["metadata"]
    arrays = {}
    for key, array in entries.items():
        name, _, kind = key.partition("/")
        if kind != ".zarray":
            continue
        dtype, attributes = np.dtype(array["dtype"]), dict(entries[f"{name}/.zattrs"])
        text = {"name": "fixed_length_utf32", "configuration": {"length_bytes": dtype.itemsize}}
        naming = (
            ("default", ".") if len(array["shape"]) == 1 else ("v2", array["dimension_separator"])
        )
        blosc = {
            "cname": "lz4",
            "clevel": 5,
            "shuffle": "shuffle",
            "typesize": dtype.itemsize,
            "blocksize": 0,
        }
        arrays[name] = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": array["shape"],
            "data_type": text if dtype.kind == "U" else dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": array["chunks"]}},
            "chunk_key_encoding": {"name": naming[0], "configuration": {"separator": naming[1]}},
            "fill_value": array["fill_value"] or dtype.type().item(),
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "blosc", "configuration": blosc},
            ],
            "dimension_names": attributes.pop("_ARRAY_DIMENSIONS"),
            "attributes": attributes,
        }
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": entries[".zattrs"],
        "consolidated_metadata": consolidated,
    }
