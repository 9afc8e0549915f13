"""Files whose rows, or whose first id, do not give a track in its order of travel."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest

from jaxtrack.io import plan_parts, read
from jaxtrack.tables.convert import as_tracks

STEP = np.array([2, 3, 0, 1, 4] * 4)  # the second module comes first
SEGMENTS = pd.DataFrame(
    {"event_id": np.arange(20) // 10, "traj_id": np.arange(20) // 5, "segment_id": np.arange(20)}
).assign(t0=1.2e6 + 1e-5 * STEP, x=0.5, y=0.5, z=10.0 - STEP, energy=STEP + 1.0)


@pytest.mark.parametrize("mark", ["segment_id", "T0 Start"])
def test_segments_are_in_order_of_time(tmp_path, mark):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["segments"] = SEGMENTS.rename(columns={"segment_id": mark}).to_records(index=False)
    parts = [part.read() for part in plan_parts(tmp_path / "a.h5", max_hits=10)]
    assert len(parts) == 2
    for tracks in parts:
        assert tracks.points[:, 2].tolist() == [10, 9, 8, 7, 6] * 2
        assert tracks.hit_columns["energy"].tolist() == [1, 2, 3, 4, 5] * 2


def test_other_times_count_only_if_they_are_named():
    def z(table, columns=None):
        return as_tracks(table, columns=columns)[0][:, 2].tolist()

    rows, other = [8, 7, 10, 9, 6], SEGMENTS.drop(columns="segment_id")
    assert z(other) == z(SEGMENTS, "time=none") == z(SEGMENTS.assign(t0=0.0)) == rows
    assert z(other, "time=t0") == [10, 9, 8, 7, 6]
    assert z(SEGMENTS.assign(t0=SEGMENTS["t0"].where(STEP != 3))) == rows


def test_lists_are_sorted_each_by_itself():
    lists = {"x": [[1, 1], [2, 2], []], "z": [[1, 0], [2, 3], []], "t [ns]": [[9, 8], [1, 2], []]}
    tracks = as_tracks(lists, columns="time=t")
    assert [track[:, 2].tolist() for track in tracks] == [[0, 1], [2, 3], []]


@pytest.mark.parametrize(
    ("real", "n_hits"),
    [([4, 4, 9, 9, 9, 4], [2, 3, 1]), ([0, 1, 0, 1, 1, 0], [5, 1]), ([0] * 6, [5, 1])],
    ids=["tracks", "flags", "unset"],
)
def test_a_bundle_of_wire_cell_is_divided_into_its_tracks(tmp_path, real, n_hits):
    ids = {"eventNo": 5, "cluster_id": [1] * 5 + [2], "real_cluster_id": real}
    (tmp_path / "a.json").write_text(json.dumps(ids | {key: [*range(6)] for key in "xyz"}))
    tracks = read(tmp_path / "a.json")
    assert tracks.n_hits.tolist() == n_hits
    assert list(tracks.keys) == list(ids)
