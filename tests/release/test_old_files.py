"""Files that a release wrote open whole, and today's files hold all that those did."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtrack as jt
from tests.release import interface
from tests.release.interface import BROKEN, FITS, KEPT, KINKED, each, open_table, run

OLD = {release: interface.described(release) for release in interface.RELEASES}
RESULTS = [(release, name) for release, names in interface.RESULTS.items() for name in names]
HITS = [
    (release, path.suffix[1:]) for release in KEPT for path in sorted(KEPT[release].glob("hits.*"))
]
# The columns of an exact fit that are held to 1e-3 of their value, and to 1e-3 of 1.
FIXED = "p p_low p_high length chi2 ndf sigma_angle energy energy_low energy_high energy_true"
SHARES = "direction_x direction_y direction_z background spread"
pytestmark = pytest.mark.usefixtures("among_kept_files")


def assert_same(new, old, where="value"):
    """Nested lists and dicts are equal, their numbers to rounding. A dict may gain keys."""
    if isinstance(old, dict):
        assert new.keys() >= old.keys(), where
        for key in old:
            assert_same(new[key], old[key], f"{where}[{key!r}]")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_same(*pair, f"{where}[{index}]")
    else:
        assert new == (pytest.approx(old, rel=1e-12) if isinstance(old, float) else old), where


def assert_holds_as_much(new_path, old_path):
    """The old columns are there in order with their types, and so is the old metadata."""
    (new, new_types, new_record), (old, old_types, old_record) = map(
        open_table, (new_path, Path(old_path))
    )
    assert [(name, new_types[name]) for name in new if name in old] == list(old_types.items())
    for key, value in old_record.items():
        if key == "version":
            assert new_record[key] == jt.__version__
        elif key == "detector":
            files = [new_path.with_name(name) for name in ("new.toml", "old.toml")]
            for file, text in zip(files, (new_record[key], value), strict=True):
                file.write_text(text, "utf-8")
            assert jt.get_detector(files[0]) == jt.get_detector(files[1])
        else:
            assert new_record[key] == value, key
    return new, old


@pytest.mark.parametrize(("release", "name"), each("detectors"))
def test_a_detector_reads_as_it_did(release, name):
    assert_same(interface.detector_values(jt.get_detector(name)), OLD[release]["detectors"][name])


@pytest.mark.parametrize(("release", "name"), each("detectors"))
def test_a_detector_loses_nothing_when_written_again(name, tmp_path):
    detector = jt.get_detector(name)
    (tmp_path / "again.toml").write_text(detector.to_toml(), "utf-8")
    assert jt.get_detector(tmp_path / "again.toml") == detector


@pytest.mark.parametrize("release", ["0.2.0"])
@pytest.mark.parametrize("name", ["strips", "emulsion"])
def test_a_preset_is_what_its_file_says(name):
    assert jt.get_detector(name) == jt.get_detector(f"detectors/{name}.toml")


@pytest.mark.parametrize(("release", "name"), each("materials"))
def test_a_named_material_keeps_its_constants(release, name):
    bulk = jt.Detector.bulk(name, sigma=1, pitch=1, length=9)
    assert_same(interface.detector_values(bulk)["medium"], OLD[release]["materials"][name])


@pytest.mark.parametrize(("release", "name"), each("specs"))
def test_a_design_specification_reads_as_it_did(release, name):
    assert_same(interface.spec_values(jt.design.read_spec(name)), OLD[release]["specs"][name])


@pytest.mark.parametrize(("release", "suffix"), HITS)
def test_simulated_hits_open_whole(suffix):
    tracks, stored = jt.read(f"hits.{suffix}"), pd.read_parquet("hits.parquet")
    np.testing.assert_array_equal(tracks.points, stored[["x", "y", "z"]])
    assert list(tracks.n_hits) == [56] * 4 and list(tracks.p_true) == [50] * 4
    assert {name: list(ids) for name, ids in tracks.keys.items()} == {"track_id": [0, 1, 2, 3]}


@pytest.mark.parametrize(("release", "suffix"), HITS)
def test_simulated_hits_keep_their_columns(suffix, tmp_path):
    run(interface.SIMULATE, path := tmp_path / f"hits.{suffix}")
    new, old = assert_holds_as_much(path, path.name)
    for name in ("track_id", "z", "p_true"):
        np.testing.assert_array_equal(new[name], old[name])


def assert_diagnosed_alike(new, old):
    """The columns of `moliere` mean what they did, however it now finds them."""
    np.testing.assert_allclose(new["p_min"], old["p_min"], rtol=0.05)
    assert np.all((new["fit_probability"] >= 0) & (new["fit_probability"] <= 1))
    assert np.isfinite([new["error_pull"], new["direction_pull"]]).all()
    if "n_breaks" in old:  # only in a bulk
        assert not new["n_breaks"][:KINKED].any()
    if len(old["p"]) > KINKED:
        assert new["kink_at"][KINKED] == pytest.approx(old["kink_at"][KINKED], abs=3)
        assert new["kink_angle"][KINKED] == pytest.approx(old["kink_angle"][KINKED], rel=0.3)
        assert new["n_breaks"][BROKEN] == old["n_breaks"][BROKEN] == 1


@pytest.mark.parametrize(("release", "name"), RESULTS)
@pytest.mark.slow
def test_a_result_keeps_its_columns_and_meaning(release, name, tmp_path):
    path = tmp_path / name
    words = FITS[release][path.stem]
    run(f"fit {words}", path)
    new, old = assert_holds_as_much(path, f"results/{name}")
    exact = "file event track track_id status n_dropped p_true particle reversed n_tracks"
    if "--model" in words:
        exact += " n_hits"
    elif "p_min" in old:
        assert_diagnosed_alike(new, old)

    if path.stem == "unbunched":  # Its hit errors are a third of the pitch, so the angle is large.
        tracks, names = jt.read("long.parquet"), [f"direction_{axis}" for axis in "xyz"]
        options = {"model": "gaussian", "bunching": False}
        with warnings.catch_warnings(action="ignore", category=jt.InputWarning):
            axes = [
                jt.examine(tracks.take(k), "lar", **options).axes[0] for k in range(len(tracks))
            ]
        turned = turned_by_its_angle(np.transpose([old[name] for name in names]), np.array(axes))
        old = {**old, **dict(zip(names, turned.T, strict=True))}

    rows = slice(None)
    if path.stem in ("direction", "particles", "combined"):
        # The second muon is too fast to show its mass or its direction, so either choice is right.
        rows = slice(1)
    elif path.stem in ("argon", "bunched"):
        # What a kink or a step says of the momentum is the fit's choice.
        rows = slice(KINKED)
    new, old = ({column: table[column][rows] for column in old} for table in (new, old))
    for column in old.keys() & set(exact.split()):
        np.testing.assert_array_equal(new[column], old[column], column)
    if "--model paper" in words or "--no-bunching" in words:  # These leave nothing to choose.
        for column in old.keys() & set(FIXED.split()):
            np.testing.assert_allclose(new[column], old[column], rtol=1e-3, err_msg=column)
        for column in old.keys() & set(SHARES.split()):
            np.testing.assert_allclose(new[column], old[column], atol=1e-3, err_msg=column)
    else:
        assert np.all((old["p_low"] < new["p"]) & (new["p"] < old["p_high"]))


def turned_by_its_angle(direction, axes):
    """0.2.0 took the fitted angle from the reference curve for a slope."""
    tangent = np.cross(axes[:, 0], axes[:, 1])
    turn = direction / (direction * tangent).sum(1, keepdims=True) - tangent
    angle = np.linalg.norm(turn, axis=1, keepdims=True)
    return np.cos(angle) * tangent + np.sinc(angle / np.pi) * turn


@pytest.mark.parametrize("release", ["0.2.0"])
@pytest.mark.parametrize("model", interface.EXAMINED)
@pytest.mark.slow
def test_the_states_and_pulls_of_each_hit_are_as_they_were(model):
    new = interface.examined_values(model)
    with np.load(f"results/examined_{model}.npz") as file:
        old = dict(file)
    for name in ("filtered.direction", "smoothed.direction"):
        old[name] = turned_by_its_angle(old[name], old["axes"])
    # What a change of 1e-3 in the momentum may bring, in cm, rad and standard deviations.
    tolerances = {"distance": 1e-3, "pulls": 5e-3}
    for name, values in old.items():
        assert new[name].shape == values.shape, name
        scale, tolerance = 1, tolerances.get(name, 1e-4)
        if name.endswith("covariance"):
            sigma = np.sqrt(np.diagonal(values, axis1=-2, axis2=-1))
            scale, tolerance = np.nan_to_num(sigma[..., None] * sigma[..., None, :], nan=1), 3e-3
        np.testing.assert_allclose(
            new[name] / scale, values / scale, rtol=0, atol=tolerance, err_msg=name
        )


@pytest.mark.parametrize("release", ["0.1.0"])
def test_every_status_is_still_given(release, tmp_path):
    seen = set()
    for kind in ("two_keys", "stopping"):
        run(f"fit {FITS[release][kind]}", tmp_path / "fits.csv")
        seen.update(pd.read_csv(tmp_path / "fits.csv")["status"])
    words = "ok straight does_not_stop too_few_hits out_of_order off_plane failed"
    assert seen == set(words.split())


@pytest.fixture(scope="module")
def report_with(tmp_path_factory):
    """The report on two tracks, against a table of true momenta."""
    fit = jt.fit(jt.read(KEPT["0.1.0"] / "hits.parquet").take([0, 1]), "silicon", model="paper")
    page = tmp_path_factory.mktemp("report") / "report.html"

    def report(truth):
        jt.plot.write_report(page, fit, truth=truth)
        return page.read_text("utf-8").replace(str(truth), "").replace(truth.name, "")

    return report


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, name in RESULTS if "combined" in name or name == "paper.root"],
)
def test_an_old_result_serves_as_a_table_of_momenta(report_with, name, tmp_path):
    """`truth=` is the public way in which jaxtrack opens a result."""
    path = Path("results", name)
    table = pd.DataFrame(open_table(path)[0]).filter(["track_id", "p", "p_true"])
    table.to_parquet(tmp_path / "same.parquet")
    page = report_with(path)
    is_same = page == report_with(tmp_path / "same.parquet")  # too long for pytest to explain
    assert is_same
    if path.suffix == ".csv":  # The page does show the momenta.
        table.assign(p=2 * table["p"]).to_parquet(tmp_path / "other.parquet")
        assert page != report_with(tmp_path / "other.parquet")


def test_the_table_of_resolutions_is_as_it_was(tmp_path):
    run(interface.RESOLUTION, tmp_path / "table.csv")
    new, old = assert_holds_as_much(tmp_path / "table.csv", "resolution.csv")
    in_python = jt.theory.resolution_table("silicon", [10, 50, 200], model="paper")
    for name in old:
        np.testing.assert_allclose([new[name], in_python[name]], [old[name]] * 2, rtol=1e-6)


def test_a_design_writes_the_same_files(tmp_path):
    run(interface.DESIGN, tmp_path)
    kept = {path.name for path in Path("design").iterdir()}
    assert kept | {"design.png"} <= {path.name for path in tmp_path.iterdir()}
    for name in ("history.csv", "sensitivity.csv", "tradeoff.csv"):
        assert_holds_as_much(tmp_path / name, f"design/{name}")
    assert jt.get_detector(tmp_path / "start.toml") == jt.get_detector("design/start.toml")
    new, old = map(jt.get_detector, (tmp_path / "best.toml", "design/best.toml"))
    np.testing.assert_allclose(new.z, old.z, atol=0.02)
