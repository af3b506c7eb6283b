"""Parses a regular block at Arrow's speed, and declines any that it might read differently."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.csv

from dsplines.readers.columns.vocabulary import MISSING_WORDS
from dsplines.readers.contents import BadCell
from dsplines.readers.formats.arrow import numbers
from dsplines.readers.text.dialect import Dialect
from dsplines.readers.text.grammar import COMMENT, SUMMARY, is_missing, trim
from dsplines.readers.text.parse_lines import Records, is_commented_row
from dsplines.readers.text.stream import decode

_SUMMARY_LINE = re.compile(rb'\n(?=[ \t"]*[AGMSTagmst])' + SUMMARY.encode())
_NULLS = sorted(
    {spell(word) for word in MISSING_WORDS for spell in (str.lower, str.upper, str.title)}
)
_LINE_FEED, _QUOTE, _SPACE = b'\n" '


def parse_bulk(block: bytes, dialect: Dialect) -> Records | None:
    """Return what `parse_lines` would, or None to leave the block to it."""
    choice = dialect.choice
    if not dialect.least <= dialect.usual <= len(dialect.names) + 1 or b"\0" in block:
        return None
    if max(choice.only_kept, default=0) >= dialect.usual:
        return None
    records = Records()
    has_others = not dialect.comment.endswith(COMMENT)
    if has_others or any(mark in block for mark in (b"#", b">", b"%", b"!", b"/")):
        comment_line = re.compile(rf"\n(?:{dialect.comment})[^\n]*".encode())
        block = b"\n" + block
        comments = comment_line.findall(block)
        rows = sum(is_commented_row(decode(line[1:]), dialect) for line in comments)
        records.dropped["commented out"] = rows
        block = comment_line.sub(b"", block) if comments else block
    if 0 not in choice.numbers and _SUMMARY_LINE.search(b"\n" + block):
        return None
    if dialect.delimiter == " ":
        block = _single_spaces(block)
    if b'"' in block and not _quotes_are_plain(block, dialect.delimiter):
        return None
    table = _read(block, dialect)
    if table is not None and table[str(choice.used[0])].null_count:
        # Arrow takes a row of empty cells for a point with no values.
        empty = rb'\n(?:"")?(?: *' + re.escape(dialect.delimiter).encode() + rb'(?:"")?)+ *(?=\n|$)'
        shorter, count = re.subn(empty, b"", b"\n" + block)
        table = _read(shorter, dialect) if count else table
    if table is None:
        return None
    columns = {at: numbers(table[str(at)].combine_chunks()) for at in dialect.numbers}
    for at in dialect.texts:
        distinct = [cell for cell in table[str(at)].unique().to_pylist() if cell is not None]
        if any(is_missing(trim(cell)) or cell == dialect.names[at] for cell in distinct):
            return None
        cells = table[str(at)].to_pandas()
        padded = choice.kept and any(cell != trim(cell) for cell in distinct)
        columns[at] = cells.map(trim, na_action="ignore") if padded else cells
    try:
        records.rows = choice.rows(columns)
    except BadCell:
        return None
    return records


def _read(block: bytes, dialect: Dialect) -> pa.Table | None:
    types = {str(at): pa.float64() for at in dialect.numbers}
    # A cell after the last column is there only if lines end in a delimiter, and must be empty.
    margin = str(len(dialect.names)) if dialect.usual > len(dialect.names) else None
    types |= {str(at): pa.string() for at in (*dialect.texts, margin) if at is not None}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                column_names=[str(at) for at in range(dialect.usual)],
                use_threads=False,
                block_size=len(block) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=dialect.decimal,
                null_values=[*_NULLS, *dialect.nodata],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table if margin is None or table[margin].null_count == len(table) else None


def _single_spaces(block: bytes) -> bytes:
    """Put one space between cells, and none at either end of a line."""
    text = np.frombuffer(block.replace(b"\t", b" ") + b"\n", dtype=np.uint8)
    blank = text == _SPACE
    idle = blank.copy()
    idle[1:] &= blank[:-1] | (text[:-1] == _LINE_FEED)
    text = text[~idle] if idle.any() else text
    trailing = np.append((text[:-1] == _SPACE) & (text[1:] == _LINE_FEED), False)
    return (text[~trailing] if trailing.any() else text).tobytes()


def _quotes_are_plain(block: bytes, delimiter: str) -> bool:
    """Whether quotes only enclose whole cells within a line. Arrow forgives any others."""
    text = np.frombuffer(b"\n" + block + b"\n", dtype=np.uint8)
    quotes = np.flatnonzero(text == _QUOTE)
    if len(quotes) % 2:
        return False
    outside = np.concatenate([text[quotes[0::2] - 1], text[quotes[1::2] + 1]])
    line_ends = np.flatnonzero(text == _LINE_FEED)
    return bool(
        np.isin(outside, [_LINE_FEED, _QUOTE, ord(delimiter)]).all()
        and not (np.searchsorted(quotes, line_ends) % 2).any()
    )
