"""Dates and times of day as people write them, respelled as ISO 8601 for pandas to read."""

import re

from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.names import words_of
from dsplines.readers.contents import BadCell

DAY_FIRST, MONTH_FIRST = "day first", "month first"
#: As in `strptime`, two-digit years from this one on are in the twentieth century.
_PIVOT_YEAR = 69
_MONTH = r"(?P<month>[^\W\d_]{3,10})\.?"
_REST = r"(?:(?:T|[ _:]|, ) *(?P<rest>.+))?"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", re.IGNORECASE)
_FORMS = [
    re.compile(form + _REST)
    for form in (
        r"(?P<year>\d{4})[-/.年](?P<month>\d\d?)(?:[-/.月](?P<day>\d\d?)日?)?",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|(?<!-)\d\d)",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}(?:[-/ ](?P<day>\d\d?))?",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/ ,]*(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH}[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?[-/ ,]+(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH}[-/ ](?P<year>\d{{4}}|\d\d)",
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
    )
]
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)?"
    r" ?(?:Z|UTC?|GMT)? ?([+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)


class AmbiguousDate(BadCell):
    """A date such as 01/02/2024, which only the whole column or an option can settle."""


def month_number(word: str) -> int | None:
    """Return the number of a month that is given by its name."""
    name = "".join(words_of(word))
    return next((n for n, start in enumerate(vocabulary.MONTHS, 1) if re.match(start, name)), None)


def clock_time(text: str) -> tuple[float, str] | None:
    """Return the seconds since midnight and the zone's offset as written, or None.

    >>> clock_time("12:30 AM"), clock_time("2400"), clock_time("25:00")
    ((1800.0, ''), (86400.0, ''), None)
    """
    if (found := _CLOCK.fullmatch(text)) is None:
        return None
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in found.group(1, 2, 3))
    if found[4]:
        hour = hour % 12 + 12 * (found[4].lower() == "p") if hour <= 12 else hour
    seconds = 3600 * hour + 60 * minute + second
    return (seconds, found[5] or "") if seconds <= 86400 and minute < 60 and second < 61 else None


def respelled(text: str, order: str | None) -> tuple[str, float] | None:
    """Return a date's midnight in ISO 8601 and the seconds since then, or None.

    >>> respelled("11-Jan-24 1:00 PM", None), respelled("1/2/2024", DAY_FIRST)
    (('2024-01-11T00:00', 46800.0), ('2024-02-01T00:00', 0.0))
    """
    text = _WEEKDAY.sub("", text)
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if found is None:
        return None
    parts = found.groupdict()
    day, month = parts.get("day") or "1", parts.get("month") or ""
    if "first" in parts:
        if order is None and parts["mark"] != ".":
            raise AmbiguousDate(
                f"in the time {text!r}, day and month may be either way round. Give "
                "time_format='%d/%m/%Y', or another form, or time_format='day first'."
            )
        day, month = parts["first"], parts["second"]
        day, month = (month, day) if order == MONTH_FIRST else (day, month)
    number = int(month) if month.isdecimal() else month_number(month)
    clock = clock_time(parts["rest"] or "0")
    if number is None or clock is None:
        return None
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= _PIVOT_YEAR else 2000
    return f"{year:04}-{number:02}-{int(day):02}T00:00{clock[1]}", clock[0]


def date_in(name: str) -> str | None:
    """Return the date within the name of a file or of a column.

    >>> date_in("rain_2024_01_11.csv"), date_in("X20240111"), date_in("tile_500_5200")
    ('2024-01-11', '2024-01-11', None)
    """
    found = re.search(
        r"(?<!\d)((?:19|20)\d\d)([-_./]?)(0[1-9]|1[0-2])\2([0-2]\d|3[01])"
        r"(?:[T_ -]?([01]\d|2[0-3])[:_-]?([0-5]\d)?(?:[:_-]?[0-5]\d)?)?(?!\d)",
        name,
    )
    if found is None:
        return None
    return "-".join(found.group(1, 3, 4)) + (f" {found[5]}:{found[6] or '00'}" if found[5] else "")
