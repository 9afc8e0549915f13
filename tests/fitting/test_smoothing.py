"""Finding that points have been smoothed, and by how much."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import lfilter

from jaxtrack.calibration.smoothing import smoothing_of
from jaxtrack.tables.convert import as_tracks
from tests.fitting.samples import geant4


@pytest.fixture(scope="module")
def muons():
    return geant4("lar_2m").take(slice(100))


@pytest.mark.parametrize("hits", [7, 21, 61])
@pytest.mark.parametrize("gaussian", [False, True])
def test_the_length_of_a_running_mean_is_found(muons, hits, gaussian):
    def smoothed(x):
        return gaussian_filter1d(x, hits / 12**0.5, 0) if gaussian else uniform_filter1d(x, hits, 0)

    found = smoothing_of(as_tracks([smoothed(track)[hits:-hits] for track in muons]))
    assert found.length == pytest.approx(0.3 * hits, rel=0.1)


@pytest.mark.parametrize("correlation", [0, 0.7, 0.95])
def test_errors_that_correlate_are_no_smoothing(muons, correlation):
    noise = lfilter(
        [1], [1, -correlation], np.random.default_rng(1).normal(size=muons.points.shape), 0
    )
    assert smoothing_of(replace(muons, points=muons.points + 0.4 * noise)) is None
