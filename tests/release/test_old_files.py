"""Files that 0.1.0 wrote open whole, and today's files hold all that those did."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtrack as jt
from tests.release import interface
from tests.release.interface import FITS, FORMATS, KEPT, open_table, run

OLD = json.loads((KEPT / "interface.json").read_text("utf-8"))
RESULTS = [f"{kind}.parquet" for kind in FITS if kind != "combined"]
RESULTS += [f"combined.{suffix}" for suffix in FORMATS]
pytestmark = pytest.mark.usefixtures("among_kept_files")


def assert_same(new, old, where="value"):
    """Nested lists and dicts are equal, their numbers to rounding."""
    if isinstance(old, dict):
        assert new.keys() == old.keys(), where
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


@pytest.mark.parametrize("name", OLD["detectors"])
def test_a_detector_reads_as_it_did(name):
    assert_same(interface.detector_values(jt.get_detector(name)), OLD["detectors"][name])


@pytest.mark.parametrize("name", OLD["materials"])
def test_a_named_material_keeps_its_constants(name):
    bulk = jt.Detector.bulk(name, sigma=1, pitch=1, length=9)
    assert_same(interface.detector_values(bulk)["medium"], OLD["materials"][name])


@pytest.mark.parametrize("name", OLD["specs"])
def test_a_design_specification_reads_as_it_did(name):
    assert_same(interface.spec_values(jt.design.read_spec(name)), OLD["specs"][name])


@pytest.mark.parametrize("suffix", FORMATS)
def test_simulated_hits_open_whole(suffix):
    tracks, stored = jt.read(f"hits.{suffix}"), pd.read_parquet("hits.parquet")
    np.testing.assert_array_equal(tracks.points, stored[["x", "y", "z"]])
    assert list(tracks.n_hits) == [56] * 4 and list(tracks.p_true) == [50] * 4
    assert {name: list(ids) for name, ids in tracks.keys.items()} == {"track_id": [0, 1, 2, 3]}


@pytest.mark.parametrize("suffix", FORMATS)
def test_simulated_hits_keep_their_columns(suffix, tmp_path):
    run(interface.SIMULATE, path := tmp_path / f"hits.{suffix}")
    new, old = assert_holds_as_much(path, path.name)
    for name in ("track_id", "z", "p_true"):
        np.testing.assert_array_equal(new[name], old[name])


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.slow
def test_a_result_keeps_its_columns_and_meaning(name, tmp_path):
    path = tmp_path / name
    run(f"fit {FITS[path.stem]}", path)
    new, old = assert_holds_as_much(path, f"results/{name}")
    # The second muon is too fast to show its mass or its direction, so either choice is right.
    rows = slice(1) if path.stem in ("direction", "particles", "combined") else slice(None)
    new, old = ({column: table[column][rows] for column in old} for table in (new, old))
    exact = "file event track track_id status n_hits n_dropped p_true particle reversed"
    for column in old.keys() & set(exact.split()):
        np.testing.assert_array_equal(new[column], old[column], column)
    if "--model paper" in FITS[path.stem]:  # The paper defines this estimate, so it cannot move.
        for column in ("p", "p_low", "p_high", "length", "ndf"):
            np.testing.assert_allclose(new[column], old[column], rtol=1e-3, err_msg=column)
    else:
        assert np.all((old["p_low"] < new["p"]) & (new["p"] < old["p_high"]))


def test_every_status_is_still_given(tmp_path):
    seen = set()
    for kind in ("two_keys", "stopping"):
        run(f"fit {FITS[kind]}", tmp_path / "fits.csv")
        seen.update(pd.read_csv(tmp_path / "fits.csv")["status"])
    words = "ok straight does_not_stop too_few_hits out_of_order off_plane failed"
    assert seen == set(words.split())


@pytest.fixture(scope="module")
def report_with(tmp_path_factory):
    """The report on two tracks, against a table of true momenta."""
    fit = jt.fit(jt.read(KEPT / "hits.parquet").take([0, 1]), "silicon", model="paper")
    page = tmp_path_factory.mktemp("report") / "report.html"

    def report(truth):
        jt.plot.write_report(page, fit, truth=truth)
        return page.read_text("utf-8").replace(str(truth), "").replace(truth.name, "")

    return report


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_old_result_serves_as_a_table_of_momenta(report_with, suffix, tmp_path):
    """`truth=` is the public way in which jaxtrack opens a result."""
    table = pd.read_parquet("results/combined.parquet")[["track_id", "p"]]
    table.to_parquet(tmp_path / "same.parquet")
    page = report_with(KEPT / "results" / f"combined.{suffix}")
    is_same = page == report_with(tmp_path / "same.parquet")  # too long for pytest to explain
    assert is_same
    if suffix == FORMATS[0]:  # The page does show the momenta.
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
