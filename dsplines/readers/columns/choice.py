"""The roles that a table's columns were given, and how its cells become rows of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from dsplines.core.layers import Layers
from dsplines.readers.clean import Rows
from dsplines.readers.columns.angles import Notation
from dsplines.readers.columns.geometry import vertices
from dsplines.readers.columns.names import length_in
from dsplines.readers.columns.stations import Join
from dsplines.readers.contents import Contents
from dsplines.readers.times.clock import Clock, as_times


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen columns, as positions in `names`.

    After the table's own columns come those made from its geometry or its stations.
    """

    names: tuple[str, ...]
    x: int
    y: int
    values: tuple[int, ...]
    weights: int | None = None
    clock: Clock | None = None
    #: The name and the column of each covariate.
    covariates: tuple[tuple[str, int], ...] = ()
    notations: tuple[Notation, Notation] = (Notation(), Notation())
    #: The column of geometry, and the position of the first of its x, y and z.
    geometry: tuple[int, int] | None = None
    join: Join | None = None
    #: The date of each column of values and their form, in a table with a column for each date.
    dates: tuple[tuple[str, ...], str | None] | None = None
    units: Mapping[int, str] = field(default_factory=dict)
    geographic: bool = False
    crs: str | None = None
    #: What settled x and y: "option", "declaration", "name" or "position".
    basis: str = "option"
    decisions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: The columns that are named like a time or hold dates.
    timelike: tuple[int, ...] = ()

    @cached_property
    def texts(self) -> tuple[int, ...]:
        """The table's own columns that are needed as they are."""
        axes = zip((self.x, self.y), self.notations, strict=True)
        chosen = [at for at, notation in axes if notation.written]
        chosen += [at for notation in self.notations if (at := notation.hemisphere) is not None]
        chosen += self.clock.columns if self.clock else ()
        chosen += self.geometry[:1] if self.geometry else ()
        return tuple(dict.fromkeys([*chosen, *([self.join.key] if self.join else ())]))

    @cached_property
    def numbers(self) -> tuple[int, ...]:
        """The table's own columns that are needed as numbers."""
        made = {*self.texts, *(self.join.columns if self.join else ()), None}
        made |= set(range(self.geometry[1], self.geometry[1] + 3)) if self.geometry else set()
        parts = [at for notation in self.notations for at in (notation.minutes, notation.seconds)]
        chosen = [self.x, self.y, *self.values, self.weights, *dict(self.covariates).values()]
        return tuple(
            at for at in dict.fromkeys(chosen + parts) if at is not None and at not in made
        )

    @cached_property
    def used(self) -> tuple[int, ...]:
        """All the table's own columns that are needed."""
        return (*self.numbers, *self.texts)

    def rows(self, columns: Mapping[int, Any]) -> Rows:
        """Make rows of the `used` columns, keyed by position. It may raise `BadCell`."""
        table = dict(columns)
        time = None
        if self.clock:
            time = self.clock.convert([table[at] for at in self.clock.columns])
        rows = Rows(None, None, (), time=time)
        if self.join:
            found, strangers = self.join.look_up(table[self.join.key])
            table |= {at: column[found] for at, column in self.join.columns.items()}
            rows = replace(rows, faults={"no station": found < 0}, strangers=strangers)
        if self.geometry:
            points, features = vertices(table.pop(self.geometry[0]))
            table = {at: _taken(column, features) for at, column in table.items()}
            table |= dict(enumerate(points.T, self.geometry[1]))
            rows = rows.take(features)
        for at, notation in zip((self.x, self.y), self.notations, strict=True):
            table[at] = notation.convert(table, at, self.names[at])
        rows = replace(
            rows,
            x=table[self.x],
            y=table[self.y],
            values=[table[at] for at in self.values],
            weights=None if self.weights is None else table[self.weights],
            covariates=[table[at] for _, at in self.covariates],
        )
        return rows.stacked(as_times(*self.dates)) if self.dates else rows

    def contents(self, where: str) -> Contents:
        """Describe the table for the checks that all inputs share."""
        names = self.names
        single = len(self.values) == 1 or self.dates is not None
        variables = ("z",) if single else tuple(names[at] for at in self.values)
        roles = zip(("x", "y", *variables), (self.x, self.y, *self.values), strict=False)
        units = {role: self.units.get(at) or length_in(names[at]) for role, at in roles}
        columns: dict[str, Any] = {"x": names[self.x], "y": names[self.y]}
        columns["values"] = [names[at] for at in self.values]
        if self.weights is not None:
            columns["weights"] = names[self.weights]
        dimension = "time" if self.dates else None
        if self.clock:
            columns["time"] = ",".join(names[at] for at in self.clock.columns)
            dimension = columns["time"] if len(self.clock.columns) == 1 else "time"
        spare = [name for at, name in enumerate(names) if at not in self.used]
        times = tuple(names[at] for at in self.timelike if at not in self.used)
        return Contents(
            where,
            columns,
            Layers(variables, attributes={r: {"units": u} for r, u in units.items() if u}),
            crs=self.crs,
            geographic=self.geographic,
            time=dimension,
            unused_time=None if dimension else next(iter(times), None),
            spare_times=times,
            spare=tuple(spare),
            basis=self.basis,
            decisions=self.decisions,
            warnings=self.warnings,
        )


def _taken(column: Any, rows: Any) -> Any:
    return column.iloc[rows] if hasattr(column, "iloc") else column[rows]
