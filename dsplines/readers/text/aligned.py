"""Tables of fixed width whose cells hold blanks, so that only their places tell them apart."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from typing import IO

from dsplines.readers.columns.names import is_unit
from dsplines.readers.text.grammar import Spans, comment_mark, is_figure, is_missing, is_rule
from dsplines.readers.text.stream import decode

#: The lines that show where the columns lie, titles and all.
_MOST_LINES = 200
_FEWEST_ROWS = 3
_LONGEST_LINE = 1 << 20
_WORD = re.compile(r"\S+")


@dataclass(frozen=True)
class Alignment:
    """Where a table's columns lie. It rewrites the table with tabs between its cells."""

    spans: Spans
    #: Which columns hold text, and so may grow to the right.
    worded: tuple[bool, ...]
    names: tuple[str, ...]
    #: The line of the header, counted from 0.
    header: int
    encoding: str | None

    def __call__(self, file: IO[bytes]) -> Iterator[bytes]:
        """Yield a line for each line, so that messages count them as the user does."""
        header = None
        # Latin-1 hands on the bytes as they are, for `decode` to judge.
        with io.TextIOWrapper(file, self.encoding or "latin-1", "replace") as lines:
            for number, line in enumerate(iter(lambda: lines.readline(_LONGEST_LINE), "")):
                text = (line if self.encoding else decode(line.encode("latin-1"))).rstrip()
                header = text if number == self.header else header
                if text == header:
                    text = "\t".join(self.names)
                elif number < self.header or is_rule(text):
                    text = ""
                elif not comment_mark(text):
                    text = "\t".join(self._cells(text) or re.split(r"\s\s+", text.strip()))
                yield f"{text}\n".encode()

    def _cells(self, text: str) -> list[str] | None:
        """Put each word into the column that it lies under; None if one has no place."""
        cells, at, end = [""] * len(self.spans), 0, -1
        for word in _WORD.finditer(text):
            under = [
                n for n, (a, b) in enumerate(self.spans) if word.start() < b and a < word.end()
            ]
            runs_on = self.worded[at] and word.start() == end + 1
            if len(under) > 1 or not (under or runs_on):
                return None
            at, end = under[0] if under else at, word.end()
            if cells[at] and not self.worded[at]:
                return None
            cells[at] = f"{cells[at]} {word[0]}".lstrip()
        return cells


def find_alignment(head: bytes, skip: int, encoding: str | None) -> Alignment | None:
    """Return the columns of a table under a header, if splitting at blanks would shift them."""
    raw = head.split(b"\n", skip + _MOST_LINES)[skip:-1]
    text = b"\n".join(raw)
    has_words = text[len(text) // 2 :].translate(None, b"0123456789 \r\n.,+-eE")
    if not (b"---" in text or b"===" in text or (has_words and b"  " in text)):
        return None
    texts = {at: one for at, line in enumerate(raw, skip) if (one := decode(line).rstrip())}
    numbers = [at for at in texts if not is_rule(texts[at])]
    is_row = [_is_row(texts[at]) for at in numbers]
    starts = (
        at for at in range(1, len(numbers)) if sum(is_row[at:][:_FEWEST_ROWS]) == _FEWEST_ROWS
    )
    if (start := next((at for at in starts if not is_row[at - 1]), None)) is None:
        return None
    body = [texts[at] for at in numbers[start:] if not comment_mark(texts[at])]
    rows = list(takewhile(_is_row, body))
    above = texts[numbers[start - 1]].split()
    top = numbers[start - 1 - (start > 1 and 2 * sum(map(is_unit, above)) > len(above))]
    header = re.sub(r"^ *[#%!/]+", lambda mark: " " * len(mark[0]), texts[top])
    rules = [texts[at] for at in range(top, numbers[start]) if is_rule(texts.get(at, ""))]
    for spans, names in _guesses(rows, header, rules):
        columns = [[cell for row in rows if (cell := row[a:b].strip())] for a, b in spans]
        if len(names) == len(spans) > 1 and all(names) and all(map(_is_one_column, columns)):
            worded = tuple(not all(is_figure(c) or is_missing(c) for c in one) for one in columns)
            # Under a rule, a name with blanks may well come further down.
            ruled = rules and (any(worded[:-1]) or " " in "".join(names))
            if ruled or any(" " in cell for column in columns[:-1] for cell in column):
                return Alignment(spans, worded, tuple(names), top, encoding)
            break
    return None


def _is_row(text: str) -> bool:
    plain = not comment_mark(text) and re.search(r'[\t;|"]|\d, ', text) is None
    return plain and sum(map(is_figure, text.split())) >= 2


def _guesses(rows: list[str], header: str, rules: list[str]) -> Iterator[tuple[Spans, list[str]]]:
    """Yield columns and their names: by the rule, by the header, and by the rows alone."""
    for rule in rules:
        if len(spans := _runs([*rows, header, rule])) == len(rule.split()):
            yield spans, [header[a:b].strip() for a, b in spans]
    if all(len(row.split()) == len(header.split()) for row in rows):
        yield _runs(rows), header.split()
        return
    joined: list[tuple[int, int]] = []
    for a, b in _runs([*rows, header]):
        # A word of a long name has no cells below it, and one of a long cell no name above it.
        last = joined[-1] if joined else (0, 0)
        is_bare = not (_is_filled(rows, (a, b)) and _is_filled(rows, last))
        if joined and (not header[a:b].strip() or (is_bare and _runs_on([header], last, (a, b)))):
            a = joined.pop()[0]
        joined.append((a, b))
    yield tuple(joined), [header[a:b].strip() for a, b in joined]
    joined = []
    for a, b in _runs(rows):
        is_text = joined and not any(
            is_figure(row[slice(*span)].strip()) for row in rows for span in (joined[-1], (a, b))
        )
        if is_text and _runs_on(rows, joined[-1], (a, b)):
            a = joined.pop()[0]
        joined.append((a, b))
    yield tuple(joined), re.split(r"\s\s+", header.strip())
    yield tuple(joined), header.split()


def _runs(lines: list[str]) -> Spans:
    """Return the stretches in which any of these lines has ink."""
    ink = "".join(" x"[set(marks) != {" "}] for marks in zip_longest(*lines, fillvalue=" "))
    return tuple(word.span() for word in _WORD.finditer(ink))


def _is_filled(lines: list[str], span: tuple[int, int]) -> bool:
    return any(line[slice(*span)].strip() for line in lines)


def _runs_on(lines: list[str], left: tuple[int, int], right: tuple[int, int]) -> bool:
    """Whether no line has more than one blank between these stretches."""
    return not any("  " in line[left[0] : right[1]].strip() for line in lines)


def _is_one_column(cells: list[str]) -> bool:
    """Whether no two columns have run together in these cells."""
    words = [cell.split() for cell in cells if " " in cell]
    # A name may end in a whole number, but other numbers are those of a neighbour.
    figures = sum(
        is_figure(first) or any(is_figure(word) and not word.isdecimal() for word in rest)
        for first, *rest in words
    )
    return 2 * figures <= len(cells) and not any("  " in cell for cell in cells)
