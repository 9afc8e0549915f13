from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from scripts.samples import Beam, trajectories
from scripts.score import score, score_errors
from scripts.smear import smear, write_hits

needs_geant4 = pytest.mark.skipif(not find_spec("geant4_pybind"), reason="needs geant4-pybind")


def straight(counts):
    depth = np.concatenate([0.3 * np.arange(count) for count in counts])
    ids = np.repeat(np.arange(len(counts)), counts)
    return pd.DataFrame({"track_id": ids, "x": 0.0, "y": 0.0, "z": depth, "p": 9000 - depth})


def test_score_of_a_normal_spread():
    p = 110 + 11 * norm.ppf((np.arange(10000) + 0.5) / 10000)
    figures = score(p, p - 21, p + 1, np.full(len(p), 100))
    expected = {"bias": 0.1, "resolution": 0.1, "coverage": 0.6827, "far": 0}
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=3e-4)
    errors = score_errors(p, p - 21, p + 1, np.full(len(p), 100))
    assert errors["coverage"] == pytest.approx(np.sqrt(0.6827 * 0.3173 / len(p)), rel=0.15)
    assert errors["bias"] == pytest.approx(0.11 * np.sqrt(np.pi / 2 / len(p)), rel=0.25)


def test_only_a_track_that_is_ok_can_mislead():
    # The interval reaches 0.1 to either side in 1/p, and the truths lie 2.9 or 3.1 times as far.
    truth = 1 / np.array([1.29, 0.71, 1.31, 0.69, 1.31, 1.31])
    status = ["ok"] * 4 + ["poor_fit", "straight"]
    figures = score(1, 1 / 1.1, 1 / 0.9, truth, status)
    assert (figures["misled"], figures["poor_fit"]) == pytest.approx((2 / 6, 1 / 6))
    assert score_errors(1, 1 / 1.1, 1 / 0.9, truth, status)["poor_fit"] == pytest.approx(0.15, 0.2)


def test_no_answer_counts_as_infinite_and_uncovered():
    figures = score([1, 2, np.nan], [0, 0, np.nan], [3, 3, np.nan], [1, 1, 1])
    assert figures["bias"] == 1
    assert (figures["coverage"], figures["far"]) == pytest.approx((2 / 3, 1 / 3))


def test_planes_are_smeared_across_only_and_survive_the_file(tmp_path):
    hits, truth = smear(straight([20000]), 0.007, planes=True)
    np.testing.assert_allclose(hits[["x", "y"]].std(), 0.007, rtol=0.02)
    np.testing.assert_allclose(hits["z"], 0.3 * np.arange(20000), atol=0.007 / 24)
    assert truth["p"].tolist() == [9000]
    write_hits(hits, tmp_path / "hits.parquet")
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "hits.parquet"), hits)


def test_length_cuts_long_tracks_and_drops_short_ones():
    hits, truth = smear(straight([100, 20, 50]), 0.1, length=10)
    assert hits.groupby("track_id").size().to_dict() == {0: 34, 2: 34}
    assert truth["track_id"].tolist() == [0, 2]


@needs_geant4
def test_geant4_muons_have_the_published_range(tmp_path):
    true = trajectories(Beam("lar", "muon", 40, 176.4, 176.4, 100), tmp_path, seed=1, scale=1)
    tracks = true.groupby("track_id")
    assert (tracks["p"].last() == 0).all()
    # PDG: 100 MeV of kinetic energy carries a muon through 42.5 g/cm2 of liquid argon.
    assert 0.3 * (tracks.size().mean() - 1.5) == pytest.approx(42.5 / 1.396, rel=0.02)


@needs_geant4
def test_geant4_stack_scatters_as_highland_says(tmp_path):
    true = trajectories(Beam("tungsten", "muon", 1000, 2000, 2000, 6), tmp_path, seed=1, scale=1)
    second = true.groupby("track_id").nth(1)
    np.testing.assert_allclose(second["z"], 3)
    thickness = 0.04 / 9.370 + 0.03 / 0.3504
    angle = 13.6 / 2000 * thickness**0.5 * (1 + 0.038 * np.log(thickness))
    assert np.quantile(np.abs(second[["x", "y"]]), 0.6827) == pytest.approx(2.95 * angle, rel=0.11)
