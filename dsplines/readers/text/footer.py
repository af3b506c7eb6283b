"""The notes and statistics under a table."""

import re
from collections import Counter

from dsplines.readers.columns import vocabulary
from dsplines.readers.text.dialect import Dialect
from dsplines.readers.text.grammar import cells_of, is_figure, is_missing
from dsplines.readers.text.stream import decode

#: More lines than this that are no rows are a fault, and not a footer.
_MOST_LINES = 40
_MOST_STATISTICS = 12
_TAIL_BYTES = 8192


def without_footer(
    block: bytes, dialect: Dialect, *, keep_sums: bool
) -> tuple[bytes, Counter[str]]:
    """Cut the footer off a file's last block, and count its lines."""
    dropped: Counter[str] = Counter()
    end = len(block)
    for _ in range(_MOST_LINES):
        start = block.rfind(b"\n", 0, max(end - 1, 0)) + 1
        text = decode(block[start:end]).strip("\n\x1a")
        if text.count('"') % 2 or dialect.is_comment(text):
            break
        if any(cells := cells_of(text, dialect.delimiter)):
            above = decode(block[block.rfind(b"\n", 0, max(start - 1, 0)) + 1 : start])
            if (
                _is_statistic(cells, cells_of(above.strip("\n"), dialect.delimiter))
                and not keep_sums
            ):
                dropped["summary row"] += 1
            elif _is_note(cells, dialect):
                dropped["footer"] += 1
            else:
                break
        if not (end := start):
            break
    sums = dropped["summary row"]
    if sums and (sums > _MOST_STATISTICS or _states_kinds(block[:end], dialect)):
        return without_footer(block, dialect, keep_sums=True)
    dropped = +dropped
    return (block[:end] if dropped else block), dropped


def _states_kinds(rows: bytes, dialect: Dialect) -> bool:
    """Whether ordinary rows say "mean" or "max" too, as the kind of their reading."""
    lines = rows[-_TAIL_BYTES:].splitlines()[-_MOST_LINES:]
    labels = [_label(cells_of(decode(line), dialect.delimiter)).lower() for line in lines]
    return not lines or 4 * sum(label in vocabulary.STATISTICS for label in labels) > len(lines)


def _label(cells: list[str]) -> str:
    words = (cell for cell in cells if not is_missing(cell) and not is_figure(cell))
    return re.sub(r"[\W_]", "", next(words, ""))


def _is_statistic(cells: list[str], above: list[str]) -> bool:
    label, other = _label(cells), _label(above)
    # Among codes such as KOB and LHR, SUM is one more station.
    is_code = label.isupper() and other.isupper() and len(label) == len(other)
    is_code &= other.lower() not in vocabulary.STATISTICS and other.isalpha()
    if label == "SUM":  # A true sum has a longer first number than the row above it has.
        sizes = [
            len(re.split("[.,]", next(filter(is_figure, row), ""))[0]) for row in (cells, above)
        ]
        is_code = sizes[0] <= sizes[1]
    return label.lower() in vocabulary.STATISTICS and not is_code


def _is_note(cells: list[str], dialect: Dialect) -> bool:
    choice = dialect.choice
    own = [cells[at] for at in (choice.x, choice.y, *choice.values) if at < len(cells)]
    if choice.join or choice.geometry:
        if len(cells) == len(dialect.names) and (any(cells[1:]) or len(cells) == 1):
            return False
    elif dialect.delimiter == " " and len(own) > 1 and all(map(is_figure, own[:2])):
        return False
    if dialect.delimiter != " " and any(
        is_figure(cell) or (cell and is_missing(cell)) for cell in own
    ):
        return False
    words = sum(
        re.search(r"[^\W\d]{3}|[-=_*]{4}", c) is not None and not is_missing(c) for c in cells
    )
    is_count = len(cells) < dialect.least and cells[0].isdecimal()
    return (is_count or not is_figure(cells[0])) and words >= max(sum(map(is_figure, cells)), 1)
