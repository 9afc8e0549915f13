"""Files whose tracks are interleaved, read in parts from temporary copies."""

import tempfile

import numpy as np
import pandas as pd
import pytest

import jaxtrack as jt
from jaxtrack.io import interleaved, plan_parts
from jaxtrack.io.interleaved import with_own_copies


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr(interleaved, "_BATCH_ROWS", 100)
    return tmp_path / "scratch"


def by_plane(path):
    rng = np.random.default_rng(0)
    track = np.concatenate([rng.permutation(60)[:55] for _ in range(8)])
    hits = pd.DataFrame({"event": [f"e{n // 3}" for n in track], "track_id": track % 3})
    hits = hits.assign(x=rng.normal(size=440), y=track, z=np.arange(440) // 55)
    if path.suffix == ".csv":
        hits.to_csv(path, index=False)
    else:
        hits.astype({"event": "category"}).to_parquet(path, row_group_size=70)
    return dict(enumerate(plan_parts(path, max_hits=50)))


@pytest.mark.parametrize("name", ["hits.csv", "hits.parquet"])
@pytest.mark.parametrize("finished", [0, 2])
def test_copies_hold_the_tracks_of_the_whole_file(tmp_path, scratch, monkeypatch, name, finished):
    parts, whole = by_plane(tmp_path / name), jt.read(tmp_path / name)
    whole = whole.take(slice(sum(len(parts.pop(n).read()) for n in range(finished)), None))
    with with_own_copies(parts) as copies:
        monkeypatch.setattr(type(parts[2].source), "chunks", None)  # the file is read no more
        pieces = [part.read() for part in copies.values()]
    np.testing.assert_array_equal(np.concatenate([p.points for p in pieces]), whole.points)
    for key, ids in whole.keys.items():
        np.testing.assert_array_equal(np.concatenate([p.keys[key] for p in pieces]), ids)
    assert not list(scratch.iterdir())


def test_without_a_temporary_folder_the_parts_read_the_file(tmp_path, scratch):
    parts = by_plane(tmp_path / "hits.parquet")
    scratch.rmdir()
    with pytest.warns(jt.InputWarning, match="TMPDIR"), with_own_copies(parts) as same:
        assert sum(len(part.read().points) for part in same.values()) == 440
