"""A table of sites, and its join to readings that only name their station."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsplines.core.types import Floats, Integers
from dsplines.errors import InputError
from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.names import folded, is_time_name, listed, plain_name


@dataclass(frozen=True, eq=False)
class Join:
    """Gives each reading the columns of its station."""

    #: The readings' column that names the station.
    key: int
    #: Each station's row, by its name.
    rows: dict[str, int]
    #: Whether 06031 and 6031 are different stations.
    exact: bool
    #: The stations' columns, by the position that they take after the readings' own.
    columns: dict[int, Floats]

    def look_up(self, keys: Any) -> tuple[Integers, tuple[str, ...]]:
        """Return each reading's row among the stations or -1, and the names that have none."""
        import pandas as pd

        codes, distinct = pd.factorize(pd.Series(keys))
        rows = np.array([*(self.rows.get(_key(key, self.exact), -1) for key in distinct), -1])
        unknown = [str(key) for key, row in zip(distinct, rows, strict=False) if row < 0]
        return rows[codes], (*unknown, *[""] * bool((codes < 0).any()))


@dataclass(frozen=True, eq=False)
class Stations:
    """A table of sites that has been read whole."""

    where: str
    #: Every column's cells as text, by its name.
    cells: dict[str, list[str]]
    #: The columns of numbers, the first two being x and y.
    numbers: dict[str, Floats]
    crs: str | None
    geographic: bool

    def __str__(self) -> str:
        """Return a digest of the content, which stands for it in fingerprints."""
        sites = [column.tolist() for column in self.numbers.values()]
        return hashlib.sha256(repr([self.cells, sites, self.crs]).encode()).hexdigest()

    def name_at(self, x: float, y: float) -> str | None:
        """Return the name of the station at a site, if there is one."""
        xs, ys = list(self.numbers.values())[:2]
        rows = np.flatnonzero((xs == x) & (ys == y))
        labels = [name for name in self.cells if plain_name(name) in vocabulary.LABELS]
        labels += [name for name in self.cells if name not in self.numbers]
        return self.cells[labels[0]][rows[0]] if len(rows) and labels else None

    def join(self, names: Sequence[str], where: str) -> tuple[Join, list[str]]:
        """Return the join to readings with these columns, and the names of the columns added."""
        theirs = {folded(name): at for at, name in enumerate(names)}
        measures = vocabulary.VALUE_NAMES | vocabulary.X_NAMES | vocabulary.Y_NAMES
        shared = [
            name
            for name in self.cells
            if name and folded(name) in theirs
            if plain_name(name) not in measures and not is_time_name(name)
        ]
        if not shared:
            raise InputError(
                f"{where} and {self.where} share no column that names the station: the one has "
                f"{listed(names)} and the other {listed(list(self.cells))}. Give it one name in "
                "both, or leave out stations=."
            )
        # Of several shared columns, the key is the one that tells most stations apart.
        key = max(
            shared, key=lambda n: (len(set(self.cells[n])), plain_name(n) in vocabulary.LABELS)
        )
        cells = self.cells[key]
        exact = len({_key(cell, False) for cell in cells}) < len({_key(c, True) for c in cells})
        rows: dict[str, int] = {}
        table = np.column_stack(list(self.numbers.values())[:2])
        for row, cell in enumerate(cells):
            first = rows.setdefault(_key(cell, exact), row) if cell.strip() else row
            if not np.array_equal(table[first], table[row], equal_nan=True):
                raise InputError(
                    f"{self.where}: the {key} {cell!r} is at two sites. stations= needs one row "
                    "for each station."
                )
        added = {
            f"{name} of the station" if folded(name) in theirs else name: column
            for name, column in self.numbers.items()
            if name != key
        }
        columns = {at: np.append(c, np.nan) for at, c in enumerate(added.values(), len(names))}
        return Join(theirs[folded(key)], rows, exact, columns), list(added)


def _key(cell: Any, exact: bool) -> str:
    """Return a station's name in a form that survives being stored as a number."""
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
    found = None if exact else re.fullmatch(r"0*(\d+)(\.0*)?", text)
    return text if exact else found[1] if found else text.casefold()
