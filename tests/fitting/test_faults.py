"""Inputs that could give a wrong number under a valid status."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxtrack as jt
from tests.fitting.samples import dense_log_likelihood, paper_track, scores

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
PAPER = {"model": "paper", "paraxial": True}


def short_tracks(count):
    rng = np.random.default_rng(0)
    return [paper_track(rng, 60, np.full(39, 0.5), 0.1) for _ in range(count)]


@pytest.mark.slow
def test_hit_errors_may_correlate_negatively():
    exact = jt.get_detector("lar").replace(sigma=0.0, length=100.0)
    true = jt.simulate(exact, 600, tracks=400, seed=1)
    white = np.random.default_rng(1).normal(0, 0.1 * np.sqrt(1 - 0.35**2), true.points.shape)
    tracks = replace(true, points=true.points + lfilter([1], [1, 0.35], white, axis=0))
    fit = jt.fit(tracks, exact.replace(sigma=0.1, correlation=-0.35))
    assert set(fit.status) <= {"ok", "poor_fit"} and np.mean(fit.status == "ok") > 0.99
    assert abs(scores(fit)["bias"]) < 0.04
    assert scores(fit)["coverage"] == pytest.approx(0.68, abs=0.07)


@pytest.mark.parametrize("model", ["paper", "moliere"])
@pytest.mark.slow
def test_a_nan_in_the_posterior_fails_the_fit(model):
    def prior(p):
        return jnp.where((p > 20) & (p < 5000), jnp.nan, 0.0)

    fit = jt.fit(short_tracks(4), "lar", model=model, prior=prior)
    assert set(fit.status) == {"failed"}
    assert np.isnan([fit.p, fit.p_low, fit.p_high]).all()


@pytest.mark.slow
def test_a_prior_follows_a_variable_that_it_reads():
    (track,), centre = short_tracks(1), np.zeros(1)
    curve, scan = dense_log_likelihood(track, 0.1), np.linspace(2, 7, 50001)

    def prior(p):
        return -20 * jnp.log(p / centre[0]) ** 2

    for centre[0] in (40, 120):
        expected = scan[np.argmax(curve(scan) - 20 * (scan - np.log(centre[0])) ** 2)]
        fit = jt.fit([track], "lar", prior=prior, **PAPER)
        assert np.log(fit.p[0]) == pytest.approx(expected, abs=2e-4)


def test_a_bare_sigma_column_gives_a_stack_no_error_in_z():
    tracks = jt.simulate("silicon", 100, tracks=50, seed=1, model="paper", direction=(1, 0.5, 1))
    table = dict(zip("xyz", tracks.points.T, strict=True))
    table["track_id"] = np.repeat(np.arange(50), tracks.n_hits)

    def momenta(*names):
        errors = dict.fromkeys(names, np.full(len(tracks.points), 0.007))
        return jt.fit(table | errors, "silicon", model="paper").p

    in_plane = momenta("sigma_x", "sigma_y")
    np.testing.assert_allclose(momenta("sigma"), in_plane, rtol=1e-9)
    for names in (("sigma_x", "sigma_y", "sigma_z"), ("sigma", "sigma_z")):
        assert np.median(momenta(*names) / in_plane) > 1.02


def test_the_observed_information_of_one_view_ignores_y(x64):
    hits = jt.simulate("silicon", 50, tracks=1, seed=2, model="paper", direction=(0, 1, 1))[0][:12]
    found, flat = (
        jt.theory.observed_information(points, "silicon", 50.0, model="paper", views=1)
        for points in (hits, hits * [1, 0, 1])
    )
    assert np.isfinite(found).all() and found.score != 0
    np.testing.assert_allclose(found, flat, rtol=1e-12)


@pytest.mark.parametrize("stopping", [np.array([True, False]), [True, False], "yes"])
def test_stopping_is_one_flag_for_all_tracks(stopping):
    with pytest.raises(jt.InputError, match=r"True or False.*stopping column"):
        jt.fit(short_tracks(2), "lar", stopping=stopping)
