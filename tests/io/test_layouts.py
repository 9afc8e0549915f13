"""The layouts that experiments use give the same tracks as a row for each hit."""

import gzip
import json
import pickle

import awkward as ak
import h5py
import hdf5plugin
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import jaxtrack as jt
from jaxtrack import InputError, InputWarning
from jaxtrack.io import plan_parts, read, write_tracks
from jaxtrack.io.reading import concatenate
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.planes import with_plane_z

Z = np.array([0, 1, 2.5, 3, 5, 8])
TELESCOPE = jt.Detector.stack(
    z=[0, 1, 1.5, 2.5, 3, 5, 8],
    active=[True, True, False, True, True, True, True],
    thickness=0.03,
    material="silicon",
    sigma=0.002,
    particle="electron",
)
# Twelve tracks on pixels of 1/256 by 1/512 cm, which every format holds exactly.
COLUMN, ROW = np.random.default_rng(2).integers(-3, 4, (2, 12, 6)).cumsum(2).cumsum(2) + 200
X, Y, IDS = COLUMN / 256, ROW / 512, np.repeat(np.arange(12), 6)
POINTS = np.stack([X, Y, np.tile(Z, (12, 1))], axis=2)
FLAT = {"track_id": IDS} | dict(zip("xyz", POINTS.reshape(-1, 3).T.copy(), strict=True))
MM = FLAT | {axis: FLAT[axis] * 10 for axis in "xyz"}
PLANES = np.tile(np.arange(6), 12)


def wide(pattern, axes="xyz", first=0):
    pairs = [(axis, plane) for axis in axes for plane in range(6)]
    return {pattern.format(a, n + first): POINTS[:, n, "xyz".index(a)].copy() for a, n in pairs}


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def csv(columns, above=""):
    return lambda path: path.write_text(above + pd.DataFrame(columns).to_csv(index=False))


def hdf5(data, where="run/hits", attributes=(), **options):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("run/hits", data=data, **options)
            file[where].attrs.update(attributes)

    return write


def tree(columns):
    def write(path):
        with uproot.recreate(path) as file:
            file.mktree("tracks", columns)

    return write


def nested_records():
    data = np.zeros(72, [("track_id", "i4"), ("pos", [(a, "f8") for a in "xyz"]), ("c", "c8")])
    data["track_id"] = IDS
    for axis in "xyz":
        data["pos"][axis] = MM[axis]
    return data


def linked(path):
    hdf5(records(FLAT))(path.with_name("elsewhere.h5"))
    with h5py.File(path, "w") as file:
        file["far"] = h5py.ExternalLink("elsewhere.h5", "/run")
        file["near"] = h5py.SoftLink("/far/hits")
        file["loop"] = h5py.SoftLink("/")


def pandas_attrs(path):
    frame = pd.DataFrame(MM)
    frame.attrs["units"] = dict.fromkeys("xyz", "mm")
    frame.to_parquet(path)


def inner_fields(path):
    kind = pa.struct([pa.field(axis, pa.float64(), metadata={"unit": "mm"}) for axis in "xyz"])
    hits = [[dict(zip("xyz", hit * 10, strict=True)) for hit in track] for track in POINTS]
    pq.write_table(pa.table({"hits": pa.array(hits, pa.list_(kind))}), path)


def pieces(path):
    """Tracks straddle the files, and part-10 comes after part-9."""
    path.mkdir()
    (path / "_SUCCESS").touch()
    for n in range(15):
        pq.write_table(pa.table(FLAT).slice(5 * n, 5), path / f"part-{n}.parquet")


def runs(path):
    """Each file counts its tracks from 0."""
    path.mkdir()
    for n in range(3):
        table = pa.table(FLAT | {"track_id": IDS % 4}).slice(24 * n, 24)
        pq.write_table(table, path / f"run{n}.parquet")


def hive(path):
    table = pa.table(FLAT | {"run": IDS, "track_id": IDS * 0})
    pq.write_to_dataset(table, path, partition_cols=["run"])


def dump(content):
    return lambda path: path.write_text(json.dumps(content, default=np.ndarray.tolist))


def json_lines(path):
    lines = pd.DataFrame(FLAT).to_json(orient="records", lines=True)
    path.write_bytes(gzip.compress(lines.encode()))


XYZ, XY = ({axis: FLAT[axis] for axis in axes} for axes in ("xyz", "xy"))
PIXELS = {"event": IDS, "plane": PLANES, "column": COLUMN.ravel(), "row": ROW.ravel()}
BEE = {"runNo": "7", "eventNo": "1", "geom": "uboone", "q": IDS + 9.0, "cluster_id": IDS} | XYZ
VOXELS = {"track": IDS} | {f"i{axis}": (FLAT[axis] * 512).astype(int) for axis in "xyz"}
LAYOUTS = {
    "wide.csv": (csv(wide("{}{}")), {}),
    "wide.h5": (hdf5(records({"event_number": IDS[:12]} | wide("{}_dut_{}"))), {}),
    "wide.root": (tree(wide("plane{1}_{0}", "xy", first=1)), {}),
    "dummy_z.csv": (csv(wide("{}_{}") | {"z_5": Z[:1].repeat(12)}), {"columns": "z=none"}),
    "wide_named.csv": (csv(wide("m{}{}q")), {"columns": "x=mx*q,y=my*q,z=mz*q"}),
    "plane.csv": (csv({"track": IDS, "plane": PLANES} | XY), {}),
    "layer.root": (tree({"track": IDS, "layerID": PLANES + 1} | XY), {}),
    "pixels.csv": (csv(PIXELS), {"units": "39.0625um,19.53125um"}),
    "voxels.csv": (csv(VOXELS), {"units": "19.53125um"}),
    "note.csv": (csv(MM, "# Length unit: mm\n"), {}),
    "blosc.h5": (hdf5(records(FLAT), **hdf5plugin.Blosc()), {}),
    "zstd.h5": (hdf5(records(FLAT), **hdf5plugin.Zstd()), {}),
    "linked.h5": (linked, {}),
    "nested.h5": (hdf5(nested_records(), attributes={"pos_units": "mm"}), {}),
    "table_unit.h5": (hdf5(records(MM), attributes={"units": "mm"}), {}),
    "group_unit.h5": (hdf5(records(MM), "run", {"Units": np.bytes_("mm, ns, MeV")}), {}),
    "file_unit.h5": (hdf5(POINTS * 10, "/", {"length_unit": "millimetre"}), {}),
    "field_units.h5": (hdf5(records(MM), attributes={"units": ["", "mm", "mm", "mm"]}), {}),
    "unit.npz": (lambda path: np.savez(path, **MM, units="mm"), {}),
    "attrs.parquet": (pandas_attrs, {}),
    "fields.parquet": (inner_fields, {}),
    "pieces": (pieces, {}),
    "runs": (runs, {}),
    "hive": (hive, {}),
    "bee.json": (dump(BEE), {}),
    "unit.json": (dump(MM | {"units": "mm", "notes": [1, "a"]}), {}),
    "arrays.json": (dump(POINTS), {}),
    "tracks.json": (dump({"tracks": [{"id": n, "points": p} for n, p in enumerate(POINTS)]}), {}),
    "rows.jsonl.gz": (json_lines, {}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    for name, (write, _) in LAYOUTS.items():
        write(folder / name)
    return folder


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_tracks(folder, name, same, small_chunks):
    options = LAYOUTS[name][1]
    whole = read(folder / name, **options)
    same(with_plane_z(whole, TELESCOPE), as_tracks(POINTS), keys=False)
    assert len(set(zip(*whole.keys.values(), strict=True))) == 12
    parts = pickle.loads(pickle.dumps(plan_parts(folder / name, max_hits=10, **options)))
    assert len(parts) > 1 or "json" in name
    same(concatenate([part.read() for part in parts[::-1]][::-1]), whole)


def test_each_layout_gives_the_same_momenta(folder):
    expected = jt.fit(POINTS, TELESCOPE, model="paper")
    assert (expected.status == "ok").all()
    for name, (_, options) in LAYOUTS.items():
        tracks = with_plane_z(read(folder / name, **options), TELESCOPE)
        np.testing.assert_array_equal(jt.fit(tracks, TELESCOPE, model="paper").p, expected.p, name)


def test_a_link_can_be_named(folder, same):
    for name in ("near", "far/hits", "hits"):
        same(read(f"{folder}/linked.h5:{name}"), as_tracks(FLAT))


def test_plane_numbers_survive_writing(folder, tmp_path, same):
    write_tracks(tmp_path / "a.csv", read(folder / "plane.csv"))
    same(with_plane_z(read(tmp_path / "a.csv"), TELESCOPE), as_tracks(FLAT))


def test_plane_numbers_must_fit_the_detector():
    def placed(planes, detector=TELESCOPE):
        return with_plane_z(as_tracks({"x": np.ones(3), "plane": planes}), detector).points[:, 2]

    np.testing.assert_array_equal(placed([0, np.nan, 5]), [0, np.nan, 8])
    np.testing.assert_array_equal(placed([2, 3, 6]), [1, 2.5, 8])
    with pytest.warns(InputWarning, match="count from 0"):
        np.testing.assert_array_equal(placed([1, 2, 3]), [1, 2.5, 3])
    for planes in ([0, 1, 6], [1, 2, 7], [-1, 0, 1], [0, 0.5, 1]):
        with pytest.raises(InputError, match="6 active layers"):
            placed(planes)
    with pytest.raises(InputError, match="no layers"):
        placed([0, 1, 2], jt.get_detector("lar"))


def test_z_and_coordinates_come_before_planes_and_pixels(tmp_path, same):
    same(as_tracks(FLAT | PIXELS | {f"x{n}": IDS for n in range(3)}), as_tracks(FLAT), keys=False)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(raw=records(PIXELS), hits=records(FLAT))
    same(read(tmp_path / "a.h5"), as_tracks(FLAT))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (PIXELS, {}, "'column', 'row' count pixels.*--units"),
        (VOXELS, {"units": "1mm,1mm"}, "'iz' has no unit"),
        (VOXELS, {"units": "0,3mm"}, "Cannot use the units"),
        (VOXELS, {"units": "0mm"}, "Unknown unit"),
        ({"id": np.arange(72)} | XYZ, {}, "No two rows share a value of 'id'"),
        ({"track": IDS, "plane": PLANES, "zz": IDS} | XY, {}, "'zz' may be z"),
    ],
)
def test_refusals(tmp_path, columns, options, message):
    csv(columns)(tmp_path / "a.csv")
    with pytest.raises(InputError, match=message):
        as_tracks(columns, **options)
    for size in (10, 1000):
        with pytest.raises(InputError, match=message):
            plan_parts(tmp_path / "a.csv", max_hits=size, **options)[0].read()


def test_an_unknown_stated_unit_is_settled_by_the_option(tmp_path, same):
    hdf5(records(VOXELS), attributes={"units": "voxels"})(tmp_path / "a.h5")
    with pytest.raises(InputError, match=r"Unknown unit 'voxels'.*--units"):
        read(tmp_path / "a.h5")
    same(read(tmp_path / "a.h5", units="19.53125um"), as_tracks(FLAT))


def test_a_folder_is_one_kind_of_table_and_takes_no_output(tmp_path):
    with pytest.raises(InputError, match="no Parquet file"):
        read(tmp_path)
    pq.write_table(pa.table(FLAT), tmp_path / "a.parquet")
    with pytest.raises(InputError, match="part of the input"):
        write_tracks(tmp_path / "b.parquet", read(tmp_path), inputs=[tmp_path])
    pq.write_table(pa.table(MM, metadata={"units": "mm"}), tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"b\.parquet: Its columns, types or units"):
        read(tmp_path)


def test_broken_json_names_its_line(tmp_path):
    (tmp_path / "a.json").write_text('{"x": [1, 2],\n "z": [1, ')
    with pytest.raises(InputError, match="Line 2 is not valid JSON"):
        read(tmp_path / "a.json")


def test_ndlar_flow(tmp_path, same):
    ids = {"event_id": IDS * 0, "segment_id": np.arange(72), "traj_id": IDS}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["mc_truth/segments/data"] = records(ids | XYZ)
        file["charge/calib_prompt_hits/data"] = records({"id": np.arange(72)} | XYZ)
    for name in ("", ":segments", ":mc_truth/segments"):
        same(read(f"{tmp_path}/a.h5{name}"), as_tracks(POINTS), keys=False)
    with pytest.raises(InputError, match="identifies hits"):
        read(f"{tmp_path}/a.h5:calib_prompt_hits")


def test_geant4_keeps_its_empty_events_and_is_known_in_root(tmp_path):
    columns = "".join(f"#column double[] {axis}\n" for axis in "xz")
    (tmp_path / "a.csv").write_text(f"#class tools::wcsv::ntuple\n{columns}1;2,3;4\n,\n5,6\n")
    tree({axis: ak.Array([[1.0, 2], [], [5]]) for axis in "xz"})(tmp_path / "a.root")
    data = (tmp_path / "a.root").read_bytes()
    (tmp_path / "a.root").write_bytes(data[:4] + (40000).to_bytes(4) + data[8:])
    for name in ("a.csv", "a.root"):
        with pytest.warns(InputWarning, match="Geant4's own is mm"):
            found = read(tmp_path / name)
        assert (found.keys["track_id"].tolist(), found.n_hits.tolist()) == ([0, 1, 2], [2, 0, 1])
