from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real surveys that may lie beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real surveys are not here")
    return folder
