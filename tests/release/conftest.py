import pytest

from tests.release.interface import KEPT


@pytest.fixture
def among_kept_files(monkeypatch):
    """Commands name their inputs as they did for 0.1.0. They must write elsewhere."""
    monkeypatch.chdir(KEPT)
