import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxtrack.errors import InputError
from jaxtrack.io.inspection import describe
from jaxtrack.io.parts import plan_parts
from jaxtrack.io.reading import read
from jaxtrack.io.writing import write_table, write_tracks
from jaxtrack.tables.convert import as_tracks

HITS = {"track_id": [1, 2, 1, 2], "x": [0.0, 1, 2, 3], "y": [0.5] * 4, "z": [4.0, 5, 6, 7]}
BOTH = HITS | {"Edep [keV]": [1.5, 2.5, 3.5, 4.5], "module_id": ["east", "7", "west", "east"]}


def saved(path, columns):
    write_table(path, {name: np.array(values) for name, values in columns.items()})
    return path


@pytest.mark.parametrize("suffix", ["csv", "parquet", "h5", "root"])
def test_they_follow_their_hits_and_survive_writing(tmp_path, suffix):
    tracks = as_tracks(BOTH)
    east, west, seven, again = tracks.hit_columns["module"]
    assert east == again != west
    assert seven == 7
    write_tracks(tmp_path / f"again.{suffix}", tracks)
    for path in (tmp_path / f"again.{suffix}", saved(tmp_path / "hits.csv", BOTH)):
        columns = read(path).hit_columns
        assert columns["energy"].tolist() == [1.5, 3.5, 2.5, 4.5]
        assert columns["module"].tolist() == [east, west, seven, east]


def test_they_can_be_named_or_turned_off():
    tracks = as_tracks(BOTH | {"q": [4, 3, 2, 1]}, columns="energy=q,module=none")
    assert {n: v.tolist() for n, v in tracks.hit_columns.items()} == {"energy": [4, 2, 3, 1]}
    with pytest.raises(InputError, match="must hold numbers"):
        as_tracks(BOTH, columns="energy=module_id")


@pytest.mark.parametrize(
    "energy", [["high"] * 4, [np.nan] * 4, [1.0, 2.0], 5.0, [[1.0]] * 4, [1, "a", 2, 3]]
)
def test_a_useless_energy_is_passed_over(energy):
    tracks = as_tracks(HITS | {"energy": energy, "module": [0, 0, 1, 1]})
    assert tracks.n_hits.tolist() == [2, 2]
    assert list(tracks.hit_columns) == ["module"]


def test_the_energy_of_a_whole_track_is_passed_over(tmp_path):
    lists = {axis: [[1.0, 2.0], [3.0, 4.0]] for axis in "xyz"}
    pq.write_table(pa.table(lists | {"energy": [5.0, 6.0]}), tmp_path / "lists.parquet")
    np.savez(tmp_path / "arrays.npz", **HITS, energy=[5.0, 6.0])
    for name in ("lists.parquet", "arrays.npz"):
        tracks = read(tmp_path / name)
        assert (tracks.n_hits.tolist(), tracks.hit_columns) == ([2, 2], {})
        assert "  energy" in describe(str(tmp_path / name), None, None)


def test_a_missing_value_affects_only_its_track_however_the_file_is_divided(tmp_path):
    path = tmp_path / "hits.csv"
    path.write_text("track;x;z;energy;module\n1;0;1;0,5;a\n1;0;2;?;b\n2;0;1;1,5;b\n2;0;2;2;\n")
    columns = read(path).hit_columns
    np.testing.assert_array_equal(columns["energy"], [np.nan, np.nan, 1.5, 2])
    assert columns["module"][2:].tolist() == [-1, -1]
    first, second = (part.read().hit_columns for part in plan_parts(path, max_hits=2))
    assert first["module"].tolist() == columns["module"][:2].tolist()
    assert second["energy"].tolist() == [1.5, 2]
    assert "  energy  energy" in describe(str(path), None, None)


def test_files_with_and_without_them_go_together(tmp_path):
    paths = [saved(tmp_path / "a.csv", HITS), saved(tmp_path / "b.csv", BOTH)]
    assert np.isnan(read(paths).hit_columns["energy"]).tolist() == [True] * 4 + [False] * 4
    write_tracks(tmp_path / "c.csv", [as_tracks(HITS | {"track_id": [3] * 4}), as_tracks(BOTH)])
    assert read(tmp_path / "c.csv").hit_columns["module"][[0, 6]].tolist() == [-1, 7]
