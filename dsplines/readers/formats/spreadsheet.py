"""Excel workbooks. A sheet is read as CSV, since it has the same titles, units and footers."""

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import IO, Any

from dsplines.errors import InputError, require
from dsplines.readers.columns.names import listed
from dsplines.readers.contents import ReadRequest
from dsplines.readers.files.archive import members
from dsplines.readers.files.file_access import open_file
from dsplines.readers.files.file_plan import FilePlan
from dsplines.readers.files.listing import Entry
from dsplines.readers.text.reader import plan_stream
from dsplines.readers.text.stream import Stream

#: A workbook's shared strings are held whole, so its unpacked size bounds the memory.
MOST_BYTES = 10**9
MOST_SHEETS = 100
#: Excel's own limit.
_MOST_ROWS = 1 << 20
#: The rows that show how wide the table is.
_FIRST_ROWS = 200


def plan_workbook(entry: Entry, options: ReadRequest, driver: str) -> list[FilePlan]:
    """Plan a workbook's first sheet of points."""
    sheets = _sheets(entry)

    def plan_sheet(name: str, keep: tuple[str, ...]) -> FilePlan:
        where, stream = f"{entry.location}, sheet {name!r}", sheets[name]
        commas = replace(options, delimiter=",", keep=keep)
        return plan_stream(entry, stream, stream.head(), commas, where)

    plans, refusals = {}, []
    for name in sheets:
        try:
            # Which sheet gives the points must not depend on the columns that are kept.
            if (plan := plan_sheet(name, ())).parts:
                plans[name] = plan
        except InputError as error:
            refusals.append(error)
    if refusals and not plans:
        # A sheet of notes fails in another way than the sheet that the user means.
        raise max(refusals, key=lambda refusal: "columns" in str(refusal))
    if not plans:
        return [FilePlan.empty(entry.location)]
    name = next(iter(plans))
    plan = plan_sheet(name, options.keep) if options.keep else plans[name]
    decisions = (f"It is the sheet {name!r}.", *plan.contents.decisions[1:])
    plan = replace(plan, contents=replace(plan.contents, decisions=decisions))
    if len(plans) > 1:
        plan = plan.warning_of(
            f"{entry.location} has tables on the sheets {listed(list(plans))}, and only {name!r} "
            "is read. Save any other as a file of its own."
        )
    return [plan]


def _sheets(entry: Entry) -> dict[str, Stream]:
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
