"""Each baseline on Gaussian tracks that follow its own scattering formula."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from jaxtrack.detector.presets import get_detector
from scripts.baselines import geometry
from scripts.baselines.best import BASELINES, best_setting, rank, read_tracks
from scripts.baselines.setup import Setup
from scripts.samples import SAMPLES
from scripts.score import score

P, HITS, SEGMENT = 1000.0, 900, 45  # the muon loses over half of its momentum
SETTINGS = {
    "cell": {"hits": SEGMENT},
    "segment_angles": {"hits": SEGMENT},
    "augmented_kalman": {"hits": SEGMENT},
    "autocovariance": {"hits": 23, "design": 1.0},
}


@pytest.fixture(scope="module")
def setup():
    return Setup.of(get_detector("lar"), "muon", 0.1)


@pytest.fixture(scope="module")
def tracks(setup):
    rng, count = np.random.default_rng(3), 400
    p = setup.momentum(setup.reach(P) - setup.pitch * np.arange(HITS))
    heading, headings = Rotation.random(count, random_state=rng).apply([0, 0, 1]), []
    for variance in setup.scattering(p, SEGMENT * setup.pitch) * setup.pitch:
        kick = np.cross(heading, rng.normal(0, variance**0.5, (count, 3)))
        heading = geometry.unit(heading + kick)
        headings.append(heading)
    points = setup.pitch * np.cumsum(headings, axis=0).transpose(1, 0, 2)
    return list(points + rng.normal(0, setup.sigma, points.shape))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *SETTINGS.items(),
        ("cell", {"hits": 100, "signal_to_noise": 1}),
        ("autocovariance", {"hits": 23, "design": 1.0, "fit_noise": True}),
    ],
)
def test_finds_the_momentum(name, options, tracks, setup):
    figures = score(*BASELINES[name].fit(tracks, setup, **options).T, P)
    assert abs(figures["bias"]) < 0.02
    assert figures["resolution"] < 0.1
    if name in ("segment_angles", "augmented_kalman"):
        assert figures["coverage"] == pytest.approx(0.68, abs=0.08)


def test_autocovariance_is_unbiased_in_the_scattering(tracks, setup):
    # With few barycentres its estimate is skewed, so that only the mean is right.
    def scattering(p):
        along = setup.momentum(setup.reach(p)[:, None] - setup.pitch * np.arange(60, HITS - 60))
        return setup.scattering(along, SEGMENT * setup.pitch).mean(axis=1)

    p = BASELINES["autocovariance"].fit(tracks, setup, hits=SEGMENT, design=1.0)[:, 0]
    assert np.mean(scattering(p) / scattering([P])) == pytest.approx(1, abs=0.07)  # three sigma


@pytest.mark.parametrize("name", SETTINGS)
def test_short_tracks_get_no_answer_and_disturb_no_other(name, tracks, setup):
    mixed = [tracks[0][:2], tracks[1][:400], tracks[2]]
    together = BASELINES[name].fit(mixed, setup, **SETTINGS[name])
    assert np.isnan(together[0]).all()
    np.testing.assert_allclose(
        together[1], BASELINES[name].fit(mixed[1:2], setup, **SETTINGS[name])[0]
    )


@pytest.mark.parametrize("name", ["cell", "segment_angles", "autocovariance"])
def test_a_straight_track_has_no_finite_momentum(name, setup):
    line = np.outer(np.arange(300), [0.1, 0.2, 0.2])
    assert BASELINES[name].fit([line], setup, **SETTINGS[name])[0, 0] == np.inf


def test_turning_of_an_arc_stays_in_one_view():
    angles = np.linspace(0, 2, 101)
    headings = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    turns = geometry.turning(Rotation.random(random_state=1).apply(headings))
    np.testing.assert_allclose(np.linalg.norm(turns.sum(axis=0)), 2, rtol=1e-4)


def test_a_stack_is_spread_over_its_length():
    found = Setup.of(SAMPLES["tungsten"].detector, "muon", 0.007).radiation_length
    assert found == pytest.approx(3 / (0.04 / 9.370 + 0.03 / 0.3504), rel=0.005)  # PDG


def test_a_setting_that_measures_nothing_is_not_the_best():
    assert rank({"bias": 0.1, "resolution": 0.1}) < rank({"bias": -0.6, "resolution": 0.0})
    assert rank({"bias": 0.1, "resolution": 0.1}) < rank({"bias": 0.0, "resolution": 0.11})
    answers, none = {"bias": -0.3, "resolution": 0.4}, {"bias": 1e9, "resolution": 0.0}
    assert rank(answers, wide=True) < rank(none, wide=True)


def test_spine_measures_stopping_protons(setup):
    pytest.importorskip("numba")
    path = Path(__file__).parent.parent / "data" / "lar_protons.parquet"
    p_true = pd.read_parquet(path).groupby("track_id")["p_true"].first()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pytest.importorskip("spine.physics.mcs")
        proton = replace(setup, mass=938.272)
        fits = BASELINES["spine"].fit(read_tracks(path), proton, segment_length=5.0, method="step")
    figures = score(*fits.T, p_true)
    assert abs(figures["bias"]) < 0.04
    assert figures["resolution"] < 0.03


def test_scans_find_a_setting_that_is_none_of_the_first_options(setup):
    wanted = {"segment_length": 17.0, "res_a": 0.06, "res_weight_ratio": 0.03}
    tried = []

    def trial(setting):
        tried.append(tuple(setting.values()))
        return 0.0, sum(abs(setting[name] / value - 1) for name, value in wanted.items())

    spine = BASELINES["spine"]
    assert best_setting(spine, spine.settings(setup, HITS), trial).items() >= wanted.items()
    assert len(set(tried)) == len(tried)
