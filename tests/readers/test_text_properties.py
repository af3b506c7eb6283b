"""Seeded property tests of the text reader's own parsing."""

import contextlib
import gzip
from datetime import datetime
from random import Random
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsplines import InputError
from dsplines.readers.columns.angles import Notation
from dsplines.readers.columns.choice import Choice
from dsplines.readers.text import reader, stream
from dsplines.readers.text.dialect import Dialect
from dsplines.readers.text.parse_arrow import parse_bulk
from dsplines.readers.text.parse_lines import parse_lines
from dsplines.readers.times.clock import as_times
from tests.readers.reading import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)
NUMBERS = st.floats(-1e9, 1e9) | st.integers(-999, 999).map(float)
TOKENS = [
    *("1", "23", "4.5", "-6,7", "1e3", "+8", ".5", "1,234", "0x1", "1D2", "inf", "NA", "nan", "a"),
    *("", " ", '"', '""', '"9"', '"1,5"', "#", "#N/A", ">", "-", "\t", "\n", "é", "\0", ";", ","),
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "points.txt"


@st.composite
def tables(draw):
    """Draw points, and the bytes of a file that holds them."""
    points = draw(st.lists(st.lists(NUMBERS, min_size=3, max_size=3), min_size=1, max_size=12))
    points[0][0] = 0.5  # This shows the decimal mark.
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", " \t", "|"]))
    decimal = "." if "," in delimiter else draw(st.sampled_from(".,"))
    quote = draw(st.sampled_from(["", '"']))
    order = draw(st.none() | st.permutations(range(3)))
    lines = draw(st.lists(st.sampled_from(["Survey of 2024", "# 1 2 3 4", ""]), max_size=2))
    if order is None:
        lines = [line for line in lines if not line.startswith("S")]
    else:
        lines.append(
            delimiter.join(quote + ["Easting", "NORTHING", "z"][at] + quote for at in order)
        )
    for point in points:
        cells = [repr(point[at]).replace(".", decimal) for at in order or range(3)]
        lines.append(delimiter.join(quote + cell + quote for cell in cells))
        lines += draw(st.lists(st.sampled_from(["", " ", "> segment", "# é"]), max_size=1))
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = end.join(lines) + draw(st.sampled_from(["", end]))
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"])))
    return points, gzip.compress(content) if draw(st.integers(0, 5)) == 5 else content


@seeded
@given(tables(), st.integers(1, 8), st.integers(1, 200))
def test_any_dialect_and_any_split_give_each_row_exactly_once(path, table, rows, block):
    points, content = table
    path.write_bytes(content)
    with patch.object(reader, "BATCH_ROWS", rows), patch.object(stream, "BLOCK_BYTES", block):
        assert read(path, nodata="none").points == points


@seeded
@given(st.integers(3, 30), st.sampled_from(["\n", "\r\n", "\r"]), st.integers(1, 9), st.data())
def test_a_fault_is_named_by_its_line_however_the_file_is_split(path, count, end, size, data):
    lines = ["x,y,z"] + [data.draw(st.sampled_from(["1,2,3", "", "# c"])) for _ in range(count)]
    line = data.draw(st.integers(1, count))
    lines[line] = "1,2,bad"
    path.write_bytes(end.join([*lines, "4,5,6", "7,8,9"]).encode())
    with (
        patch.object(reader, "BATCH_ROWS", size),
        patch.object(stream, "BLOCK_BYTES", 3 * size),
        pytest.raises(InputError, match=f"line {line + 1}:"),
    ):
        read(path)


def test_what_arrow_accepts_it_reads_as_the_line_parser_does():
    random = Random(0)
    names = ("x", "y", "z", "note")
    accepted = 0
    for _ in range(3000):
        delimiter, decimal = random.choice(",; \t"), random.choice(".,")
        rows = [["1", "23", "-4", "a"] for _ in range(random.randint(1, 3))]
        for _ in range(damage := random.randint(0, 2)):
            cell = "".join(random.choices(TOKENS, k=random.randint(1, 2)))
            random.choice(rows)[random.randrange(4)] = cell
        block = "\n".join(map(delimiter.join, rows)).encode()
        dialect = Dialect(delimiter, decimal, False, Choice(names, 0, 1, (2,)), names, 3, 4, ())
        bulk = parse_bulk(block, dialect)
        assert bulk is not None or damage, "a clean block must take the fast way"
        if bulk is not None:
            accepted += bool(damage)
            lines = parse_lines(block, dialect)
            assert +bulk.dropped == +lines.dropped
            fast, slow = (np.array([r.x, r.y, *r.values]) for r in (bulk.rows, lines.rows))
            np.testing.assert_array_equal(np.where(np.isfinite(fast), fast, np.nan), slow)
    assert accepted > 400


def test_damage_to_one_line_never_changes_the_others(path):
    random = Random(0)
    accepted = 0
    for _ in range(300):
        delimiter, digits, header = (
            random.choice(",;\t "),
            random.randint(0, 4),
            random.randint(0, 1),
        )
        points = [[round(random.uniform(-98, 998), digits) for _ in range(3)] for _ in range(5)]
        lines = [delimiter.join("xyz")] * header
        lines += [delimiter.join(f"{value:.{digits}f}" for value in point) for point in points]
        path.write_text("\n".join(lines))
        assert read(path, decimal=".").points == points
        row, at = random.randrange(5), random.randrange(6)
        line = lines[header + row]
        lines[header + row] = line[:at] + random.choice(TOKENS) + line[at + 1 :]
        path.write_bytes("\n".join(lines).encode())
        with contextlib.suppress(InputError):
            found = read(path).points
            assert all(point in found for point in points[:row] + points[row + 1 :])
            accepted += 1
    assert accepted > 60


@seeded
@given(
    st.integers(0, 179),
    st.integers(0, 59),
    st.integers(0, 5999),
    st.sampled_from("NSEW"),
    st.sampled_from(
        ["{d}°{m}'{s}\"{h}", "{h}{d} {m} {s}", "{d}:{m:02}:{s} {h}", "{d:03}{m:02}{s:05.2f}{h}"]
    ),
)
def test_any_angle_reads_as_it_was_written(degrees, minutes, hundredths, letter, form):
    cell = form.format(d=degrees, m=minutes, s=hundredths / 100, h=letter)
    expected = (degrees + minutes / 60 + hundredths / 360_000) * (-1 if letter in "SW" else 1)
    assert Notation(written=True).convert({0: [cell]}, 0, "x")[0] == pytest.approx(expected)


@seeded
@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%d/%m/%Y", "%d.%m.%y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%a %d %b %Y"]),
    st.sampled_from([" %H:%M:%S", " %I:%M:%S %p", "T%H%M%SZ"]),
)
def test_any_time_reads_as_it_was_written(time, date, clock):
    assert as_times([time.strftime(date + clock)], "day first")[0] == np.datetime64(time, "s")


@seeded
@given(tables(), st.data())
def test_a_damaged_file_gives_finite_points_or_a_message_of_our_own(path, table, data):
    path.write_bytes(table[1])
    assert read(path, nodata="none").points == table[0]
    content = bytearray(table[1])
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        damage = data.draw(st.sampled_from(TOKENS).map(str.encode) | st.binary(max_size=3))
        content[at : at + data.draw(st.integers(0, 4))] = damage
    path.write_bytes(content)
    try:
        assert np.isfinite(read(path).points).all()
    except InputError as error:
        assert "points.txt" in str(error)
        assert not isinstance(error.__cause__, LookupError | TypeError | ValueError)
