"""The first step of reading: a table's columns, with whatever the source declares about them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from dsplines.errors import InputError

#: How many cells of a column show what it holds.
SHOWN_CELLS = 60


@dataclass(frozen=True)
class Heading:
    """What is known of a table before any column has a role."""

    #: What messages call the table.
    where: str
    names: Sequence[str]
    #: Which columns hold numbers.
    numeric: Sequence[bool]
    #: Gives the first cells of a column as text, without the empty ones.
    cells: Callable[[int], Sequence[str]] = lambda at: ()
    units: Mapping[int, str] = field(default_factory=dict)
    #: The column that the source declares to be its geometry.
    geometry: int | None = None
    #: Whether that geometry has heights, and not only zeros in their place.
    has_heights: bool = False
    #: The CRS of that geometry.
    crs: str | None = None


class BadCell(InputError):
    """A cell that cannot be converted. A reader that knows its line adds that to the message."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


@contextmanager
def bad_cells(place: str) -> Iterator[None]:
    """Start the message of a bad cell with its place."""
    try:
        yield
    except BadCell as error:
        raise type(error)(f"{place}{error}") from None
