"""Parquet files, read by row group and, within a large one, page by page."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dsplines.core.batch import BATCH_ROWS
from dsplines.core.crs import LONGITUDE_LATITUDE
from dsplines.errors import InputError
from dsplines.readers.clean import Rows
from dsplines.readers.columns.choice import Choice
from dsplines.readers.columns.roles import choose_columns
from dsplines.readers.contents import SHOWN_CELLS, ReadRequest
from dsplines.readers.crs_agreement import stated_crs
from dsplines.readers.files.file_access import Member, local_files, open_file
from dsplines.readers.files.file_plan import FIRST_ROWS, FilePlan, RowsAsText
from dsplines.readers.files.listing import Entry
from dsplines.readers.formats.arrow import (
    arrow_as_text,
    arrow_heading,
    arrow_rows,
    check_types,
    text_names,
)
from dsplines.readers.formats.parquet_columns import Decoding
from dsplines.storage.location import Location

#: A line has many vertices, so a batch of geometry has fewer rows.
_BATCH_FEATURES = 16_384
_TEXT_ROWS = 100_000
#: With a buffer, Arrow streams a column's pages; without one it loads the whole row group.
_BUFFER_BYTES = 1 << 20


@dataclass(frozen=True)
class _RowGroups:
    location: Location
    groups: range
    rows: int
    choice: Choice
    batch_rows: int
    #: The number of its first row in the file.
    first: int
    decode: Decoding

    def read(self) -> Iterator[Rows]:
        choice = self.choice
        names = self.decode.stored([choice.names[at] for at in choice.needed])
        size, first = self.batch_rows, self.first
        with _opened(self.location) as file:
            for batch in file.iter_batches(size, list(self.groups), names, use_threads=False):
                yield arrow_rows(self.decode(batch), choice, str(self.location), first)
                first += len(batch)

    def as_text(self) -> Iterator[RowsAsText]:
        with _opened(self.location) as file:
            for batch in file.iter_batches(_TEXT_ROWS, list(self.groups), use_threads=False):
                yield arrow_as_text(self.decode(batch), self.choice, str(self.location))


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    """Open a Parquet file for streaming."""
    with ExitStack() as stack:
        place = location
        if isinstance(location, Member):  # Every seek backwards would unpack it again.
            place = Location(stack.enter_context(local_files(location, ".parquet")))
        source = stack.enter_context(pa.OSFile(place.path) if place.is_local else open_file(place))
        try:
            file = pq.ParquetFile(
                source, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            )
        except pa.ArrowInvalid as error:
            raise InputError(f"{location} is a cut-off or damaged Parquet file: {error}") from None
        yield file


def _choose(file: Any, decode: Decoding, options: ReadRequest, where: str) -> Choice:
    """Choose among the columns of an open Parquet or GeoParquet file."""
    schema = decode.schema(file.schema_arrow)
    geometry = crs = None
    if described := (schema.metadata or {}).get(b"geo"):
        declared = json.loads(described)
        geometry = declared["primary_column"]
        # GeoParquet leaves the key out for longitude and latitude, and has null for unknown.
        crs = declared["columns"][geometry].get("crs", LONGITUDE_LATITUDE)
        crs = crs and stated_crs(json.dumps(crs) if isinstance(crs, dict) else crs)

    @cache
    def first(name: str) -> Any:
        batches = file.iter_batches(SHOWN_CELLS, columns=decode.stored([name]), use_threads=False)
        return next((decode(batch)[name] for batch in batches), pa.nulls(0))

    heading = arrow_heading(schema, first, where, geometry, crs)
    choice = choose_columns(heading, options)
    check_types(schema, choice, where)
    return choice


def plan_parquet(entry: Entry, options: ReadRequest, driver: str) -> list[FilePlan]:
    """Plan a Parquet file from its footer."""
    location = entry.location
    with _opened(location) as file:
        metadata = file.metadata
        if options.with_values and not metadata.num_rows:
            return [FilePlan.empty(location)]
        decode = Decoding.of(location, file.schema_arrow, options)
        choice = _choose(file, decode, options, str(location))
        names = text_names(decode.schema(file.schema_arrow), choice)
    values = max(len(choice.values), 1)
    size = _BATCH_FEATURES if choice.geometry else max(BATCH_ROWS // values, 1)
    parts = []
    start = first = rows = 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        full = rows * values >= BATCH_ROWS * 3 // 4 and not isinstance(location, Member)
        if full or group + 1 == metadata.num_row_groups:
            groups = range(start, group + 1)
            parts.append(_RowGroups(location, groups, rows * values, choice, size, first, decode))
            start, first, rows = group + 1, first + rows, 0
    contents = choice.contents(str(location))
    # Sites repeat only once every station has had a row, which may take more than a few.
    sample = None
    if parts and not contents.unused_time:
        sample = replace(parts[0], batch_rows=min(size, FIRST_ROWS))
    return [FilePlan(location, parts, contents, choice.geometry is not None, sample, names=names)]
