"""The same tracks, written by each format's own library, come back the same."""

import gzip
import pickle
import warnings

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxtrack as jt
from jaxtrack import InputError, InputWarning
from jaxtrack.io import plan_parts, read, write_tracks
from jaxtrack.io.reading import concatenate
from jaxtrack.io.root import MatrixSource


def lists(flat):
    counts = np.bincount(flat["track_id"])
    return {axis: ak.unflatten(flat[axis], counts) for axis in "xyz"}


def records(flat, **names):
    return np.rec.fromarrays(list(flat.values()), names=[names.get(name, name) for name in flat])


def padded(flat):
    return np.stack(
        [ak.fill_none(ak.pad_none(v, 70), np.nan).to_numpy() for v in lists(flat).values()], 2
    )


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)


def root(path, columns, kind="mktree"):
    with uproot.recreate(path) as file:
        half = len(columns["z"]) // 2
        tree = getattr(file, kind)("dir/hits", {n: v[:half] for n, v in columns.items()})
        tree.extend({n: v[half:] for n, v in columns.items()})
        file["other"] = {"energy": np.arange(3.0)}


def larnd(path, flat, event, track):
    extra = {event: np.zeros(len(flat["x"]), "u4"), "x_start": flat["x"] - 1, "dx": flat["x"] * 0}
    single = {name: values.astype("f4" if name in "xyz" else "u4") for name, values in flat.items()}
    hdf5(path, segments=records(extra | single, track_id=track), vertices=records(flat))


def geant4(path, flat, vectors=False):
    kind = "double[]" if vectors else "double"
    head = ["#class tools::wcsv::ntuple", "#title Hits", "#separator 44", "#vector_separator 59"]
    head += ["#column int trackID", *(f"#column {kind} {axis}_cm" for axis in "XYZ")]
    rows = [",".join(map(str, row)) for row in zip(*flat.values(), strict=True)]
    if vectors:
        per_track = enumerate(zip(*lists(flat).values(), strict=True))
        rows = [
            ",".join([str(i), *(";".join(map(str, v.tolist())) for v in t)]) for i, t in per_track
        ]
    path.write_text("\n".join(head + rows) + "\n")


def megalib(path, flat):
    """An electron in each event, its hits written backwards, beside a hit of the photon."""
    lines = ["Type       SIM", "Version    101", "Geometry   stack.geo.setup", "", "TB 0"]
    for number, hits in enumerate(ak.zip(lists(flat)).tolist()):
        lines += ["SE", f"ID {number + 1} {number + 7}", "TI 0.1"]
        lines += ["IA INIT  1; 0;0;0.0;0;0;0;0;0;0;0;0;0;0;0;1;0;0;1;0;0;0;100000.0"]
        lines += ["IA PAIR  2; 1;1;1e-9;0;0;0;1;0;0;0;0;0;0;0;3;0;0;1;0;0;0;50000.0"]
        lines += ["HTsim 1;   0.00000;   0.00000;   0.00000;  5.00000;0.00000e+00;1"]
        for time, hit in reversed(list(enumerate(hits))):
            lines += [f"HTsim 1; {hit['x']}; {hit['y']}; {hit['z']}; 120.0;{time * 3e-11:.5e};2"]
    text = "\n".join([*lines, "EN", "", "TE 1.0", "TS 12", ""]).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)


def nested(flat):
    return {axis: ak.unflatten(values, [2, 0, 3, 1]) for axis, values in lists(flat).items()}


def by_event(flat):
    """Two tracks in each entry, told apart by a list of ids."""
    counts = np.bincount(flat["track_id"] // 2)
    return {f"hit_{name}": ak.unflatten(values, counts) for name, values in flat.items()}


def xyz(flat):
    return np.stack([flat[axis] for axis in "xyz"], axis=1)


WRITERS = {
    "pandas.csv": lambda p, f: pd.DataFrame(f).to_csv(p),
    "pandas.csv.gz": lambda p, f: pd.DataFrame(f).to_csv(p, index=False),
    "utf16.csv": lambda p, f: pd.DataFrame(f).to_csv(p, index=False, encoding="utf-16"),
    "savetxt.txt": lambda p, f: np.savetxt(p, np.c_[*f.values()], header="track x y z"),
    "geant4.csv": geant4,
    "geant4_vectors.csv": lambda p, f: geant4(p, f, vectors=True),
    "flat.parquet": lambda p, f: pq.write_table(pa.table(f), p, row_group_size=100),
    "lists.parquet": lambda p, f: ak.to_parquet(ak.Array(lists(f)), p),
    "nested.parquet": lambda p, f: ak.to_parquet(ak.Array(nested(f)), p),
    "events.parquet": lambda p, f: ak.to_parquet(ak.Array(by_event(f)), p),
    "records.parquet": lambda p, f: pq.write_table(
        pa.table({"hits": ak.zip(lists(f)).tolist()}), p
    ),
    "flat.root": root,
    "lists.root": lambda p, f: root(p, lists(f)),
    "flat_rntuple.root": lambda p, f: root(p, f, "mkrntuple"),
    "lists_rntuple.root": lambda p, f: root(p, lists(f), "mkrntuple"),
    "nested_rntuple.root": lambda p, f: root(p, nested(f), "mkrntuple"),
    "compound.h5": lambda p, f: hdf5(p, **{"run/hits": records(f)}),
    "columns.h5": lambda p, f: hdf5(p, **f, seed=3),
    "padded.h5": lambda p, f: hdf5(p, cloud=padded(f)),
    "larnd_old.h5": lambda p, f: larnd(p, f, "eventID", "trackID"),
    "larnd_new.h5": lambda p, f: larnd(p, f, "event_id", "traj_id"),
    "columns.npz": lambda p, f: np.savez_compressed(p, **f),
    "points.npz": lambda p, f: np.savez(p, points=xyz(f), track_id=f["track_id"]),
    "each.npz": lambda p, f: np.savez(p, *(xyz(f)[f["track_id"] == i] for i in range(6))),
    "padded.npy": lambda p, f: np.save(p, padded(f)),
    "records.npy": lambda p, f: np.save(p, records(f)),
    "cosima.sim": megalib,
    "cosima.sim.gz": megalib,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, flat):
    folder = tmp_path_factory.mktemp("formats")
    for name, write in WRITERS.items():
        write(folder / name, flat)
    return folder


@pytest.mark.parametrize("name", WRITERS)
def test_tracks_come_back_whole_and_in_parts(folder, name, tracks, same, small_chunks):
    whole = read(folder / name)
    same(whole, tracks, keys=False)
    assert len(set(zip(*whole.keys.values(), strict=True))) == len(tracks)
    parts = pickle.loads(pickle.dumps(plan_parts(folder / name, max_hits=20)))
    assert len(parts) >= 3
    same(concatenate([part.read() for part in parts]), whole)
    same(concatenate([part.read() for part in parts[::-1]][::-1]), whole)


def test_every_format_gives_the_same_momenta(folder, tracks):
    expected = jt.fit(tracks, "lar", model="paper")
    assert np.isfinite(expected.p).sum() >= 4
    for name in WRITERS:
        found = jt.fit(read(folder / name), "lar", model="paper")
        np.testing.assert_array_equal(found.p, expected.p, err_msg=name)


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith((".csv", ".txt"))])
def test_a_cut_off_file_is_refused(folder, name, tmp_path):
    data = (folder / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) // 4])
    with pytest.raises(InputError, match=name):
        read(tmp_path / name)


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=250,
    suppress_health_check=list(HealthCheck),
)
@given(
    name=st.sampled_from([name for name in WRITERS if not name.endswith((".h5", ".root"))]),
    place=st.floats(0, 1),
    junk=st.binary(max_size=6) | st.sampled_from([b'"', b",", b"\n", b"#", b";", b" ", b"\r"]),
    lost=st.integers(0, 9),
)
def test_damage_gives_tracks_or_a_plain_error(folder, name, place, junk, lost):
    data = (folder / name).read_bytes()
    at = int(place**3 * len(data))
    path = folder / f"damaged_{name}"
    path.write_bytes(data[:at] + junk + data[at + lost :])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            found = read(path)
        except InputError as error:
            assert "\n" not in str(error)
        else:
            assert found.offsets[-1] == len(found.points)


def test_keys_of_lists(folder):
    keys = read(folder / "nested.parquet").keys
    assert {k: v.tolist() for k, v in keys.items()} == {
        "entry": [0, 0, 2, 2, 2, 3],
        "track_id": [0, 1, 0, 1, 2, 0],
    }
    assert list(read(folder / "larnd_old.h5").keys) == ["eventID", "trackID"]
    assert read(folder / "cosima.sim").keys["event"].tolist() == [1, 2, 3, 4, 5, 6]


def test_entries_with_the_same_event_stay_apart(tmp_path, flat, tracks, same):
    root(tmp_path / "a.root", {"event": np.zeros(6, "i4")} | lists(flat))
    same(read(tmp_path / "a.root"), tracks, keys=False)


def test_a_name_picks_among_tables(tmp_path, flat, tracks, same):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("reco", flat)
        file.mktree("truth", flat | {"x": flat["x"] + 1})
    with pytest.raises(InputError, match=r"'reco', 'truth'.*FILE:NAME"):
        read(tmp_path / "a.root")
    with pytest.raises(InputError, match="did you mean 'reco'"):
        read(f"{tmp_path}/a.root:recon")
    same(read(f"{tmp_path}/a.root:reco"), tracks)


def test_a_matrix_is_read_row_by_row(tmp_path, monkeypatch, tracks):
    """uproot cannot write a TMatrixD, so this stands in for the members that it reads."""

    class Matrix:
        member = {"fNrows": 40, "fNcols": 3, "fElements": tracks[0].ravel().astype(">f8")}.get

    with uproot.recreate(tmp_path / "a.root") as file:
        file["points"] = "text"
    monkeypatch.setattr(uproot.ReadOnlyDirectory, "__getitem__", lambda *_: Matrix)
    monkeypatch.setattr(
        uproot.ReadOnlyDirectory, "classnames", lambda *_, **__: {"points": "TMatrixT<double>"}
    )
    (part,) = plan_parts(tmp_path / "a.root")
    assert isinstance(part.source, MatrixSource)
    np.testing.assert_array_equal(part.read()[0], tracks[0])


def test_units_stored_beside_the_columns(tmp_path, flat, tracks, same):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["track_id"] = flat["track_id"]
        for axis in "xyz":
            file.create_dataset(axis, data=flat[axis] * 10).attrs["units"] = "mm"
    same(read(tmp_path / "a.h5"), tracks)


def test_geant4_without_a_unit_draws_a_warning(folder, tmp_path):
    (tmp_path / "a.csv").write_text((folder / "geant4.csv").read_text().replace("_cm", ""))
    with pytest.warns(InputWarning, match="mm"):
        in_cm = read(tmp_path / "a.csv")
    np.testing.assert_array_equal(read(tmp_path / "a.csv", units="mm").points, in_cm.points / 10)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "a.npz", x=np.array([Trap()]), y=[0.0], z=[0.0])
    with pytest.raises(InputError, match="Python objects"):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1", "not text"),
        ("a.root", b"track_id,x,y,z\n", "not really a .root"),
        ("a.sim", b"track_id,x,y,z\n", "not a MEGAlib"),
        ("a.csv", b"1," * (1 << 24), "longer than"),
    ],
    ids=range(5),
)
def test_the_wrong_kind_of_file(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


def test_several_files(tmp_path, tracks):
    write_tracks(
        tmp_path / "a.csv", jt.Tracks(tracks[0], np.array([0, 40]), {"track_id": np.array(["00"])})
    )
    write_tracks(tmp_path / "b.parquet", tracks.take([0, 1]))
    both = read([tmp_path / "a.csv", tmp_path / "b.parquet"])
    assert both.keys["track_id"].tolist() == ["00", "0", "1"]
    assert both.keys["file"].tolist() == [str(tmp_path / n) for n in ("a.csv", *["b.parquet"] * 2)]
    with pytest.raises(InputError, match="twice"):
        read([tmp_path / "a.csv"] * 2)
    with pytest.raises(InputError, match="no such file"):
        read([tmp_path / "a.csv", tmp_path / "c.csv"])
