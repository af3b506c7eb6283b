"""Excel workbooks. A sheet is read as CSV, since it has the same titles, units and footers."""

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import IO, Any

from dsplines.errors import InputError, require
from dsplines.readers.files.archive import members
from dsplines.readers.files.file_access import open_file
from dsplines.readers.files.listing import Entry
from dsplines.readers.text.stream import Stream

#: A workbook's shared strings are held whole, so its unpacked size bounds the memory.
MOST_BYTES = 10**9
MOST_SHEETS = 100
#: Excel's own limit.
_MOST_ROWS = 1 << 20
#: The rows that show how wide the table is.
_FIRST_ROWS = 200


def sheets(entry: Entry) -> dict[str, Stream]:
    """Return the text of each sheet that is not hidden, by its name."""
    size = sum(item.file_size for item in members(entry).values())
    names = []
    if size <= MOST_BYTES:
        with open_file(entry.location) as file, closing(_workbook(file)) as book:
            names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if size > MOST_BYTES or len(names) > MOST_SHEETS:
        raise InputError(
            f"{entry.location} is past the limits of {MOST_BYTES:,} bytes unpacked and "
            f"{MOST_SHEETS} sheets. Save the sheet of points as CSV."
        )
    return {name: Stream(entry.location, rewrite=partial(_as_csv, name)) for name in names}


def _workbook(file: IO[bytes]) -> Any:
    openpyxl = require("openpyxl", "spreadsheet", "Reading a spreadsheet")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
        return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _as_csv(name: str, file: IO[bytes]) -> Iterator[bytes]:
    with closing(_workbook(file)) as book:
        sheet = book[name]
        sheet.reset_dimensions()  # Some programs state them wrongly.
        rows = map(_cells, islice(sheet.iter_rows(values_only=True), _MOST_ROWS))
        first = list(islice(rows, _FIRST_ROWS))
        width = max(map(len, first), default=0)
        for row in chain(first, rows):
            line = io.StringIO()
            csv.writer(line).writerow(row + [""] * (width - len(row)) if row else [])
            yield line.getvalue().encode()


def _cells(row: tuple[Any, ...]) -> list[str]:
    cells = ["" if cell is None else " ".join(str(cell).splitlines()) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
