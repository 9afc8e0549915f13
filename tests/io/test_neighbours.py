"""What cannot be read stops a read only if it is needed, and then its true cause is named."""

import errno
import warnings
from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pytest
import uproot

from jaxtrack import InputError, InputWarning
from jaxtrack.io import read
from jaxtrack.io.source import reading

SEEDS = range(25)


def unknown_filter(group, name):
    data = group.create_dataset(name, (4, 3), "f8", compression=399, allow_unknown_filter=True)
    data.id.write_direct_chunk((0, 0), b"packed")


def unknown_type(group, name):
    h5py.h5d.create(group.id, name.encode(), h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((4,)))


def lost_source(group, name):
    layout = h5py.VirtualLayout((4, 3), "f8")
    layout[:] = h5py.VirtualSource("gone.h5", "points", (4, 3))
    group.create_virtual_dataset(name, layout)


def pandas_frame(group, name):
    frame = group.create_group(name)
    frame.attrs.update(pandas_type="frame", nblocks=1)
    frame["block0_values"] = np.ones((4, 3))


def value(make):
    return lambda group, name: group.__setitem__(name, make(group))


UNREADABLE = {
    "compressed with 'filter 399'": unknown_filter,
    "a type that h5py lacks": unknown_type,
    "kept in 'gone.h5'": lost_source,
    "pandas' own layout": pandas_frame,
    "link to '/nowhere'": value(lambda _: h5py.SoftLink("/nowhere")),
    "link to 'gone.h5'": value(lambda _: h5py.ExternalLink("gone.h5", "/")),
}
ODD = [
    value(lambda group: h5py.SoftLink(group.name)),
    value(lambda _: h5py.Empty("f8")),
    value(lambda _: np.dtype("f4")),
    value(lambda _: np.ones(5, complex)),
    value(lambda _: np.zeros(5, "V7")),
    value(lambda _: np.ones((2, 3, 4, 5))),
    value(lambda _: np.zeros((3, 0))),
    value(lambda _: np.zeros((3, 2), [("a", [("b", "c8")]), ("pos", "f4", 2)])),
    lambda group, name: group.create_dataset(name, data=[group.ref], dtype=h5py.ref_dtype),
    lambda group, name: group.create_dataset(name, (2,), h5py.regionref_dtype),
    lambda group, name: group.create_dataset(name, (2,), h5py.vlen_dtype("i2")),
    lambda group, name: group.create_dataset(name.encode() + b"\xff", data=[1]),
]


def read_quietly(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be read, so", InputWarning)
        return read(path)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_hdf5_neighbours(tmp_path, flat, tracks, same, seed):
    rng, makers = np.random.default_rng(seed), [*UNREADABLE.values(), *ODD]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        groups = [file, file.create_group("a"), file.create_group("a/b"), file.create_group("c")]
        home = groups[rng.integers(4)]
        if seed % 2:
            home.update(flat)
            name = home.name
        else:
            home["hits"] = np.rec.fromarrays(list(flat.values()), names=list(flat))
            name = home["hits"].name
        for number, choice in enumerate(rng.integers(len(makers), size=12)):
            makers[choice](groups[rng.integers(4)], f"other{number}")
    same(read_quietly(tmp_path / "a.h5"), tracks)
    same(read(f"{tmp_path}/a.h5:{name}"), tracks)


@pytest.mark.parametrize("cause", UNREADABLE)
def test_an_intact_hdf5_file_is_not_called_damaged(tmp_path, flat, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "b.h5", "w") as columns:
        UNREADABLE[cause](file, "hits")
        columns.update({name: values for name, values in flat.items() if name != "y"})
        UNREADABLE[cause](columns, "y")
    for name in ("a.h5", "a.h5:hits", "b.h5"):
        with pytest.raises(InputError, match=cause):
            read(f"{tmp_path}/{name}")


def write_trees(path, trees, broken=()):
    """The `broken` ones are overwritten afterwards."""
    with uproot.recreate(path) as file:
        for name, branches in trees.items():
            file.mktree(name, branches)
    data = bytearray(path.read_bytes())
    with uproot.open(path) as file:
        for key in map(file.key, broken):
            data[key.fSeekKey + key.fKeylen : key.fSeekKey + key.fKeylen + 99] = bytes(99)
    path.write_bytes(data)


@pytest.fixture
def unknown_classes(monkeypatch):
    """Branches called `odd...` fail as uproot's do for a class that it has no rule for."""
    known = uproot.interpretation.identify.interpretation_of

    def interpretation_of(branch, *arguments, **options):
        if branch.name.startswith("odd") or branch.name == "hit_y":
            raise uproot.interpretation.identify.UnknownInterpretation("no rule", "", branch.name)
        return known(branch, *arguments, **options)

    monkeypatch.setattr(uproot.interpretation.identify, "interpretation_of", interpretation_of)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_root_neighbours(tmp_path, flat, tracks, same, unknown_classes, seed):
    rng = np.random.default_rng(seed)
    hits = {axis: ak.unflatten(flat[axis], tracks.n_hits) for axis in "xyz"} if seed % 2 else flat

    def others(rows):
        counts = rng.integers(3, size=rows)
        kinds = [
            np.ones(rows, bool),
            np.ones((rows, 2)),
            ak.Array(["text"] * rows),
            ak.unflatten(np.ones(counts.sum()), counts),
        ]
        return {f"{rng.choice(['odd', 'more'])}{n}": kinds[rng.integers(4)] for n in range(5)}

    branches = [*hits.items(), *others(len(hits["z"])).items()]
    trees = {f"dir{n}/" * rng.integers(2) + f"other{n}": others(3) for n in range(3)}
    broken = [name for name in trees if rng.random() < 0.4]
    trees["hits"] = dict(branches[n] for n in rng.permutation(len(branches)))
    write_trees(tmp_path / "a.root", trees, broken)
    same(read_quietly(tmp_path / "a.root"), tracks)
    same(read(f"{tmp_path}/a.root:hits"), tracks)


def test_a_needed_branch_or_tree_is_never_passed_over_in_silence(tmp_path, flat, unknown_classes):
    odd = {"hit_y" if name == "y" else name: values for name, values in flat.items()}
    write_trees(tmp_path / "a.root", {"hits": odd})
    for columns in (None, "y=hit_y.fY"):
        with pytest.raises(InputError, match=r"'hit_y' cannot be read.*beyond uproot"):
            read(tmp_path / "a.root", columns=columns)
    assert read(tmp_path / "a.root", columns="y=none").axes == "xz"
    write_trees(tmp_path / "b.root", {"reco": flat, "truth": flat}, ["reco"])
    with pytest.warns(InputWarning, match="'reco' cannot be read, so 'truth' was taken"):
        read(tmp_path / "b.root")
    with pytest.raises(InputError, match="damaged"):
        read(f"{tmp_path}/b.root:reco")


def test_python_objects_beside_the_hits_are_left_alone(tmp_path, flat, tracks, same):
    np.savez(tmp_path / "a.npz", **flat, settings=np.array([{}, None]))
    same(read(tmp_path / "a.npz"), tracks)


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(errno.EIO, "x"), "The system cannot read it"),
        (BlockingIOError(errno.EAGAIN, "x"), "locked"),
        (ModuleNotFoundError("No module named 'lz4'"), "missing.*lz4"),
        (NotImplementedError("LZO"), "feature.*LZO"),
    ],
)
def test_other_faults_are_not_called_damage(error, cause):
    with pytest.raises(InputError, match=cause), reading("a.root"):
        raise error


def test_classes_and_titles_as_root_writes_them():
    path = Path(__file__).parent.parent / "data/classes.root"  # from write_classes.C
    found = read(path, columns="y=none")
    assert found.keys["entry"].tolist() == [1, 2, 2]
    assert found.points.tolist() == [[1, 0, 3], [2, 0, 4]] * 3
    for name, point in (("points3", [1, 2, 3]), ("steps4.fP", [4, 5, 6])):
        found = read(path, columns={axis: f"{name}.f{axis.upper()}" for axis in "xyz"})
        assert (found.n_hits.tolist(), found.points.tolist()) == ([0, 1, 2], [point] * 3)
    with pytest.raises(InputError, match="'event' cannot be read"):
        read(path, columns="track_id=event")
