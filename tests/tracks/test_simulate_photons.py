"""Where simulated photons convert, and what their file holds."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import jaxtrack as jt
from jaxtrack.cli import main

PHOTONS = {"particle": "photon", "model": "paper"}
FOILS = jt.Detector.stack(
    z=[0, 1, 2, 3, 4, 5],
    thickness=[0.2, 1e-6, 0.1, 1e-6, 1e-6, 1],
    material=["tungsten", "silicon"] * 2 + ["silicon", "tungsten"],
    active=[False, True, False, True, True, False],
    sigma=1e-7,
)


def test_photons_convert_as_they_are_attenuated_and_scatter_only_behind_the_vertex():
    slope = 0.75
    tracks = jt.simulate(FOILS, 10_000, tracks=4000, direction=(slope, 0, 1), **PHOTONS)
    assert_array_equal(tracks.keys["event"], np.arange(8000) // 2)
    assert_allclose(np.hypot(tracks.p_true, 0.511).reshape(-1, 2).sum(1), 10_000)
    mu = 0.1124 * 19.3 * np.hypot(1, slope)  # XCOM's, for each cm of depth
    early = tracks.n_hits == 3
    assert np.isin(tracks.n_hits, (2, 3)).mean() > 0.99  # the slowest turn back
    assert early.mean() == pytest.approx(np.expm1(-0.2 * mu) / np.expm1(-0.3 * mu), abs=0.02)

    # The first hit lies on the line from the vertex, and so gives its depth.
    first = tracks.points[tracks.offsets[:-1]][early & (tracks.p_true > 5000)]
    depth = 1 - first[:, 0] / slope
    assert np.mean((depth > -0.01) & (depth < 0.21)) > 0.98
    assert np.mean(depth < 0.1) == pytest.approx(1 / (1 + np.exp(-0.1 * mu)), abs=0.03)

    fast = tracks.take(early & (tracks.p_true > 1000))
    hits = fast.points.reshape(-1, 3, 3)
    kick = (hits[:, 2, 1] - hits[:, 1, 1]) * fast.p_true / np.hypot(1, slope)
    behind = 0.3 - (1 / mu - 0.2 / np.expm1(0.2 * mu))
    assert kick.std() == pytest.approx(13.6 * (behind * np.hypot(1, slope) / 0.3504) ** 0.5, 0.05)


def test_a_photon_depends_on_its_seed_and_number_alone():
    few, many = (jt.simulate(FOILS, 100, tracks=n, seed=3, **PHOTONS) for n in (5, 1500))
    assert_array_equal(few.points, many.points[: len(few.points)])
    assert not np.array_equal(few.p_true, jt.simulate(FOILS, 100, tracks=5, **PHOTONS).p_true)


def test_in_a_gas_they_convert_at_any_depth():
    tracks = jt.simulate(jt.get_detector("gas").replace(pitch=1), 100, tracks=3000, **PHOTONS)
    counts = np.bincount(tracks.n_hits[::2], minlength=31)
    assert counts[0] == 0 and len(counts) == 31 and np.abs(counts[1:] - 100).max() < 40


def test_the_file_goes_straight_into_a_fit_of_pairs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    both = "--detector silicon --model paper"
    made = f"simulate {both} --particle photon --momentum 200 --tracks 60 -o hits.csv"
    assert "given apart" in CliRunner().invoke(main, made).stdout
    fitted = CliRunner().invoke(main, f"fit hits.csv {both} --pairs -o photons.csv")
    assert fitted.exit_code == 0, fitted.output
    photons = pd.read_csv("photons.csv", comment="#")
    assert_allclose(photons.energy_true, np.full(60, 200))
    assert photons.energy.median() == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.simulate("gas", 2, **PHOTONS), "photon's energy"),
        (lambda: jt.simulate(FOILS.replace(thickness=0), 100, **PHOTONS), "no matter"),
        (lambda: jt.fit([np.eye(3)], "gas", particle="photon"), "--pairs"),
    ],
)
def test_what_cannot_be_done_is_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()
