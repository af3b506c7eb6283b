"""The blocks of a stored surface. docs/file-formats.md describes the format.

Blocks lie on named tables. "spline0", "spline1" and so on are the levels, and "places" says
where an adaptive fit's data lie. A store that a job will update has further tables.
"""

from collections.abc import Mapping
from typing import Any

from dsplines.spline.mesh import Mesh, Tiling
from dsplines.spline.model import Model
from dsplines.spline.pyramid import Level
from dsplines.storage import packs
from dsplines.storage.location import Location
from dsplines.storage.packs import PackedBlocks

KIND = "surface"
PLACES = "places"
OVERVIEW = "overview"


def spline_name(level: int) -> str:
    """Return the name of a level's table."""
    return f"spline{level}"


def tables_of(model: Model) -> dict[str, Level]:
    """Return the tables that a model needs to be evaluated."""
    tables = {spline_name(number): level for number, level in enumerate(model.levels)}
    others = {PLACES: model.places, f"{OVERVIEW}{model.overview_levels}": model.overview}
    return tables | {name: table for name, table in others.items() if table is not None}


def describe(model: Model, tables: Mapping[str, Level]) -> tuple[dict[str, Any], set[int]]:
    """Return the attributes from which `load` restores a model, and the packs that it uses."""
    mesh, listed, in_use = model.mesh, {}, set()
    for name, table in tables.items():
        blocks = table.blocks
        assert isinstance(blocks, PackedBlocks)
        listed[name] = {"tiling": table.tiling[:6], "table": packs.file_name(blocks.index)}
        in_use |= {blocks.index, *blocks.table[:, packs.PACK].tolist()}
    attributes = {
        "region": mesh.region,
        "cells": (mesh.columns, mesh.rows),
        "geographic": mesh.geographic,
        "aspect": mesh.aspect,
        "lattice": mesh.lattice,
        "continuity": model.continuity,
        "levels": len(model.levels),
        "uncertainty": model.has_uncertainty,
        "overview": model.overview_levels,
        "shelves": listed,
    }
    return attributes, in_use


def open_tables(location: Location, attributes: Mapping[str, Any]) -> dict[str, Level]:
    """Open all of a store's tables, reading nothing yet."""
    return {
        name: Level(
            Tiling.of(tuple(table["tiling"][:4]), *table["tiling"][4:]),
            PackedBlocks(location, int(table["table"], 16)),
        )
        for name, table in attributes["shelves"].items()
    }


def load(location: Location, attributes: Mapping[str, Any]) -> Model:
    """Open a stored model, reading none of its blocks yet."""
    west, east, south, north = map(float, attributes["region"])
    columns, rows = attributes["cells"]
    lattice = attributes.get("lattice")
    flags = attributes["geographic"], attributes["aspect"]
    mesh = Mesh((west, east, south, north), columns, rows, *flags, lattice and tuple(lattice))
    continuity, count = attributes["continuity"], attributes["levels"]
    if "shelves" not in attributes:
        from dsplines.storage.format_one import open_levels

        return Model(mesh, continuity, tuple(open_levels(location, mesh, continuity, count)))
    tables = open_tables(location, attributes)
    levels = tuple(tables[spline_name(number)] for number in range(count))
    overview = tables.get(f"{OVERVIEW}{attributes['overview']}"), attributes["overview"]
    return Model(mesh, continuity, levels, tables.get(PLACES), attributes["uncertainty"], *overview)


def stored_bytes(model: Model) -> int:
    """The size of a model's blocks in their packs."""
    blocks = [table.blocks for table in tables_of(model).values()]
    tables = [each.table for each in blocks if isinstance(each, PackedBlocks)]
    return sum(int(table[:, packs.LENGTH].sum()) for table in tables)
