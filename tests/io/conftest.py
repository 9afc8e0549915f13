import numpy as np
import pytest

from jaxtrack import Tracks
from jaxtrack.tracks.container import offsets_of


@pytest.fixture(scope="session")
def tracks():
    """Six random walks, on a grid that float32 and short decimals both hold exactly."""
    rng = np.random.default_rng(1)
    pieces = []
    for size in (40, 55, 3, 70, 48, 61):
        slopes = rng.normal(0, 0.01, (size, 3)).cumsum(axis=0) * [1, 1, 0] + [0.1, -0.2, 1]
        pieces.append(slopes.cumsum(axis=0) + rng.normal(0, 0.1, (size, 3)) + [3, -20, 5])
    points = np.round(np.concatenate(pieces) * 64) / 64
    return Tracks(points, offsets_of([len(piece) for piece in pieces]))


@pytest.fixture(scope="session")
def flat(tracks):
    ids = np.repeat(np.arange(len(tracks)), tracks.n_hits)
    return {"track_id": ids} | dict(zip("xyz", tracks.points.T.copy(), strict=True))


@pytest.fixture(scope="session")
def same():
    def check(found, expected, keys=True):
        np.testing.assert_array_equal(found.offsets, expected.offsets)
        np.testing.assert_array_equal(found.points, expected.points)
        assert found.axes == expected.axes
        if keys:
            assert list(found.keys) == list(expected.keys)
            for name, values in expected.keys.items():
                np.testing.assert_array_equal(found.keys[name], values, strict=True)

    return check


@pytest.fixture
def small_chunks(monkeypatch):
    """Make small files cross many edges of chunks."""
    monkeypatch.setattr("jaxtrack.io.lines.BLOCK_BYTES", 700)
    for module in ("parquet", "arrays", "root", "megalib"):
        monkeypatch.setattr(f"jaxtrack.io.{module}.CHUNK_HITS", 30)
