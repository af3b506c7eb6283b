"""What every file reader gives: a plan of parts that can be read anywhere."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from dsplines.errors import InputError
from dsplines.readers.clean import Rows
from dsplines.readers.contents import Contents
from dsplines.readers.crs_agreement import stated_crs
from dsplines.readers.files.file_access import open_file
from dsplines.readers.files.listing import Entry
from dsplines.storage.location import Location

#: About how many rows are read on opening, to see whether they are plausible.
FIRST_ROWS = 10_000
_LONGEST_PRJ = 1 << 16
#: Some rows, with the cells of each of the file's columns as text.
RowsAsText = tuple[Rows, list[list[str]]]


class Part(Protocol):
    """A stretch of one file. In a format that can hold sites, `as_text` yields `RowsAsText` too."""

    @property
    def rows(self) -> int:
        """About how many points it holds."""

    def read(self) -> Iterator[Rows]:
        """Read it in batches of bounded size."""


@dataclass(frozen=True)
class FilePlan:
    """What the header of one file says, and how to read the rest."""

    location: Location
    parts: Sequence[Part]
    contents: Contents
    slow: bool = False
    #: A part whose first batch is quicker to read than that of the first part.
    sample: Part | None = None
    #: Whether points outside the region are left unread.
    partial: bool = False
    #: Whether each part counts ROW from its own start, since it cannot know how many came before.
    counts_apart: bool = False
    #: The names and the decimal mark of the cells that the parts give as text.
    names: Sequence[str] = ()
    decimal: str = "."

    def warning_of(self, *warnings: str) -> FilePlan:
        """Return the plan with more warnings."""
        contents = replace(self.contents, warnings=self.contents.warnings + warnings)
        return replace(self, contents=contents)

    @staticmethod
    def empty(location: Location) -> FilePlan:
        """Return the plan of a file without points."""
        return FilePlan(location, [], Contents(str(location)))


def prj_crs(entry: Entry) -> tuple[str | None, tuple[str, ...]]:
    """Return the CRS in the .prj beside a file, and a warning if it cannot be read."""
    for sidecar in (sidecar for sidecar in entry.sidecars if sidecar.suffix == ".prj"):
        with open_file(sidecar) as file:
            text = file.read(_LONGEST_PRJ).decode("utf-8-sig", errors="replace").strip()
        try:
            return stated_crs(text), ()
        except InputError:
            return None, (f"The CRS in {sidecar} cannot be read. Give it with crs=.",)
    return None, ()
