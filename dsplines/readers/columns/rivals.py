"""Notices the columns that could as well be the values as the one that was chosen."""

import re
from collections.abc import Iterable

from dsplines.readers.columns import vocabulary
from dsplines.readers.columns.names import is_time_name, listed, plain_name, words_of
from dsplines.readers.contents import Heading

is_non_detect = re.compile(vocabulary.NON_DETECT).fullmatch
#: A number with a leading zero is a code.
_AMOUNT = re.compile(r"[-+]?(?!0\d)(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?").fullmatch
_NO_READINGS = (vocabulary.LABELS | vocabulary.OTHER_AXES).union(*vocabulary.TIME_PARTS.values())


def doubts_of_value(heading: Heading, chosen: int, others: Iterable[int]) -> list[str]:
    """Warn if the values were chosen from among several readings."""
    name = heading.names[chosen]
    plain = plain_name(name)
    if plain in vocabulary.VALUE_NAMES - vocabulary.HEIGHTS - {"z"}:
        return []
    rivals = [at for at in others if at != chosen and _is_reading(heading, at, plain == "z")]
    if not rivals:
        return []
    first = heading.names[rivals[0]]
    worded = [at for at in rivals if not heading.numeric[at]]
    note = ""
    if worded:
        shown = next(filter(is_non_detect, heading.cells(worded[0])), None)
        note = f" {heading.names[worded[0]]!r} is text" + (
            f", such as {shown!r}." if shown else "."
        )
    return [
        f"{heading.where}: the values are {name!r}, but could be "
        f"{listed([heading.names[at] for at in rivals])}.{note} Choose as in columns={first!r}; "
        f"columns={name!r} confirms them."
    ]


def not_a_number(cell: str, name: str) -> str:
    """Say what to do about a word in a column of numbers."""
    advice = "If it marks a missing value, give it as nodata=; else check columns=."
    if is_non_detect(cell):
        advice = (
            "If it is beyond a limit of detection, put a number in its place, such as half a lower "
            f"limit. nodata={cell[:40]!r} leaves such readings out, which biases the map."
        )
    return f"{cell[:40]!r} in {name!r} is not a number. {advice}"


def holds_amounts(heading: Heading, at: int) -> bool:
    """Whether a column of text starts with numbers and non-detects, for the most part."""
    cells = heading.cells(at)
    amounts = [cell for cell in cells if _AMOUNT(cell) or is_non_detect(cell)]
    if 2 * len(amounts) <= len(cells):
        return False
    if _is_named_reading(heading.names[at]):
        return True
    if all(map(str.isdecimal, cells)):
        # Whole numbers that count upwards, or have one length, are likely to be codes.
        return len(set(map(len, cells))) > 1 and cells != sorted(cells, key=int)
    return not all(map(str.isalpha, amounts))  # ND is North Dakota too.


def _is_named_reading(name: str) -> bool:
    return not vocabulary.READINGS.isdisjoint(words_of(name))


def _is_reading(heading: Heading, at: int, beside_z: bool) -> bool:
    name = heading.names[at]
    plain = plain_name(name)
    if plain in _NO_READINGS or is_time_name(name) or name.startswith("__"):
        return False
    known = _is_named_reading(name) or plain in vocabulary.VALUE_NAMES
    # A unit, as in "Force (N)", says nothing of a column's part in the table.
    words = set(words_of(re.sub(r"[(\[].*", "", name)))
    if not known and (plain in vocabulary.ANCILLARY or words & vocabulary.ANCILLARY):
        return False
    if heading.numeric[at]:
        # The name z is itself a choice, which only a name that is known puts in doubt.
        return known or not beside_z
    if not heading.cells(at):  # Dask's cells cannot be seen.
        return _is_named_reading(name)
    return (known or not beside_z) and holds_amounts(heading, at)
