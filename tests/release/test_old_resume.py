"""`--resume` finishes a run that a release began, with no rows of another version."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main
from tests.release.interface import KEPT

HITS = ["run1.parquet", "run2.parquet", "run3.parquet"]
MODIFIED = 1_700_000_000
DETECTOR = "the detector or its hit error"
REFITTED = "The finished parts are from jaxtrack {}, so they are fitted again."
# How two versions compare their records needs only one release, and one that is not today's.
only_the_first = pytest.mark.parametrize("release", ["0.1.0"])


@pytest.fixture(autouse=True)
def interrupted(release, tmp_path, monkeypatch):
    """The old runs, with a momentum in their parts that would show in any result."""
    shutil.copytree(KEPT[release] / "resume", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name in HITS:
        os.utime(name, (MODIFIED, MODIFIED))
    parts = list(tmp_path.glob("*.resume/*.parquet"))
    assert len(parts) == 2 * len(list(tmp_path.glob("*.resume"))) > 0
    for part in parts:
        table = pq.read_table(part)
        marked = pa.array(np.full(len(table), -1.0))
        pq.write_table(table.set_column(table.column_names.index("p"), "p", marked), part)


def resume(*options, output="fits.csv"):
    words = ["fit", *HITS, "--detector", "silicon", "--model", "paper", "-o", output, "--resume"]
    return CliRunner().invoke(main, [*words, *options], catch_exceptions=False)


def edit_record(name, change, output="fits.csv"):
    path = Path(f"{output}.resume/jaxtrack-run.json")
    manifest = json.loads(path.read_text("utf-8"))
    before = manifest["run"].pop(name, None)
    if change is not None:
        manifest["run"][name] = change(before)
        assert manifest["run"][name] != before
    path.write_text(json.dumps(manifest), "utf-8")


def assert_finished(result, release, output="fits.csv"):
    assert result.exit_code == 0, result.stderr
    table = pd.read_csv(output)
    assert list(table["file"]) == [name for name in HITS for _ in range(4)]
    if release == jt.__version__:
        assert "2 of 3 parts were already finished" in result.stderr
        assert list(table["p"] == -1) == [True] * 8 + [False] * 4
    else:
        assert REFITTED.format(release) in result.stderr
        assert "already finished" not in result.stderr and (table["p"] > 0).all()
    assert not Path(f"{output}.resume").exists()
    return table


def assert_refused(result, cause, output="fits.csv"):
    assert result.exit_code == 1
    assert f"{cause} changed" in result.stderr
    assert not Path(output).exists()
    assert len(list(Path(f"{output}.resume").glob("*.parquet"))) == 2


def test_the_run_is_finished(release):
    p = assert_finished(resume(), release)["p"]
    fresh = np.concatenate([jt.fit(jt.read(name), "silicon", model="paper").p for name in HITS])
    np.testing.assert_allclose(p[p != -1], fresh[p != -1], rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--direction backward", "the option --direction"),
        ("--model gaussian", "the option --model"),
        ("--particle muon", "the option --particle"),
        ("--units mm", "the option --units"),
        ("--sigma 0.007", "the option --sigma"),
        ("--detector gas", DETECTOR),
        ("more.csv", "the list of input files"),
    ],
)
def test_other_options_are_refused(change, cause):
    assert_refused(resume(*change.split()), cause)


@pytest.mark.parametrize(
    "change", [{"sigma": 0.008}, {"correlation": 0.2}, {"thickness": 0.06}], ids=str
)
def test_an_edited_detector_is_refused(change):
    Path("edited.toml").write_text(jt.get_detector("silicon").replace(**change).to_toml(), "utf-8")
    assert_refused(resume("--detector", "edited.toml"), DETECTOR)


@pytest.mark.parametrize("change", [os.utime, os.remove])
def test_a_changed_file_is_refused(change):
    change("run2.parquet")
    assert_refused(resume(), "the file run2.parquet")


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("the option --bunching", None),
        ("the option --of-another-version", lambda _: True),
        (DETECTOR, lambda text: "key_of_another_version = 1\n" + text),
        (DETECTOR, lambda text: text + "key_of_a_material = 1\n"),
        (DETECTOR, lambda text: "correlation = 0.0\n" + text),
        ("the file run1.parquet", lambda old: [[*old[0][:2], [n, n + 112]] for n in (0, 112)]),
    ],
    ids=["fewer options", "more options", "detector key", "material key", "default", "division"],
)
@only_the_first
def test_what_versions_record_differently_is_no_change(release, name, change):
    edit_record(name, change)
    assert_finished(resume(), release)


@only_the_first
def test_measured_hit_errors_may_differ_but_the_geometry_may_not(release):
    def replaced(**changes):
        def change(text):
            Path("recorded.toml").write_text(text, "utf-8")
            return jt.get_detector("recorded.toml").replace(**changes).to_toml()

        edit_record(DETECTOR, change, "measured.csv")
        return resume("--sigma", "fit", output="measured.csv")

    assert_refused(replaced(thickness=0.06), DETECTOR, "measured.csv")
    assert_finished(replaced(thickness=0.05, sigma=0.02, correlation=0.4), release, "measured.csv")
