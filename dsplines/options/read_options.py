"""The options that say how points are read."""

import codecs
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from dsplines.errors import InputError

_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "pipe": "|",
}
_DECIMAL_NAMES = {"comma": ",", "point": ".", "dot": "."}


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """The reading keywords of `fit`. Lists may be given as comma-separated text.

    >>> ReadOptions(columns="lon,lat,3", classes=2).columns
    ('lon', 'lat', '3')
    """

    #: x, y and one or more values, each by name or by position counted from 0.
    columns: Any = None
    #: A column, or an array with one weight for each point.
    weights: Any = None
    #: The LAS classes to keep.
    classes: Any = None
    #: The CRS of inputs that state none.
    crs: Any = None
    #: The CRS to which x and y are reprojected.
    to_crs: Any = None
    #: Numbers or words that stand for a missing value.
    nodata: Any = None
    #: The column that sorts the rows of a long table into layers, or several, as "date,time".
    time: Any = None
    #: The `strptime` format of times that are not ISO 8601.
    time_format: str | None = None
    #: What separates the cells of a text file; a space stands for any run of blanks.
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    #: How many lines at the top of a text file to pass over.
    skip_rows: int = 0
    #: Whether to keep the LAS points that are withheld or classed as noise.
    keep_noise: bool = False
    #: The names of columns, or a mapping from names to columns or to arrays at the sites.
    covariates: Any = None
    #: A table of sites, or its path, to join to the readings by the column that they share.
    stations: Any = None
    #: A pandas frequency, such as "1h", to which times are rounded.
    time_step: Any = None

    def __post_init__(self) -> None:
        checked = {
            "columns": _columns(self.columns),
            "covariates": _covariates(self.covariates),
            "time": ",".join(map(str, self.time))
            if isinstance(self.time, list | tuple)
            else self.time,
            "time_step": _time_step(self.time_step),
            "classes": _classes(self.classes),
            "nodata": _nodata(self.nodata),
            "delimiter": _delimiter(self.delimiter),
            "decimal": _decimal(self.decimal),
            "encoding": _encoding(self.encoding),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.skip_rows, Integral) or self.skip_rows < 0:
            raise InputError(f"skip_rows must be a number of lines, not {self.skip_rows!r}.")
        if self.time is not None and not is_column(self.time):
            raise InputError("time must be the name or position of a column.")
        if self.time_format is not None and not re.search(
            "%|^(day first|month first|excel|unix|number)$", str(self.time_format)
        ):
            raise InputError(
                "time_format must be a form such as '%d/%m/%Y', or one of 'day first', "
                f"'month first', 'excel', 'unix' and 'number'; got {self.time_format!r}."
            )

    @property
    def weight_column(self) -> Any:
        """The weights, if they are a column's name or position."""
        return self.weights if is_column(self.weights) else None

    @property
    def weight_array(self) -> Any:
        """The weights, if they are an array."""
        return None if is_column(self.weights) else self.weights

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of the covariates, in the order of the batches' columns."""
        return tuple(self.covariates or ())

    @property
    def covariate_columns(self) -> dict[str, Any]:
        """The covariates that are columns."""
        return {name: item for name, item in (self.covariates or {}).items() if is_column(item)}

    @property
    def covariate_arrays(self) -> dict[str, Any]:
        """The covariates that are arrays."""
        return {name: item for name, item in (self.covariates or {}).items() if not is_column(item)}

    @property
    def nodata_numbers(self) -> tuple[float, ...]:
        """The numbers that stand for a missing value."""
        return tuple(item for item in self.nodata or () if isinstance(item, float))

    @property
    def nodata_words(self) -> tuple[str, ...]:
        """The words that stand for a missing value in text."""
        return tuple(item for item in self.nodata or () if isinstance(item, str))


def is_column(value: Any) -> bool:
    """Whether a value can be the name or position of a column."""
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    return list(value) if isinstance(value, Iterable) else [value]


def _columns(value: Any) -> tuple[str | int, ...] | None:
    if value is None:
        return None
    items = _items(value)
    if not items or not all(is_column(item) and item != "" for item in items):
        raise InputError(
            f"columns must list x, y and the values, or one value alone, by name or position, "
            f"such as x,y,z or 0,1,3; got {value!r}."
        )
    return tuple(item if isinstance(item, str) else int(item) for item in items)


def _covariates(value: Any) -> dict[str, Any] | None:
    if value is None:
        return None
    if isinstance(value, Mapping):
        return {str(name): item for name, item in value.items()} or None
    items = _items(value)
    if not all(is_column(item) and item != "" for item in items):
        raise InputError(
            "covariates must list columns, such as ['elevation'], or be a dict from names to "
            "columns or arrays."
        )
    return {str(item): item for item in items} or None


def _time_step(value: Any) -> Any:
    if value is None:
        return None
    import pandas as pd

    try:
        if re.fullmatch(r"[\d.]+", str(value)) and float(value) > 0:
            return float(value)
        offset = pd.tseries.frequencies.to_offset(value)
        fixed = isinstance(offset, pd.offsets.Tick | pd.offsets.Day)
        if offset.n > 0 if fixed else offset.n == 1 and offset.rule_code[0] in "WMQY":
            return offset.freqstr
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"time_step must be a frequency such as '10min', '1h', '1D' or 'MS', not {value!r}."
    )


def _classes(value: Any) -> tuple[int, ...] | None:
    if value is None:
        return None
    items = [part for item in _items(value) for part in _items(str(item))]
    if not items or not all(item.isdecimal() and int(item) < 256 for item in items):
        raise InputError(
            f"classes must be LAS class numbers from 0 to 255, such as 2 for ground; got {value!r}."
        )
    return tuple(sorted({int(item) for item in items}))


def _nodata(value: Any) -> tuple[float | str, ...] | None:
    if value is None:
        return None
    markers: list[float | str] = []
    for item in _items(value):
        try:
            markers.append(float(item))
        except (TypeError, ValueError):
            if not isinstance(item, str):
                raise InputError(f"nodata must be numbers or words, not {item!r}.") from None
            markers.append(item)
    return tuple(markers)


def _delimiter(value: Any) -> str | None:
    if value is None:
        return None
    mark = _DELIMITER_NAMES.get(str(value).lower(), str(value))
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0.+-':
        raise InputError(
            f"delimiter must be comma, semicolon, tab, space or one punctuation mark, "
            f"not {value!r}."
        )
    return mark


def _decimal(value: Any) -> str | None:
    if value is None:
        return None
    mark = _DECIMAL_NAMES.get(str(value).lower(), str(value))
    if mark not in (".", ","):
        raise InputError(f"decimal must be '.' or ',', not {value!r}.")
    return mark


def _encoding(value: Any) -> str | None:
    if value is None:
        return None
    try:
        "x".encode(value)  # Unlike a look-up, this also refuses codecs that are not for text.
        return codecs.lookup(value).name
    except (LookupError, TypeError):
        raise InputError(
            f"Unknown encoding {value!r}: try utf-8, utf-16, cp1252 or another code page."
        ) from None
