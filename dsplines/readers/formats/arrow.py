"""From Arrow's tables, which Parquet and GDAL give, to headings and rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dsplines.errors import InputError
from dsplines.readers.clean import Rows
from dsplines.readers.columns.choice import Choice
from dsplines.readers.columns.geometry import has_heights
from dsplines.readers.contents import SHOWN_CELLS, Heading, bad_cells
from dsplines.readers.files.file_plan import RowsAsText


def arrow_heading(
    schema: Any, first: Callable[[str], Any], where: str, geometry: str | None, crs: str | None
) -> Heading:
    """Describe a table. `first` gives the start of a column, by its name."""
    names = list(schema.names)
    numeric = [
        _is_number(kind) and not name.startswith(("__index_level_", "__null_dask_index"))
        for name, kind in zip(names, schema.types, strict=True)
    ]

    def cells(at: int) -> list[str]:
        kind = schema.types[at]
        if kind.num_fields or names[at] == geometry:
            return []
        column = first(names[at])
        if pa.types.is_timestamp(kind):  # Python's own times would need pandas.
            column = column.cast(pa.timestamp("s"), safe=False)
        column = column.drop_null() if column.null_count else column
        return [str(cell).strip() for cell in column[:SHOWN_CELLS].to_pylist()]

    stated = [(field.metadata or {}).get(b"units") for field in schema]
    units = {at: unit.decode(errors="replace") for at, unit in enumerate(stated) if unit}
    if geometry is None or geometry not in names:
        return Heading(where, names, numeric, cells, units)
    heights = has_heights(_stored(first(geometry)))
    return Heading(where, names, numeric, cells, units, names.index(geometry), heights, crs)


def _is_number(kind: Any) -> bool:
    return any(
        test(kind) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
    )


def _stored(column: Any) -> Any:
    return getattr(column, "storage", column)


def check_types(schema: Any, choice: Choice, where: str) -> None:
    """Refuse a column that must hold numbers and does not."""
    for at in choice.numbers:
        if not _is_number(schema.types[at]) and not pa.types.is_null(schema.types[at]):
            raise InputError(
                f"{where}: column {choice.names[at]!r} holds {schema.types[at]}, not numbers. "
                "Convert it, or choose another with columns=."
            )


def arrow_rows(batch: Any, choice: Choice, where: str, records: Any = 0) -> Rows:
    """Make rows of a batch that has the chosen columns; see `Choice.rows` for `records`."""
    columns = {at: numbers(batch[choice.names[at]]) for at in choice.numbers}
    for at in (*choice.texts, *choice.only_kept):
        column = _stored(batch[choice.names[at]])
        columns[at] = column if choice.geometry and at == choice.geometry[0] else column.to_pandas()
    with bad_cells(f"{where}: "):
        return choice.rows(columns, records)


def text_names(schema: Any, choice: Choice) -> list[str]:
    """Return the names of a table of sites, with x and y in place of any geometry."""
    names = list(schema.names)
    if choice.geometry:
        del names[choice.geometry[0]]
        names += choice.names[choice.x], choice.names[choice.y]
    return names


def arrow_as_text(batch: Any, choice: Choice, where: str) -> RowsAsText:
    """Make rows of a batch, and text of the columns that `text_names` lists."""
    rows = arrow_rows(batch, choice, where)
    shapes = choice.geometry[0] if choice.geometry else None
    columns = [column.to_pylist() for at, column in enumerate(batch.columns) if at != shapes]
    columns += [rows.x, rows.y] if choice.geometry else []
    return rows, [["" if cell is None else str(cell) for cell in column] for column in columns]


def numbers(column: Any) -> NDArray[Any]:
    """Return an Arrow array as floats with NaN for nulls, without a copy where none is needed."""
    if not pa.types.is_floating(column.type):
        column = column.cast(pa.float64(), safe=False)
    kind = np.dtype(f"f{column.type.byte_width}")
    if not len(column):
        return np.empty(0, kind)
    # Arrow's own conversion imports pandas, which takes longer than a small job does.
    validity, data = column.buffers()
    values = np.frombuffer(data, kind, len(column), column.offset * kind.itemsize)
    if not column.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little").view(bool)
    return np.where(valid[column.offset : column.offset + len(column)], values, np.nan)
