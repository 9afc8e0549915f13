"""Further columns stay with their hits, whatever is done to the tracks."""

from dataclasses import replace

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.ordering.clouds import order
from jaxtrack.tracks.cleaning import clean
from jaxtrack.tracks.container import joined_hits


def shuffled(tracks):
    owner = np.repeat(np.arange(len(tracks)), tracks.n_hits)
    rows = np.lexsort((np.random.default_rng(1).random(len(owner)), owner))
    return tracks.with_rows(rows, tracks.offsets)


CHANGES = {
    "take": lambda tracks: tracks.take([2, 0, 0]),
    "reversed": lambda tracks: tracks.reversed(),
    "drop_one": lambda tracks: tracks.keep_hits(np.arange(180) != 70),
    "drop_many": lambda tracks: tracks.keep_hits(np.arange(180) % 3 > 0),
    "pieces": lambda tracks: joined_hits(tracks.pieces(60)[::-1]),
    "clean": clean,
    "order": lambda tracks: order(shuffled(clean(tracks)), sigma=0.01, planes=False),
    "order_by_plane": lambda tracks: order(shuffled(clean(tracks)), sigma=0.01, planes=True),
}


@pytest.mark.parametrize("change", CHANGES)
def test_they_follow_their_hits(change):
    points = np.outer(np.arange(180), [0.1, 0.2, 0.3])
    points += np.random.default_rng(0).normal(0, 0.01, points.shape)
    points[5], points[100] = np.nan, points[99]
    tracks = jt.Tracks(points, np.array([0, 50, 120, 180]))
    changed = CHANGES[change](replace(tracks, hit_columns={"row": np.arange(180), "xyz": points}))
    assert not np.array_equal(changed.hit_columns["row"], np.arange(180))
    np.testing.assert_array_equal(points[changed.hit_columns["row"]], changed.points)
    np.testing.assert_array_equal(changed.hit_columns["xyz"], changed.points)
