import pytest
from click.testing import CliRunner

from dsplines.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run a command line in an empty folder, check its exit status and return its messages."""
    monkeypatch.chdir(tmp_path)

    def run(line, *paths, status=0):
        result = CliRunner().invoke(main, [*line.split(), *map(str, paths)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.stderr

    return run
