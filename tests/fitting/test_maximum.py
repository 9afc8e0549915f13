"""The search, against dense matrices and SciPy's optimisers."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxtrack as jt
from jaxtrack.inference.maximum import _past_rounding
from jaxtrack.tables.convert import as_tracks
from tests.fitting.samples import dense_log_likelihood, paper_track

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")]
SCAN = np.linspace(-1, 18, 1000)


def dense_maximum(curve):
    best = SCAN[curve(SCAN).argmax()]
    bounds = best - 0.03, best + 0.03
    return minimize_scalar(lambda x: -curve(x), bounds=bounds, options={"xatol": 1e-8}).x


def awkward_sample(own_errors):
    """Uneven steps, from scattering that swamps the errors to none that shows.

    A third of the tracks have a bow and too much noise, which gives their curves two peaks.
    """
    rng, tracks, errors = np.random.default_rng(1), [], []
    for number in range(450):
        n = rng.integers(4, 64)
        steps, sigma = rng.uniform(0.1, 1, n - 1), rng.uniform(0.03, 0.2, n)
        sigma = sigma if own_errors else np.full(n, 0.1)
        if number % 3:
            points = paper_track(rng, np.exp(rng.uniform(2.5, 8)), steps, sigma)
        else:
            points = paper_track(rng, 1e5, steps, sigma * rng.uniform(1.2, 1.8))
            points[:, 0] += rng.uniform(0, 1) * (points[:, 2] / points[-1, 2]) ** 2
        tracks.append(points)
        errors.append(sigma)
    given = as_tracks(tracks)
    if own_errors:
        given = replace(given, sigma=np.repeat(np.concatenate(errors)[:, None], 3, axis=1))
    curves = [dense_log_likelihood(*pair) for pair in zip(tracks, errors, strict=True)]
    return given, curves, jt.fit(given, "lar", model="paper", paraxial=True)


@pytest.fixture(scope="module")
def sample():
    return awkward_sample(own_errors=True)


@pytest.fixture(scope="module", params=["own errors", "one error"])
def either_way(request, sample):
    return sample if request.param == "own errors" else awkward_sample(own_errors=False)


def test_the_momentum_is_the_highest_maximum(either_way):
    _, curves, fit = either_way
    assert set(fit.status) == {"ok", "straight"}
    twin_peaks = 0
    for curve, p in zip(curves, fit.p, strict=True):
        values = curve(SCAN)
        rises = np.diff(values) > 1e-9
        twin_peaks += np.sum(rises[:-1] & ~rises[1:]) > 1
        if np.isinf(p):
            assert values.max() < values[-1] + 1e-3
        else:
            assert np.log(p) == pytest.approx(dense_maximum(curve), abs=1e-4)
    assert twin_peaks > 10


def test_the_interval_is_where_the_curve_has_fallen_by_a_half(either_way):
    _, curves, fit = either_way
    for curve, p, low, high in zip(curves, fit.p, fit.p_low, fit.p_high, strict=True):
        top = curve(min(np.log(p), 30))
        if low:
            assert top - curve(np.log(low)) == pytest.approx(0.5, abs=0.01)
        else:  # the search ends at 3 rad a step
            assert top - curve(np.log(13.6 / 3 * np.sqrt(1 / 14))) < 0.5
        if np.isfinite(high):
            assert top - curve(np.log(high)) == pytest.approx(0.5, abs=0.01)
        else:
            assert top - curve(30) < 0.501
    assert np.sum(np.isfinite(fit.p) & np.isinf(fit.p_high)) > 10


def test_a_prior_moves_the_maximum(sample):
    given, curves, _ = sample
    fit = jt.fit(
        given, "lar", model="paper", paraxial=True, prior=lambda p: -(jnp.log(p / 200) ** 2)
    )
    for curve, p in zip(curves, fit.p, strict=True):
        expected = dense_maximum(lambda x, curve=curve: curve(x) - (x - np.log(200)) ** 2)
        assert np.log(p) == pytest.approx(expected, abs=1e-4)


def test_the_posterior_curve_and_its_width(sample):
    given, curves, fit = sample
    index = int(np.argmin(fit.p_high / fit.p_low))
    curve, top = curves[index], np.log(fit.p[index])
    track = jt.examine(given.take(index), "lar", model="paper", paraxial=True)
    expected = curve(np.log(track.p)) - curve(top)
    np.testing.assert_allclose(track.log_posterior, expected, atol=1e-3)
    ends = [brentq(lambda x: curve(x) - curve(top) + np.log(2), top, top + s) for s in (-1, 1)]
    assert track.fwhm == pytest.approx(np.exp(ends[1]) - np.exp(ends[0]), rel=2e-3)


def test_only_a_slowest_trial_that_is_far_from_the_peak_may_be_lost_to_rounding():
    values = np.array([[np.nan, -6, -3], [np.nan, -3, -6], [np.nan, -6, -3], [-7, -6, -3]]).T
    places = np.arange(3.0)[:, None] + [0, 0, 0.2, 0]
    np.testing.assert_array_equal(_past_rounding(values, places)[0], [-9, np.nan, np.nan, -7])
