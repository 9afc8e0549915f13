"""Hits that lack x or y, stereo strips and slopes, in every format and layout."""

import json

import awkward as ak
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtrack as jt
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.io.inspection import describe
from jaxtrack.io.parts import plan_parts
from jaxtrack.io.reading import concatenate
from jaxtrack.io.writing import write_table, write_tracks
from jaxtrack.tables.convert import as_tracks

NAN = np.nan
HITS = {  # in cm: two tracks through x, y and stereo strips, and a film
    "track_id": np.repeat([3, 4], 4),
    "x": np.array([0.5, NAN, NAN, 0.75, 1.5, NAN, NAN, 1.75]),
    "y": np.array([NAN, -2.5, NAN, -2.25, NAN, 3.5, NAN, 3.25]),
    "z": np.tile([1.0, 2.0, 3.0, 4.0], 2),
    "u": np.array([NAN, NAN, 1.25, NAN, NAN, NAN, -4.5, NAN]),
    "tx": np.array([NAN, NAN, NAN, 0.125, NAN, NAN, NAN, -0.25]),
    "ty": np.array([NAN, NAN, NAN, -0.5, NAN, NAN, NAN, 0.0]),
}
MEASURED = list(HITS)[1:]
POINTS = {"x": [1.0, 2, 3], "y": [4.0, 5, 6], "z": [7.0, 8, 9], "track_id": [0, 0, 0]}


def check(tracks):
    assert tracks.axes == "xyz"
    assert tracks.n_hits.tolist() == [4, 4]
    assert_allclose(tracks.points, np.stack([HITS[axis] for axis in "xyz"], axis=1))
    assert tracks.hit_columns.keys() == {"u", "tx", "ty"}
    for name, column in tracks.hit_columns.items():
        assert_allclose(column, HITS[name])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "h5", "root"])
def test_formats_keep_them(tmp_path, suffix):
    write_tracks(path := tmp_path / f"hits.{suffix}", as_tracks(HITS))
    check(jt.read(path))
    check(concatenate([part.read() for part in plan_parts(path, max_hits=4)]))


def test_records_may_leave_out_what_a_hit_lacks(tmp_path):
    rows = pd.DataFrame(HITS).to_dict("records")
    rows = [{name: value for name, value in row.items() if value == value} for row in rows]
    (path := tmp_path / "hits.json").write_text(json.dumps(rows))
    check(jt.read(path))


def test_layouts_agree():
    lists = {name: HITS[name].reshape(2, 4) for name in MEASURED}
    numbered = {f"{name}_{i}": lists[name][:, i] for name in MEASURED for i in range(4)}
    shuffled = pd.DataFrame(HITS).iloc[[0, 4, 1, 5, 2, 6, 3, 7]]
    for table in (lists, numbered, shuffled, ak.Array(lists)):
        check(as_tracks(table))


@pytest.mark.parametrize("blank", [NAN, -999.0, 1e30])
def test_a_marker_blanks_only_its_own_coordinate(blank):
    scales = {"x": 10, "y": 10, "z": 10, "u": 10, "tx": 1000, "ty": 1}
    names = {"tx": "slope_x_mrad", "ty": "dy/dz"}
    table = {names.get(n, n): np.nan_to_num(HITS[n] * s, nan=blank) for n, s in scales.items()}
    check(as_tracks(table | {"track_id": HITS["track_id"]}, units="mm"))


def test_a_true_z_of_1000_is_no_marker_among_markers():
    z = np.arange(1, 9) * 250.0
    points = np.stack([z / 7, z / 9, z], axis=1)
    points[::2, 0] = points[1::2, 1] = -999
    expected = np.where(points == -999, NAN, points) / 1e4
    assert_allclose(as_tracks(points, units="um").points, expected)


@pytest.mark.parametrize(
    "head", ["x,y,z,tx\nmm,mm,mm,mrad", "# units: mm, mrad\nx,y,z,tx", "x_mm,y_mm,z_mm,tx [um/mm]"]
)
def test_the_unit_of_slopes(tmp_path, head):
    (path := tmp_path / "hits.csv").write_text(f"{head}\n1,2,3,40\n2,3,5,-50\n")
    assert_allclose(jt.read(path).hit_columns["tx"], [0.04, -0.05])


@pytest.mark.parametrize("along", ["z", "plane"])
def test_a_table_of_strips_alone(tmp_path, along):
    table = {"track_id": [0, 0, 1], "u": [1.0, 2, 3], along: [0, 1, 0], "sigma_u": [0.1, 0.2, 0.3]}
    write_table(path := tmp_path / "hits.csv", {n: np.array(v) for n, v in table.items()})
    tracks = jt.read(path, units="mm")
    assert tracks.axes == "xyz"
    assert np.isnan(tracks.points[:, :2]).all()
    assert_allclose(tracks.hit_columns["u"], [0.1, 0.2, 0.3])
    assert_allclose(tracks.sigma, [[0.01, 0.01, 0], [0.02, 0.02, 0], [0.03, 0.03, 0]])
    assert "  u: 0.1 to 0.3 cm" in describe(str(path), None, "mm")
    with pytest.raises(InputError, match="differ between x and y"):
        jt.read(path, units="250um,50um,cm")


def test_x_strips_beside_stereo_strips_need_no_y():
    tracks = as_tracks({"x": [1, NAN], "u": [NAN, 2], "z": [0, 1], "track_id": [0, 0]})
    assert tracks.axes == "xyz"
    assert_array_equal(tracks.points, [[1, NAN, 0], [NAN, NAN, 1]])


def test_another_u_is_not_taken_for_a_strip():
    assert not as_tracks(POINTS | {"u [ADC]": [5, 6, 7], "sigma_u": [1, 1, 1]}).hit_columns
    assert as_tracks({n: POINTS[n] for n in ("x", "z", "track_id")} | {"u": [5, 6, 7]}).views == 1
    renamed = {{"x": "u", "y": "v"}.get(name, name): values for name, values in POINTS.items()}
    assert not as_tracks(renamed, columns="x=u,y=v").hit_columns
    with pytest.raises(InputError, match="No column for x, y"):
        as_tracks(renamed)


@pytest.mark.parametrize(
    ("name", "values", "units", "cause"),
    [
        ("tx", ["0.1", "steep", "0.1"], None, "must hold numbers"),
        ("tx [deg]", [1, 2, 3], None, "Unknown unit 'deg'"),
        ("tx", [1, 2, 3], "250um,50um,cm", "differ between the axes"),
    ],
)
def test_doubtful_slopes_are_left_out_aloud_or_refused(name, values, units, cause):
    with pytest.warns(InputWarning, match=f"{cause}.*left out"):
        assert not as_tracks(POINTS | {name: values}, units=units).hit_columns
    with pytest.raises(InputError, match=cause):
        as_tracks(POINTS | {name: values}, units=units, columns={"tx": name})


def test_arrays_of_five_numbers_have_slopes():
    rows = np.stack([HITS[name] for name in ("x", "y", "z", "tx", "ty")], axis=1)[[0, 1, 3, 4, 7]]
    ragged = [rows[:3], rows[3:]]
    padded = np.stack([rows[:3], [*rows[3:], [NAN] * 5]])
    for data in (ragged, padded, ak.Array([track.tolist() for track in ragged])):
        tracks = as_tracks(data, units="mm")
        assert tracks.n_hits.tolist() == [3, 2]
        assert_allclose(tracks.points, rows[:, :3] / 10)
        assert_array_equal(tracks.hit_columns["ty"], rows[:, 4])
    with pytest.raises(InputError, match="Only some tracks have slopes"):
        as_tracks([rows, rows[:, :3]])


def test_tracks_without_slopes_join_those_with():
    joined = concatenate([as_tracks(POINTS), as_tracks(HITS)])
    assert_array_equal(joined.hit_columns["tx"], [NAN] * 3 + list(HITS["tx"]))
