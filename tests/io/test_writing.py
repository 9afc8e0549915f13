import csv
import json
import os
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest
import uproot

from jaxtrack import InputError, __version__
from jaxtrack.io import check_output, read, read_table, write_table, write_tracks

SUFFIXES = [".csv", ".parquet", ".h5", ".root"]
TABLE = {
    "event": np.array([2**64 - 1, 0, 5, 6], np.uint64),
    "track_id": np.array(["007", "=1+1", 'a,"\u03bc"', "#'@"], object),
    "p": np.array([0.1 + 0.2, np.inf, np.nan, 1e-300]),
    "status": np.array(["ok", "straight", "too_few_hits", "ok"]),
    "n_hits": np.array([3, 4, 0, 9]),
    "stops": np.array([True, False, False, True]),
}


def rows(which):
    return {name: values[which] for name, values in TABLE.items()}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("chunks", [[slice(0), slice(1), slice(0), slice(1, 4)], [slice(0)]])
def test_a_table_comes_back(tmp_path, suffix, chunks):
    write_table(tmp_path / f"a{suffix}", map(rows, chunks))
    found = read_table(tmp_path / f"a{suffix}")
    assert list(found) == list(TABLE)
    for name, values in rows(slice(chunks[-1].stop)).items():
        np.testing.assert_equal(found[name].tolist(), values.tolist())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_tracks_come_back(tmp_path, suffix, tracks, same):
    view = replace(
        tracks,
        points=tracks.points * [0, 1, 1],
        axes="yz",
        sigma=np.abs(tracks.points) * [0, 1, 1],
        p_true=np.arange(6) + 0.5,
        stops=np.arange(6) % 2 == 0,
    )
    write_tracks(tmp_path / f"a{suffix}", [view.take(slice(2)), view.take(slice(2, 6))])
    found = read(tmp_path / f"a{suffix}")
    same(found, view)
    for name in ("sigma", "p_true", "stops"):
        np.testing.assert_array_equal(getattr(found, name), getattr(view, name))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_numbers_for_ids_and_then_text(tmp_path, suffix):
    chunks = [{"track_id": np.array(ids)} for ids in ([1, 2], ["a"], [3])]
    write_table(tmp_path / f"a{suffix}", chunks)
    assert read_table(tmp_path / f"a{suffix}")["track_id"].tolist() == ["1", "2", "a", "3"]
    assert os.listdir(tmp_path) == [f"a{suffix}"]


def test_metadata_is_recorded(tmp_path):
    for suffix in SUFFIXES:
        write_table(tmp_path / f"a{suffix}", TABLE, metadata={"sigma": np.float32(0.5)})
    with h5py.File(tmp_path / "a.h5") as hdf5, uproot.open(tmp_path / "a.root") as root:
        parquet = pq.read_schema(tmp_path / "a.parquet").metadata[b"jaxtrack"]
        for text in (hdf5.attrs["jaxtrack"], root["jaxtrack"], parquet):
            assert json.loads(text) == {"sigma": 0.5, "version": __version__, "format_version": 1}


def test_formulas_stay_text(tmp_path):
    ids = ["=A1", "+1", "-a", "@b", "'=c", "-5", "d"]
    write_table(tmp_path / "a.csv", {"track_id": np.array(ids), "p": -np.ones(7)})
    cells = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row[0] for row in cells[1:]] == ["'=A1", "'+1", "'-a", "'@b", "''=c", "-5", "d"]
    assert cells[1][1] == "-1"
    assert read_table(tmp_path / "a.csv")["track_id"].tolist() == ids


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_interruption_leaves_the_old_file(tmp_path, suffix):
    def interrupted():
        yield TABLE
        raise KeyboardInterrupt

    path = tmp_path / f"a{suffix}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(path, interrupted())
    assert os.listdir(tmp_path) == [path.name]
    assert path.read_text() == "old"


def test_a_full_disk_leaves_nothing(tmp_path):
    pytest.importorskip("resource")
    code = f"""
import resource, numpy as np, h5py, uproot, jaxtrack.io
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for suffix in {SUFFIXES}:
    try:
        jaxtrack.io.write_table("a" + suffix, [{{"p": np.random.default_rng(0).random(9000)}}] * 4)
    except jaxtrack.InputError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-Bc", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("make room") == 4
    assert os.listdir(tmp_path) == []


def test_an_input_is_never_replaced(tmp_path):
    hits = tmp_path / "hits.root"
    hits.write_text("hits")
    (tmp_path / "soft.csv").symlink_to(hits)
    (tmp_path / "hard.csv").hardlink_to(hits)
    for name in ("hits.root", "soft.csv", "hard.csv"):
        with pytest.raises(InputError, match="replace the input"):
            write_table(tmp_path / name, TABLE, inputs=[f"{hits}:tree"])
    assert hits.read_text() == "hits"


@pytest.mark.parametrize(
    ("name", "message"), [("a.xlsx", "end it in"), ("no/a.csv", "does not exist"), (".", "folder")]
)
def test_refusals_come_first(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="'hdf5' extra"):
        check_output(tmp_path / "a.h5")
