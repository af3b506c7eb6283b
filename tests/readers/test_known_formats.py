"""A format is one row of a table."""

import pkgutil

import pytest

from dsplines.readers.files import known_formats
from dsplines.readers.files.known_formats import FORMATS, FileFormat, Reader
from dsplines.readers.text import reader
from tests.readers.reading import read


@pytest.mark.parametrize("row", FORMATS, ids=lambda row: row.name)
def test_every_row_names_a_planner(row):
    assert callable(pkgutil.resolve_name(f"dsplines.readers.{row.reader.planner}"))


def test_one_more_row_is_found_in_folders_and_told_by_its_content(tmp_path, monkeypatch):
    drivers = []

    def plan(entry, options, driver):
        drivers.append(driver)
        return reader.plan_text(entry, options, driver)

    monkeypatch.setattr(reader, "plan_new", plan, raising=False)
    (tmp_path / "a.new").write_text("# NEW\n1,2,3\n")
    new = Reader("new", "text.reader.plan_new")
    known_formats.FORMATS.append(FileFormat("new", new, b"# NEW", "new", driver="mine"))
    try:
        assert read(tmp_path).points == [[1, 2, 3]] and drivers == ["mine"]
    finally:
        known_formats.FORMATS.pop()
