"""Geant4's muons as a reconstruction delivers them, with delta rays and further distortions.

Each limit is the full benchmark's figure, plus three statistical errors of these small samples.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxtrack as jt
from scripts import distortions
from tests.fitting.samples import DATA, check_coverage, geant4, scores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("many_tracks"),
    pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning"),
]


@pytest.fixture(scope="module")
def centroids():
    return pd.read_parquet(DATA / "lar_centroids.parquet")


@pytest.fixture(scope="module")
def calibrated(centroids):
    return calibrated_on_some(centroids)


def calibrated_on_some(hits):
    return jt.calibrate(hits[hits["track_id"] < 128], "lar").detector


def calibrated_fit(hits):
    return jt.fit(hits, calibrated_on_some(hits))


def check(fit, resolution):
    got, noise = scores(fit), 3 / np.sqrt(len(fit))
    assert got["resolution"] < resolution * (1 + noise)
    assert abs(got["bias"]) < 0.025 + 1.25 * resolution * noise
    check_coverage(fit)
    assert np.mean(fit.status == "ok") > 0.95


def test_delta_rays_lose_their_weight(centroids, calibrated):
    assert calibrated.shared_sigma is calibrated.step_rate is calibrated.smoothing_length is None
    check(jt.fit(centroids, calibrated), 0.093)


@pytest.mark.parametrize("factor", [0.8, 1.3])
def test_intervals_of_the_wrong_width_would_be_noticed(centroids, calibrated, factor):
    fit = jt.fit(centroids, calibrated)
    ends = {x: fit.p * (fit[x] / fit.p) ** factor for x in ("p_low", "p_high")}
    with pytest.raises(AssertionError):
        check_coverage(replace(fit, columns=fit.columns | ends))


def test_the_halves_state_the_true_resolution(centroids, calibrated):
    found = jt.validate(centroids, calibrated)
    assert found.passed and set(found.split) == {"all", "momentum", "length", "direction"}
    true = scores(jt.fit(centroids, calibrated))["resolution"]
    assert found.resolution[0] == pytest.approx(true, rel=0.15)
    assert not jt.validate(distortions.stepped(centroids, 1), calibrated).passed


def test_smoothed_points(centroids):
    fit = calibrated_fit(distortions.smoothed(centroids))
    check(fit, 0.115)
    assert fit.detector.smoothing_length == pytest.approx(41 * 0.3, rel=0.1)


def test_small_steps_that_nothing_marks(centroids):
    fit = calibrated_fit(distortions.stepped(centroids, 5))
    check(fit, 0.10)
    assert fit.detector.step_rate == pytest.approx(1 / 80, rel=0.4)
    assert fit.detector.step_size == pytest.approx(0.15, rel=0.5)


def test_a_ripple_that_both_halves_share_gets_long_cells(centroids):
    fit = calibrated_fit(distortions.rippled(centroids, 6))
    check(fit, 0.12)
    assert fit.detector.cell_length > 10


def test_a_step_at_a_cathode_is_found(centroids, calibrated):
    fit = jt.fit(distortions.broken(centroids, 1), calibrated)
    check(fit, 0.10)
    assert np.mean(fit.n_breaks >= 1) > 0.7


def test_steps_between_modules_are_told_by_a_column(centroids, calibrated):
    hits = distortions.modules(centroids, 2)
    fit = jt.fit(hits, calibrated)
    check(fit, 0.115)
    assert np.all(fit.n_breaks >= hits.groupby("track_id")["module"].nunique() - 1)


def test_errors_that_vary(centroids):
    fit = calibrated_fit(distortions.patchy(centroids, 3))
    check(fit, 0.11)
    assert fit.detector.sigma_spread > 0.2


def test_a_wandering_error_is_noticed_and_then_measured(centroids, calibrated):
    hits = distortions.wandering(centroids, 4)
    with pytest.warns(jt.InputWarning, match="hits share.*--sigma fit"):
        unaware = jt.fit(hits, calibrated.replace(sigma_spread=None))
    assert scores(unaware)["bias"] < -0.2
    fit = calibrated_fit(hits)
    check(fit, 0.134)
    # Cells tell how far the error drifts between them, but hardly its size apart from its length.
    found, path = fit.detector, 12
    drift = found.shared_sigma * np.sqrt(1 - np.exp(-path / found.shared_length))
    true_drift = 0.059 * np.sqrt(1 - np.exp(-((path / 9) ** 2)))
    assert drift == pytest.approx(true_drift, rel=0.3)


def test_voxels_in_no_order():
    check(jt.fit(geant4("lar_voxels"), "lar", sigma="fit", unordered=True), 0.17)
