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
from dsplines.readers.columns.heading import SHOWN_CELLS
from dsplines.readers.columns.roles import choose_columns
from dsplines.readers.contents import ReadRequest
from dsplines.readers.crs_agreement import stated_crs
from dsplines.readers.files.file_access import Member, local_files, open_file
from dsplines.readers.files.file_plan import FIRST_ROWS, FilePlan
from dsplines.readers.files.listing import Entry
from dsplines.readers.formats.arrow import arrow_heading, arrow_rows, check_types
from dsplines.storage.location import Location

#: A line has many vertices, so a batch of geometry has fewer rows.
_BATCH_FEATURES = 16_384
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

    def read(self) -> Iterator[Rows]:
        choice = self.choice
        names = [choice.names[at] for at in choice.needed]
        size, first = self.batch_rows, self.first
        with open_parquet(self.location) as file:
            for batch in file.iter_batches(size, list(self.groups), names, use_threads=False):
                yield arrow_rows(batch, choice, str(self.location), first)
                first += len(batch)


@contextmanager
def open_parquet(location: Location) -> Iterator[Any]:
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


def choose_parquet_columns(file: Any, options: ReadRequest, where: str) -> Choice:
    """Choose among the columns of an open Parquet or GeoParquet file."""
    schema = file.schema_arrow
    geometry = crs = None
    if described := (schema.metadata or {}).get(b"geo"):
        declared = json.loads(described)
        geometry = declared["primary_column"]
        # GeoParquet leaves the key out for longitude and latitude, and has null for unknown.
        crs = declared["columns"][geometry].get("crs", LONGITUDE_LATITUDE)
        crs = crs and stated_crs(json.dumps(crs) if isinstance(crs, dict) else crs)

    @cache
    def first(name: str) -> Any:
        batches = file.iter_batches(SHOWN_CELLS, columns=[name], use_threads=False)
        return next((batch[0] for batch in batches), pa.nulls(0))

    heading = arrow_heading(schema, first, where, geometry, crs)
    choice = choose_columns(heading, options)
    check_types(schema, choice, where)
    return choice


def plan_parquet(entry: Entry, options: ReadRequest, driver: str) -> list[FilePlan]:
    """Plan a Parquet file from its footer."""
    location = entry.location
    with open_parquet(location) as file:
        metadata = file.metadata
        if not metadata.num_rows:
            return [FilePlan.empty(location)]
        choice = choose_parquet_columns(file, options, str(location))
    values = len(choice.values)
    size = _BATCH_FEATURES if choice.geometry else max(BATCH_ROWS // values, 1)
    parts = []
    start = first = rows = 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        full = rows * values >= BATCH_ROWS * 3 // 4 and not isinstance(location, Member)
        if full or group + 1 == metadata.num_row_groups:
            groups = range(start, group + 1)
            parts.append(_RowGroups(location, groups, rows * values, choice, size, first))
            start, first, rows = group + 1, first + rows, 0
    contents = choice.contents(str(location))
    # Sites repeat only once every station has had a row, which may take more than a few.
    sample = None if contents.unused_time else replace(parts[0], batch_rows=min(size, FIRST_ROWS))
    return [FilePlan(location, parts, contents, choice.geometry is not None, sample)]
