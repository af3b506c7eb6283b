"""What a run is asked to do, whether by flags or by a job file."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dsplines.options import settings, values
from dsplines.options.declaration import Setting
from dsplines.storage.location import Location

#: Settings that say the same thing in different ways, so that a flag displaces all of them.
_ALTERNATIVES = (
    ({"spacing"}, {"shape"}, {"like"}),
    ({"like"}, {"region", "registration"}),
    ({"cells"}, {"cell_size"}),
    ({"workers", "memory_limit"}, {"scheduler"}),
)


def pick(given: Mapping[str, Any], table: Iterable[Setting]) -> dict[str, Any]:
    """Return the values that were given for a table's settings."""
    return {entry.name: given[entry.name] for entry in table if given.get(entry.name) is not None}


@dataclass(frozen=True)
class Job:
    """Inputs, one fit, any number of grids, and where to run. Tables hold only what was given."""

    inputs: tuple[str, ...] = ()
    fit: dict[str, Any] = field(default_factory=dict)
    grids: tuple[dict[str, Any], ...] = ()
    cluster: dict[str, Any] = field(default_factory=dict)
    overwrite: bool = False
    report: str | None = None
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False)
    #: Whether it is a job to be run again and again, which keeps its outputs up to date.
    updates: bool = False

    def with_flags(self, flags: Mapping[str, Any]) -> "Job":
        """Let flags override the job. A grid's flag applies to every grid."""
        fit = self.fit
        if flags.get("method") not in (None, fit.get("method")):
            parameters = pick(fit, settings.METHOD)  # They belong to the displaced method.
            fit = {name: value for name, value in fit.items() if name not in parameters}
        grid_flags = pick(flags, settings.GRID_TABLE)
        fit_flags = pick(flags, settings.FIT_TABLE)
        if self.grids:
            fit_flags.pop("bounds", None)  # The flag is the grids' then.
        return replace(
            self,
            fit=_override(fit, fit_flags),
            grids=tuple(_override(grid, grid_flags) for grid in self.grids),
            cluster=_override(self.cluster, pick(flags, settings.CLUSTER)),
            storage_options=self.storage_options | flags.get("storage_options", {}),
            **pick(flags, (settings.OVERWRITE, settings.REPORT)),
        )

    def check_paths(self) -> None:
        """Refuse outputs that would replace an input or each other."""
        from dsplines.storage.overlap import check_apart, paths_in

        named = [
            path for table in (self.read_options, *self.grid_tables) for path in paths_in(table)
        ]
        check_apart([*self.inputs, *named], self.written, self.cluster.get("scratch"))
        # A job that fails still writes its report, perhaps before its inputs were listed.
        if (
            self.report
            and not self.has_own_report
            and Location(self.report, self.storage_options).exists()
        ):
            from dsplines.readers import list_inputs

            entries, _ = list_inputs(self.inputs, self.storage_options)
            check_apart([entry.location for entry in entries], [self.report])

    @property
    def has_own_report(self) -> bool:
        """Whether an earlier run's report lies where this one's is to go."""
        with contextlib.suppress(OSError, ValueError, TypeError):
            head = Location(self.report or "", self.storage_options).read_bytes(0, 64)
            return re.match(rb'\s*{\s*"dsplines"', head) is not None
        return False

    @property
    def written(self) -> list[str]:
        """The outputs and the report."""
        return self.outputs + ([self.report] if self.report else [])

    @property
    def outputs(self) -> list[str]:
        """The kept model, if any, and the grids."""
        model = [self.fit["store"]] if "store" in self.fit else []
        return model + [grid["output"] for grid in self.grids]

    @property
    def read_options(self) -> dict[str, Any]:
        """The keywords of `fit` that say what to read: points, covariates and geometry."""
        options = pick(self.fit, (*settings.READING, *settings.SELECTING, *settings.ADDITIONS))
        if "covariates" in options:
            # Where a column and a raster are both given, the column serves the points.
            pairs = sorted(
                options["covariates"], key=lambda pair: not values.names_a_raster(pair[1])
            )
            options["covariates"] = dict(pairs)
        return options

    @property
    def grid_tables(self) -> list[dict[str, Any]]:
        """The grids' settings. Without covariates of their own, they take the fit's rasters."""
        tables = []
        for grid in self.grids:
            pairs = [*self.fit.get("covariates", ()), *grid.get("covariates", ())]
            rasters = {name: source for name, source in pairs if values.names_a_raster(source)}
            tables.append(grid | {"covariates": rasters or None})
        return tables

    @property
    def fit_options(self) -> dict[str, Any]:
        """The keywords of `fit` that decide the surface."""
        options = pick(self.fit, settings.FITTING)
        if parameters := pick(self.fit, settings.METHOD):
            options["method"] = {"name": options.get("method", "auto"), **parameters}
        return options


def _override(table: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    displaced: set[str] = set()
    for ways in _ALTERNATIVES:
        for way in ways:
            if way & flags.keys():
                displaced |= set().union(*ways) - way
    return {name: value for name, value in table.items() if name not in displaced} | flags
