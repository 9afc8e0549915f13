import subprocess
import sys

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jaxtrack import InputError, Tracks
from jaxtrack.tables.convert import as_tracks

A, B = np.arange(9.0).reshape(3, 3), -np.arange(6.0).reshape(2, 3)
POINTS = np.concatenate([A, B])
FLAT = {"track_id": [5, 5, 5, 2, 2]} | dict(zip("xyz", POINTS.T, strict=True))
LISTS = {axis: [A[:, i], B[:, i]] for i, axis in enumerate("xyz")}

KINDS = {
    "list": [A, B.tolist()],
    "generator": (points for points in (A, B)),
    "padded": np.stack([A, np.vstack([B, [np.nan] * 3])]),
    "masked": np.ma.masked_equal(np.stack([A, np.vstack([B, [77] * 3])]), 77),
    "dict": FLAT,
    "dict of lists": LISTS,
    "dict of points": {"track": FLAT["track_id"], "points": POINTS},
    "records": pd.DataFrame(FLAT).to_records(index=False),
    "pandas": pd.DataFrame(FLAT).assign(note=[1, "a", None, {}, 2.0]),
    "pandas index": pd.DataFrame(FLAT).set_index("track_id"),
    "pandas category": pd.DataFrame(FLAT).astype({"track_id": "category", "x": "Float32"}),
    "pandas lists": pd.DataFrame(LISTS),
    "interleaved": pd.DataFrame(FLAT).iloc[[0, 3, 1, 4, 2]],
    "arrow": pa.concat_tables([pa.table(FLAT)[:2], pa.table(FLAT)[2:]]),
    "awkward points": ak.Array([A.tolist(), B.tolist()]),
    "awkward records": ak.zip({axis: ak.Array(v) for axis, v in LISTS.items()}),
    "awkward flat": ak.Array(FLAT),
    "tracks": Tracks(POINTS.astype("f4"), [0, 3, 5]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input(kind):
    tracks = as_tracks(KINDS[kind])
    np.testing.assert_array_equal(tracks.points, POINTS, strict=True)
    assert tracks.offsets.tolist() == [0, 3, 5]


@pytest.mark.parametrize(
    ("data", "hits"), [(A, [3]), (A.tolist(), [3]), ([], []), ([[], B], [0, 2])]
)
def test_one_track_or_none(data, hits):
    assert as_tracks(data).n_hits.tolist() == hits


def test_only_trailing_padding_is_no_hit():
    assert as_tracks(np.array([[A[0], [np.nan] * 3, A[1], [np.nan] * 3]])).n_hits.tolist() == [3]


def test_several_keys_come_back_unchanged():
    keys = {"Run": ["01", "01", "1", "1", "01"], "Event": np.uint64([2**64 - 1] * 4 + [2**64 - 2])}
    tracks = as_tracks(FLAT | keys | {"track_id": [0] * 5})
    assert {name: values.tolist() for name, values in tracks.keys.items()} == {
        "track_id": [0, 0, 0],
        "Run": ["01", "1", "01"],
        "Event": [2**64 - 1, 2**64 - 1, 2**64 - 2],
    }


def test_units_errors_truth_and_a_single_view():
    table = {
        "n": [1, 1, 2],
        "U (mm)": [10, 20, 30],
        "z_m": [1, 2, 3],
        "sigma_y [um]": [100, 200, 300],
        "p_true [GeV/c]": [2, 1.9, 3],
        "Stopping": ["no", "yes", "no"],
    }
    tracks = as_tracks(table, columns={"y": "u", "track_id": "n"})
    assert tracks.axes == "yz"
    assert tracks.points.tolist() == [[0, 1, 100], [0, 2, 200], [0, 3, 300]]
    assert tracks.sigma.tolist() == [[0, 0.01, 0], [0, 0.02, 0], [0, 0.03, 0]]
    assert tracks.p_true.tolist() == [2000, 3000]
    assert tracks.stops.tolist() == [True, False]


def test_an_unset_point_stays_unset_in_other_units():
    points = np.array([[1, 2, 3], [-999, -999, -999], [2, 3, 4], [3, 4, 5.0]])
    for data in (points, dict(zip("xyz", points.T, strict=True))):
        assert np.isnan(as_tracks(data, units="mm").points[:, 0]).tolist() == [0, 1, 0, 0]
    assert points[1, 0] == -999


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.zeros((3, 5)), {}, r"shape \(3, 5\)"),
        ("hits.csv", {}, "jaxtrack.read"),
        (None, {}, "NoneType"),
        (A * 1j, {}, "real numbers"),
        (Tracks(A, np.array([0, 4])), {}, "offsets"),
        (Tracks(A, np.array([0, 3]), p_true=np.ones(3)), {}, "p_true"),
        (FLAT | {"x": [1, 2]}, {}, "equal lengths"),
        (FLAT | {"x": list("abcde")}, {}, "must hold numbers"),
        (FLAT | {"track_id": [1, 1, np.nan, 2, 2]}, {}, "no 'track_id'"),
        (FLAT | {"track_id": np.full(5, 2**24, "f4")}, {}, "too large"),
        (FLAT | {"hit_x": FLAT["x"]}, {}, "could each be x"),
        (FLAT | {"sigma_x": FLAT["x"]}, {}, "none for y"),
        (FLAT | {"stops": ["maybe"] * 5}, {}, "true or false"),
        (LISTS | {"x": [A[:2, 0], A[:, 0]]}, {}, "lengths of their lists"),
        (FLAT, {"columns": {"trak_id": "x"}}, "did you mean 'track_id'"),
        (FLAT, {"columns": {"track_id": "trak"}}, "did you mean 'track_id'"),
        (FLAT, {"units": "furlong"}, "Unknown unit"),
        ({"x_mm": [1], "z_mm": [1]}, {"units": "m"}, "is in mm"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(InputError, match=message):
        as_tracks(data, **options)


def test_arrays_need_no_table_library():
    code = (
        "import sys, numpy as np; from jaxtrack.tables.convert import as_tracks;"
        "as_tracks([np.ones((2, 3))]); print({'pandas', 'awkward', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_coordinate_that_was_not_measured_is_zero():
    points = np.arange(1.0, 10).reshape(3, 3)
    tracks = as_tracks(Tracks(points, np.array([0, 3]), axes="xz"))
    np.testing.assert_array_equal(tracks.points, points * [1, 0, 1])
