"""The search, against dense matrices and SciPy's optimisers."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from jaxtrack.fitting.frugal_search import frugal_search
from jaxtrack.fitting.stages import Runner
from scipy.optimize import brentq, minimize_scalar

import jaxtrack as jt
from jaxtrack.fitting import stages
from jaxtrack.tracks.convert import as_tracks
from tests.fitting.samples import dense_log_likelihood, paper_track

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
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


@pytest.fixture(scope="module", params=["kernels", "shortcut"])
def either_way(request, sample):
    return sample if request.param == "kernels" else awkward_sample(own_errors=False)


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


def test_stragglers_get_the_same_result_later(sample, monkeypatch):
    given, _, fit = sample
    late, run = [], Runner._fit_block
    monkeypatch.setattr(stages, "_FEW_BLOCKS", 0)
    monkeypatch.setattr(Runner, "_fit_block", lambda *a: late.append(run(*a)) or late[-1])
    hurried = jt.fit(given, "lar", model="paper", paraxial=True)
    assert sum(part.late.sum() for part in late) > 10
    for name in fit:
        np.testing.assert_array_equal(hurried[name], fit[name])


def test_the_frugal_search_finds_smooth_peaks_in_few_trials_and_rough_ones_too():
    rng, trials = np.random.default_rng(2), []
    peak, width = rng.uniform(4, 6, 200), rng.uniform(0.03, 0.3, 200)
    wall = np.where(np.arange(200) < 20, peak + 0.8 * width, np.inf)  # as a prior can make

    def curve(theta):
        trials.append(np.sum(~np.isnan(theta), axis=0))
        return np.where(theta > wall, -1e12, -(((theta - peak) / width) ** 2) / 2)

    limits = np.broadcast_to([[0.0], [12.0]], (2, 200))
    found = frugal_search(curve, peak + width * rng.normal(0, 0.5, 200), -(width**-2), limits)
    assert np.sum(trials, axis=0)[20:].mean() < 6.5
    np.testing.assert_allclose((found.theta - peak)[20:] / width[20:], 0, atol=0.03)
    np.testing.assert_allclose((peak - found.low)[20:] / width[20:], 1, atol=0.03)
    np.testing.assert_allclose((found.theta - peak)[:20] / width[:20], 0, atol=0.1)
    assert np.all(abs(found.high - np.minimum(peak + width, wall)) < 0.03 * width)


def test_the_frugal_search_is_steady_under_rounding_where_the_curve_is_nearly_level():
    rng = np.random.default_rng(3)
    peak, depth = rng.uniform(3, 5, 5000), rng.uniform(0.1, 1, 5000)
    pilot, limits = peak + rng.normal(0, 0.3, 5000), np.broadcast_to([[-2.0], [12.0]], (2, 5000))

    def found(rounding):
        def curve(theta):  # of a particle that may just have stopped
            return rng.normal(-depth * np.expm1(1.5 * (theta - peak)) ** 2, rounding)

        return frugal_search(curve, pilot, -45 * depth, limits).theta

    assert np.max(abs(found(1e-5) - found(0))) < 0.02


def test_the_posterior_curve_and_its_width(sample):
    given, curves, fit = sample
    index = int(np.argmin(fit.p_high / fit.p_low))
    curve, top = curves[index], np.log(fit.p[index])
    track = jt.examine(given.take(index), "lar", model="paper", paraxial=True)
    expected = curve(np.log(track.p)) - curve(top)
    np.testing.assert_allclose(track.log_posterior, expected, atol=1e-3)
    ends = [brentq(lambda x: curve(x) - curve(top) + np.log(2), top, top + s) for s in (-1, 1)]
    assert track.fwhm == pytest.approx(np.exp(ends[1]) - np.exp(ends[0]), rel=2e-3)
