import pytest

from tests.release.interface import KEPT, RELEASES


@pytest.fixture(params=RELEASES)
def release(request):
    """Each in turn, unless a test names its own."""
    return request.param


@pytest.fixture
def among_kept_files(release, monkeypatch):
    """Commands name their inputs as they did for the release. They must write elsewhere."""
    monkeypatch.chdir(KEPT[release])
