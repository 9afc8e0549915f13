import json
import os
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxtrack as jt
from jaxtrack.inference.status import ADVICE
from jaxtrack.io import read_table, write_table, write_tracks


@pytest.mark.parametrize("suffix", ["csv", "parquet", "h5", "root"])
def test_the_file_holds_what_the_library_finds(fit, split, expected, suffix):
    result = fit(*split(1), "-o", f"fits.{suffix}")
    assert (result.exit_code, result.stdout) == (0, "")
    assert "Fitted 600 tracks with 33,600 hits" in result.stderr
    table = read_table(f"fits.{suffix}")
    assert list(table) == list(expected.columns)
    for name, values in expected.columns.items():
        np.testing.assert_array_equal(table[name], values)
    assert sorted(os.listdir()) == [f"fits.{suffix}", "hits0.parquet"]


def test_the_options_are_used_and_recorded(fit, split, tracks):
    fit(*split(1), "--sigma", "0.0071", "--direction", "backward", "-o", "fits.parquet")
    direct = jt.fit(tracks, "silicon", model="paper", sigma=0.0071, direction="backward")
    np.testing.assert_array_equal(read_table("fits.parquet")["p"], direct.p)
    record = json.loads(pq.read_schema("fits.parquet").metadata[b"jaxtrack"])
    assert (record["model"], record["direction"]) == ("paper", "backward")
    assert "0.0071" in record["detector"]


def test_without_an_output_every_row_is_printed(fit, split, expected):
    head, *rows = fit(*split(3)).stdout.splitlines()
    assert head.split()[:3] == ["file", "track_id", "p"]
    np.testing.assert_allclose([float(row.split()[2]) for row in rows], expected.p, rtol=1e-3)


def test_the_summary_advises_on_the_statuses_that_occur(fit, tracks):
    some = tracks.take(slice(3)).keep_hits(np.arange(3 * 56) < 2 * 56 + 2)
    some.points[10] = np.nan
    write_tracks("hits.parquet", some)
    said = fit("hits.parquet").stderr
    assert f"1 too_few_hits  {ADVICE['too_few_hits']}" in said
    assert ADVICE["failed"] not in said
    assert "Hits left out: 1 in cleaning" in said


def test_a_wrong_hit_error_draws_a_warning(fit, split):
    assert "Warning: The chi-square" in fit(*split(1), "--sigma", "0.05").stderr


def test_files_with_different_columns_lose_nothing(fit, tracks, expected):
    bare = replace(tracks.take([0, 1]), p_true=None, keys={"track_id": np.array([2**62 + 1, 5])})
    keys = {"event": np.array(["007", "x"], object), "track_id": np.array([1, 1])}
    write_tracks("bare.parquet", bare)
    write_tracks("keyed.parquet", replace(tracks.take([2, 3]), keys=keys))
    for output in ("fits.csv", "fits.parquet", "fits.h5", "fits.root"):
        assert fit("bare.parquet", "keyed.parquet", "-o", output).exit_code == 0
    table = pq.read_table("fits.parquet").to_pydict()
    assert list(table)[:4] == ["file", "track_id", "event", "p"]
    assert table["file"] == ["bare.parquet"] * 2 + ["keyed.parquet"] * 2
    assert table["track_id"] == [2**62 + 1, 5, 1, 1]
    assert table["event"] == ["", "", "007", "x"]
    np.testing.assert_array_equal(table["p_true"], [np.nan, np.nan, 50, 50])
    np.testing.assert_allclose(table["p"], expected.p[:4], rtol=1e-9)


def test_unreadable_files_are_reported_and_the_others_kept(fit, split, folder, expected):
    first, second = split(2)
    (folder / "cut.parquet").write_bytes((folder / first).read_bytes()[:999])
    (folder / "ragged.csv").write_text("track_id,x,y,z\n" + "1,0,0,0\n" * 99 + "1,0\n")
    result = fit("cut.parquet", first, "ragged.csv", "absent.csv", second, "-o", "fits.csv")
    assert result.exit_code == 1
    assert "3 of 5 files" in result.stderr
    assert all(
        f"\n{name}: " in result.stderr for name in ("cut.parquet", "ragged.csv", "absent.csv")
    )
    np.testing.assert_allclose(read_table("fits.csv")["p"], expected.p, rtol=1e-9)


def test_an_earlier_output_survives_if_nothing_can_be_read(fit, folder):
    (folder / "fits.csv").write_text("earlier")
    (folder / "ragged.csv").write_text("track_id,x,y,z\n" + "1,0,0,0\n" * 99 + "1,0\n")
    result = fit("ragged.csv", "-o", "fits.csv")
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: ragged.csv: Line 101")
    assert (folder / "fits.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["fits.csv", "ragged.csv"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("-o hits0.parquet", "would replace the input"),
        ("--report hits0.parquet", "would replace the input"),
        ("--detector own.csv -o own.csv", "would replace the input"),
        ("--report r.html --truth own.csv -o own.csv", "would replace the input"),
        ("-o fits.csv --report ./fits.csv", "would replace the output"),
        ("-o fits.xlsx", "end it in .csv"),
        ("-o nowhere/fits.csv", "does not exist"),
        ("./hits0.parquet", "given twice"),
        ("--sigma 0,1", "Cannot read --sigma"),
        ("--particle moun", "did you mean 'muon'"),
        ("--resume", "give the same -o"),
        ("--truth own.csv", "give --report too"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_refusals_are_one_line_and_change_nothing(fit, split, folder, words, cause):
    names = split(1)
    (folder / "own.csv").write_text(jt.get_detector("silicon").to_toml())
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = fit(*names, *words.split())
    assert result.exit_code == 1
    assert cause in result.stderr
    assert result.stderr.count("\n") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_columns_and_units_reach_the_reader(fit, tracks, expected):
    u, v, w = tracks.points.T * 10
    write_table("hits.csv", {"n": np.repeat(np.arange(600), 56), "u": u, "v": v, "w": w})
    fit("hits.csv", "--columns", "x=u,y=v,z=w,track_id=n", "--units", "mm", "-o", "fits.csv")
    np.testing.assert_allclose(read_table("fits.csv")["p"], expected.p, rtol=1e-7)


@pytest.mark.slow
def test_measured_hit_errors_are_printed_and_used(fit, split, tracks):
    said = fit("absent.csv", *split(1), "--sigma", "fit", "-o", "fits.csv").stderr
    direct = jt.fit(tracks, "silicon", model="paper", sigma="fit")
    assert f"Measured hit errors: {direct.detector.sigma[0, 0]:.4g}" in said
    np.testing.assert_allclose(read_table("fits.csv")["p"], direct.p, rtol=1e-9)


@pytest.mark.slow
def test_a_report_covers_files_with_different_columns(fit, tracks, folder):
    write_tracks("bare.parquet", replace(tracks.take(slice(200)), p_true=None))
    write_tracks("known.parquet", tracks.take(slice(200, 600)))
    result = fit("bare.parquet", "known.parquet", "--report", "page.html")
    assert result.exit_code == 0
    assert len(result.stdout.splitlines()) == 601
    assert "600" in (folder / "page.html").read_text(encoding="utf-8").partition("<svg")[0]


@pytest.mark.slow
def test_the_truth_reaches_the_report(fit, split, folder):
    write_table("known.csv", {"track_id": np.arange(600), "p": np.full(600, 50.0)})
    result = fit(*split(1), "--report", "page.html", "--truth", "known.csv", "-o", "fits.csv")
    assert "Wrote fits.csv and page.html." in result.stderr
    assert "known.csv" in (folder / "page.html").read_text(encoding="utf-8")
