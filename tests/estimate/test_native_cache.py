"""A fault in Numba's files costs a compilation, and nothing else."""

import errno

import pytest
from numba.core import caching, config

from jaxtrack.estimate.native.compiling import entry_point


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def run(factor=2):
    """As in a new process: the result, and whether its code came from the disk."""
    function = entry_point(lambda x: factor * x)
    return function(21), bool(function.stats.cache_hits)


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cut_off_entry_is_replaced(folder, pattern, kept):
    assert [run(), run()] == [(42, False), (42, True)]
    (path,) = folder.rglob(pattern)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert [run(), run()] == [(42, False), (42, True)]


def test_a_full_disk_neither_stops_a_fit_nor_brings_back_older_code(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert run(factor=1) == (21, False)
    next(folder.rglob("*.nbi")).unlink()  # as after an upgrade: the older code's file is reused
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", full)
    assert [run(), run()] == [(42, False)] * 2
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_index", full)
    assert run() == (42, False)
