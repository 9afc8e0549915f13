"""Geant4's muons as a reconstruction delivers them, with delta rays and further distortions.

Each limit is the full benchmark's figure, plus three statistical errors of these small samples.
"""

import numpy as np
import pandas as pd
import pytest

import jaxtrack as jt
from scripts import distortions
from tests.fitting.samples import DATA, geant4, scores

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
    return jt.calibrate(centroids, "lar").detector


def check(fit, resolution):
    got, noise = scores(fit), 3 / np.sqrt(len(fit))
    assert got["resolution"] < resolution * (1 + noise)
    assert abs(got["bias"]) < 0.025 + 1.25 * resolution * noise
    assert got["coverage"] == pytest.approx(0.6827, abs=0.04 + 0.47 * noise)
    assert np.mean(fit.status == "ok") > 0.95


def test_delta_rays_lose_their_weight(centroids, calibrated):
    assert calibrated.shared_sigma is None
    check(jt.fit(centroids, calibrated), 0.093)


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
    fit = jt.fit(distortions.patchy(centroids, 3), "lar", sigma="fit")
    check(fit, 0.11)
    assert fit.detector.sigma_spread > 0.2


def test_a_wandering_error_is_noticed_and_then_measured(centroids, calibrated):
    hits = distortions.wandering(centroids, 4)
    with pytest.warns(jt.InputWarning, match="hits share.*--sigma fit"):
        unaware = jt.fit(hits, calibrated.replace(sigma_spread=None))
    assert scores(unaware)["bias"] < -0.2
    fit = jt.fit(hits, "lar", sigma="fit")
    check(fit, 0.134)
    assert fit.detector.shared_sigma == pytest.approx(0.059, rel=0.5)


def test_voxels_in_no_order(calibrated):
    """The centres of their slices are 0.9 cm apart, with errors of 0.023 cm."""
    fit = jt.fit(geant4("lar_voxels"), calibrated.replace(sigma=0.023), unordered=True)
    check(fit, 0.105)
