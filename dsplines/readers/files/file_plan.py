"""What every file reader gives: a plan of parts that can be read anywhere."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from dsplines.readers.clean import Rows
from dsplines.readers.contents import Contents
from dsplines.storage.location import Location

#: About how many rows are read on opening, to see whether they are plausible.
FIRST_ROWS = 10_000


class Part(Protocol):
    """A stretch of one file."""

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

    @staticmethod
    def empty(location: Location) -> FilePlan:
        """Return the plan of a file without points."""
        return FilePlan(location, [], Contents(str(location)))
