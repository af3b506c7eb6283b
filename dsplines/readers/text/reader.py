"""Text files as parts: each line belongs to the part in which it starts."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from dsplines.core.batch import BATCH_ROWS
from dsplines.errors import InputError
from dsplines.options.read_options import ReadOptions
from dsplines.readers.clean import Rows
from dsplines.readers.columns.names import listed
from dsplines.readers.files.file_plan import FIRST_ROWS, FilePlan
from dsplines.readers.files.listing import Entry
from dsplines.readers.text.declared import has_levels, with_levels
from dsplines.readers.text.dialect import Dialect, find_dialect
from dsplines.readers.text.footer import without_footer
from dsplines.readers.text.parse_arrow import parse_bulk
from dsplines.readers.text.parse_lines import LineError, Records, parse_lines
from dsplines.readers.text.sniff import Layout, find_layout
from dsplines.readers.text.stream import HEAD_BYTES, Stream, open_stream

_WHOLE = re.compile(rb".+", re.DOTALL)
_STRETCH = re.compile(rb".{1,32768}[^\n]*", re.DOTALL)
_USUAL_COMPRESSION = 3
#: A last block this short is joined to the one before, so that it holds all of any footer.
_FOOTER_BYTES = 16_384
_LARGEST_PART_BYTES = 128 << 20


@dataclass(frozen=True)
class _ByteRange:
    stream: Stream
    dialect: Dialect
    start: int
    #: None for the end of the file.
    stop: int | None
    #: Whether `start` is known to be the start of a line.
    aligned: bool
    rows: int

    def read(self) -> Iterator[Rows]:
        start = self.start if self.aligned else self.stream.line_start(self.start)
        stop = None if self.stop is None else self.stream.line_start(self.stop)
        for records in read_records(self.stream, self.dialect, start, stop):
            dropped = dict(+records.dropped)
            yield replace(records.rows, dropped=dropped)


@dataclass(frozen=True)
class TextTable:
    """A text file or a sheet whose columns have their roles."""

    stream: Stream
    layout: Layout
    dialect: Dialect
    #: Its length, if it is so short that its first bytes were all of it.
    length: int | None


def open_text(
    entry: Entry, options: ReadOptions, *, spreadsheet: bool = False, with_values: bool = True
) -> TextTable | None:
    """Work out how a text file, or a workbook's first sheet of points, is read; None if empty."""
    where = str(entry.location)
    if not spreadsheet:
        stream, head = open_stream(entry.location, options.encoding)
        if stream.encoding is None and has_levels(head):
            stream = replace(stream, rewrite=with_levels)
            head = stream.head()
        return _table(stream, head, options, where, with_values)
    from dsplines.readers.formats.spreadsheet import sheets

    tables, refusals = {}, []
    for name, stream in sheets(entry).items():
        try:
            place, commas = f"{where}, sheet {name!r}", replace(options, delimiter=",")
            if table := _table(stream, stream.head(), commas, place, with_values):
                tables[name] = table
        except InputError as error:
            refusals.append(error)
    if not tables:
        if refusals:
            # A sheet of notes fails in another way than the sheet that the user means.
            raise max(refusals, key=lambda refusal: "columns" in str(refusal))
        return None
    name, table = next(iter(tables.items()))
    choice = table.dialect.choice
    choice = replace(choice, decisions=(f"It is the sheet {name!r}.", *choice.decisions[1:]))
    if len(tables) > 1:
        warning = (
            f"{where} has tables on the sheets {listed(list(tables))}, and only {name!r} is read. "
            "Save any other as a file of its own."
        )
        choice = replace(choice, warnings=(*choice.warnings, warning))
    return replace(table, dialect=replace(table.dialect, choice=choice))


def _table(
    stream: Stream, head: bytes, options: ReadOptions, where: str, with_values: bool
) -> TextTable | None:
    if (layout := find_layout(head, options, where)) is None:
        return None
    dialect = find_dialect(layout, options, where, with_values=with_values)
    return TextTable(stream, layout, dialect, len(head) if len(head) < HEAD_BYTES else None)


def _marked_blocks(
    stream: Stream, start: int, stop: int | None
) -> Iterator[tuple[int, bytes, bool]]:
    """Yield each block's offset and text, and whether it ends the file."""
    held: tuple[int, bytes] | None = None
    for offset, block in stream.blocks(start, stop):
        if held and len(block) < _FOOTER_BYTES and len(held[1]) < _LARGEST_PART_BYTES // 8:
            held = held[0], held[1] + block
            continue
        if held:
            yield *held, False
        held = offset, block
    if held:
        yield *held, stop is None


def read_records(
    stream: Stream, dialect: Dialect, start: int, stop: int | None, *, keep_cells: bool = False
) -> Iterator[Records]:
    """Parse the lines between two offsets, block by block."""
    for offset, block, last in _marked_blocks(stream, start, stop):
        footer: Counter[str] = Counter()
        if last:
            block, footer = without_footer(block, dialect, keep_sums=keep_cells)
        for records in _parsed(stream, dialect, offset, block or b"\n", keep_cells):
            records.dropped += footer
            footer.clear()
            yield records


def _parsed(
    stream: Stream, dialect: Dialect, offset: int, block: bytes, keep_cells: bool
) -> Iterator[Records]:
    if not keep_cells and (records := parse_bulk(block, dialect)):
        yield records
        return
    # One odd line should not slow a whole block down. Quotes may hold line ends, though.
    whole = keep_cells or b'"' in block
    for stretch in (_WHOLE if whole else _STRETCH).finditer(block):
        try:
            records = None if whole else parse_bulk(stretch[0], dialect)
            yield records or parse_lines(stretch[0], dialect, keep_cells=keep_cells)
        except LineError as error:
            line = stream.line_at(offset) + block.count(b"\n", 0, stretch.start()) + error.line
            title = f" If it is a title, give skip_rows={line}." * (line == dialect.first_line)
            raise error.kind(f"{stream.location}, line {line}: {error.problem}{title}") from None


def plan_text(entry: Entry, table: TextTable | None) -> FilePlan:
    """Cut a text file into parts."""
    if table is None:
        return FilePlan.empty(entry.location)
    stream, layout, dialect = table.stream, table.layout, table.dialect
    start = layout.start
    size = entry.size * (_USUAL_COMPRESSION if stream.compression else 1)
    length = max((table.length or size) - start, 1)
    rows = max(round(length / layout.line_bytes), 1) * len(dialect.choice.values)
    count = 1
    if stream.seekable and not layout.multiline:
        count = min(max(-(-rows // BATCH_ROWS), -(-length // _LARGEST_PART_BYTES)), length)
    edges = [start + length * number // count for number in range(count)]
    parts = [
        _ByteRange(stream, dialect, begin, end, begin == start, rows // count)
        for begin, end in pairwise([*edges, None])
        if begin is not None
    ]
    contents, sample = dialect.choice.contents(str(entry.location)), None
    stop = start + int(FIRST_ROWS * layout.line_bytes)
    # Sites repeat only once every station has had a row, which may take more than a few.
    if (
        stop + _FOOTER_BYTES < size
        and stream.seekable
        and not (layout.multiline or contents.unused_time)
    ):
        sample = replace(parts[0], stop=stop)
    return FilePlan(entry.location, parts, contents, True, sample)
