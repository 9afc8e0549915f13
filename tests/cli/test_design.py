import csv

import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main

SPEC = """
detector = "start.toml"
momentum = 100
model = "paper"
free = { position = [0, 20], thickness = [0.02, 0.2] }
constraints = { material = 0.06, least_gap = 0.5 }
"""


@pytest.fixture
def spec(tmp_path):
    start = jt.Detector.uniform_stack(
        planes=12, pitch=1, thickness=0.04, material="silicon", sigma=0.01, name="$^$ [/x]"
    )
    (tmp_path / "start.toml").write_text(start.to_toml())
    (tmp_path / "spec.toml").write_text(SPEC)
    return tmp_path / "spec.toml"


def run(*words):
    return CliRunner().invoke(main, ["design", *map(str, words)])


def rows(path):
    return list(csv.DictReader(x for x in path.read_text().splitlines() if not x.startswith("#")))


@pytest.mark.slow
def test_it_writes_detectors_that_meet_the_constraints_and_measures_the_gain(spec, tmp_path):
    folder = tmp_path / "new" / "result"
    result = run(spec, "-o", folder, "--tradeoff", 2, "--tracks", 2000, "--check-model", "paper")
    assert result.exit_code == 0, result.output
    assert "Converged" in result.stdout and "predicted  measured" in result.stdout
    assert "+-" in (folder / "report.txt").read_text()
    assert (folder / "design.png").read_bytes().startswith(b"\x89PNG")

    start, best = (jt.get_detector(folder / f"{name}.toml") for name in ("start", "best"))
    assert start.length == pytest.approx(11.04) and best.z[0] >= 0 and 19.9 < best.z[-1] <= 20
    assert best.thickness.sum() / best.materials[0].radiation_length <= 0.06
    assert (best.z[1:] - best.z[:-1] - best.thickness[:-1]).min() >= 0.5
    listed = [float(row["best"]) for row in rows(folder / "sensitivity.csv")]
    assert listed == pytest.approx([*best.z, *best.thickness])
    first, last = rows(folder / "tradeoff.csv")
    assert float(first["momentum"]) < float(last["momentum"])
    assert float(first["angle"]) > float(last["angle"])
    lowest = min(float(row["objective"]) for row in rows(folder / "history.csv"))
    assert lowest == pytest.approx(float(first["momentum"]), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o .", "would replace the input"),
        ("-o spec.toml", "is a file"),
        ("-o out --tracks 5", "tracks to simulate"),
        ("-o out --tradeoff 1", "at least 2"),
        ("-o out --check-model gauss", "did you mean 'gaussian'"),
    ],
)
def test_bad_options_change_nothing(spec, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(spec, *options.split())
    assert result.exit_code == 1 and message in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
