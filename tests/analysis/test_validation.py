"""The tests that need no truth pass what is right, and fail what is wrong."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.io import write_tracks
from tests.fitting.samples import geant4, scores

PAPER = {"model": "paper"}


@pytest.fixture(scope="module")
def electrons():
    return jt.simulate("silicon", np.geomspace(20, 200, 1500), seed=1, **PAPER)


def test_the_halves_of_a_stack_state_its_resolution(electrons):
    found = jt.validate(electrons, "silicon", **PAPER)
    true = scores(jt.fit(electrons, "silicon", **PAPER))["resolution"]
    assert found.passed and found.resolution[0] == pytest.approx(true, rel=0.1)
    assert found.pull_width[0] == pytest.approx(1, abs=0.06)
    by_momentum = found.resolution[found.split == "momentum"]
    assert len(by_momentum) == 3 and np.all(np.diff(by_momentum) > 0)
    assert found.n_tracks[found.split == "momentum"].sum() == found.n_tracks[0]
    assert (found.test[-1], found.n_tracks[-1], found.verdict[-1]) == ("range", 0, "too_few")


def test_halves_that_scatter_unlike_fail(electrons):
    stretch = np.where(electrons.points[:, 2:] > 28, [1.3, 1.3, 1], 1)
    middle = np.repeat([track[28] for track in electrons], 56, axis=0)
    bent = replace(electrons, points=middle + (electrons.points - middle) * stretch)
    found = jt.validate(bent, "silicon", **PAPER)
    assert found.verdict[0] == "fail" and found.scale[0] > 1.2
    assert "The halves test fails." in repr(found)


def test_a_few_tracks_give_no_verdict_and_none_an_error(electrons):
    found = jt.validate(electrons.take(slice(10)), "silicon", **PAPER)
    assert set(found.verdict) == {"too_few"} and not found.passed
    assert len(jt.plot.plot_validation(found).axes) == 3
    with pytest.raises(jt.InputError, match="No track can be fitted"):
        jt.validate([electrons[0][:2]], "silicon", **PAPER)
    with pytest.raises(jt.InputError, match="leave out beam"):
        jt.validate(electrons, "silicon", beam=True)


def test_the_command_tests_all_files_and_draws_them(electrons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tracks("a.parquet", electrons.take(slice(700)))
    write_tracks("b.parquet", electrons.take(slice(700, None)))
    (tmp_path / "d.toml").write_text(jt.get_detector("silicon").replace(name="<b>").to_toml())
    words = "validate a.parquet b.parquet --detector d.toml --model paper -o v.csv --report v.html"
    run = CliRunner().invoke(main, words.split())
    assert run.exit_code == 0 and "The halves test passes" in run.output
    expected = jt.validate(electrons, "silicon", **PAPER).to_pandas()
    pd.testing.assert_frame_equal(pd.read_csv("v.csv"), expected, check_dtype=False)
    page = (tmp_path / "v.html").read_text()
    assert "data:image/png" in page and "&lt;b&gt;" in page and "<b>" not in page
    run = CliRunner().invoke(
        main, words.replace("b.parquet", "none.csv").replace("v.c", "w.c").split()
    )
    assert run.exit_code == 1 and "none.csv" in run.output and not (tmp_path / "w.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 0.8, 1.2])
def test_the_range_gives_the_scale_of_geant4s_muons(scale):
    detector = jt.get_detector("lar").replace(scattering_scale=scale)
    found = jt.validate(geant4("lar_contained"), detector, stopping=True)
    row = np.flatnonzero(found.test == "range")[0]
    assert found.scale[row] == pytest.approx(scale, abs=3 * found.scale_error[row])
    assert found.scale_error[row] < 0.02 * scale
    assert (found.verdict[row], found.passed) == (("pass", True) if scale == 1 else ("fail", False))


@pytest.mark.slow
def test_each_track_is_halved_along_its_own_direction_and_as_its_own_particle():
    muons, protons = geant4("lar_contained"), geant4("lar_protons")
    points = [muons[i] for i in range(64)] + [protons[i] for i in range(64)]
    given = [x[:: (-1) ** i] for i, x in enumerate(points)]
    found = jt.validate(given, "lar", particle="muon,proton", direction="auto")
    assert found.verdict[0] == "pass" and found.scale_error[0] < 0.025
