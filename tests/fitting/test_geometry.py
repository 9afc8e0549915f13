"""Bounds, inclined tracks, passive layers, one view, and smoothing, on simulated tracks."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from tests.fitting.samples import paper_track, scores

pytestmark = pytest.mark.slow


def test_the_paper_model_reaches_the_bound_in_silicon():
    # The one-view bounds are the closed form's, from the eigenvalues of second differences.
    for p, bound in ((50, 0.13370), (200, 0.20510)):
        tracks = jt.simulate("silicon", p, tracks=4000, seed=p, model="paper")
        got = scores(jt.fit(tracks, "silicon", model="paper"))
        assert got["resolution"] == pytest.approx(bound / np.sqrt(2), rel=0.1)
        assert got["coverage"] == pytest.approx(0.68, abs=0.03)


def test_an_inclined_track_crosses_more_of_each_plane():
    direction = np.array([1.0, 0.7, 1.0]) / np.linalg.norm([1.0, 0.7, 1.0])
    tracks = jt.simulate("silicon", 200, tracks=2000, seed=1, model="paper", direction=direction)
    fit = jt.fit(tracks, "silicon", model="paper")
    assert abs(scores(fit)["bias"]) < 0.025  # ignoring the inclination would give -20%
    assert scores(fit)["coverage"] == pytest.approx(0.68, abs=0.035)
    miss = np.c_[fit.direction_x, fit.direction_y, fit.direction_z] - direction
    assert np.mean((miss**2).sum(1)) == pytest.approx(2 * np.mean(fit.sigma_angle**2), rel=0.1)


def test_hits_that_do_not_match_the_planes_get_a_status():
    good = jt.simulate("silicon", 100, tracks=1, seed=2, model="paper")[0]
    between, back = good.copy(), good.copy()
    between[20, 2] += 0.4
    back[[20, 21]] = good[[21, 20]]
    tracks = [good, good + np.array([0, 0, 17.3]), good[::-1], good[::2], between, back]
    fit = jt.fit(tracks, "silicon", model="paper")
    assert list(fit.status) == ["ok"] * 4 + ["off_plane", "out_of_order"]
    np.testing.assert_allclose(fit.p[:3], fit.p[0], rtol=1e-4)


def test_passive_foils_scatter_and_slow():
    z = np.add.outer(1.5 * np.arange(30), [0, 0.6]).ravel()
    detector = jt.Detector.stack(
        z=z,
        thickness=np.tile([0.04, 0.1], 30),
        material=["silicon", "tungsten"] * 30,
        active=[True, False] * 30,
        sigma=0.005,
    )
    tracks = jt.simulate(detector, 250, tracks=2000, seed=3, model="gaussian")
    got = scores(jt.fit(tracks, detector, model="gaussian"))
    assert abs(got["bias"]) < 0.01
    assert got["coverage"] == pytest.approx(0.68, abs=0.035)


def test_one_view_is_the_same_in_x_and_in_y():
    tracks = jt.simulate("silicon", 50, tracks=2000, seed=4, model="paper", views=1)
    fit = jt.fit(tracks, "silicon", model="paper")
    assert scores(fit)["resolution"] == pytest.approx(0.1337, rel=0.1)
    swapped = replace(tracks, points=tracks.points[:, [1, 0, 2]], axes="yz")
    other = jt.fit(swapped, "silicon", model="paper")
    np.testing.assert_array_equal(other.p, fit.p)
    np.testing.assert_array_equal(other.direction_y, fit.direction_x)


def known_momentum(p):
    return -1e3 * jnp.log(p / 150) ** 2


def test_the_smoothed_track_is_as_near_the_truth_as_it_claims():
    rng, pulls = np.random.default_rng(5), []
    for _ in range(60):
        true = paper_track(rng, 150, np.full(59, 0.3), 0.0)
        hits = true + rng.normal(0, 0.1, true.shape)
        track = jt.examine(hits, "lar", model="paper", prior=known_momentum)
        for states in (track.smoothed, track.filtered):
            miss = np.einsum("ni,nvi->nv", states.position - true, track.axes)
            pulls.append((miss / np.sqrt(states.covariance[..., 0, 0]))[1:])
    assert np.std(pulls[::2]) == pytest.approx(1, abs=0.1)
    assert np.std(pulls[1::2]) == pytest.approx(1, abs=0.1)


def test_a_track_that_curls_keeps_its_length():
    tracks = jt.simulate("gas", 1.0, tracks=1000, seed=6, model="paper")  # 2 rad of bending
    fit = jt.fit(tracks, "gas", model="paper")
    assert np.median(fit.length) == pytest.approx(29.9, rel=0.01)
    assert scores(fit)["coverage"] == pytest.approx(0.68, abs=0.045)


@pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
def test_each_hypothesis_has_the_interval_of_a_fit_under_it_alone():
    tracks = jt.simulate("silicon", 150, tracks=20, seed=7, model="gaussian", particle="muon")
    fit = partial(jt.fit, tracks, "silicon", model="gaussian", particle="muon")
    choosing = fit(particle="muon,proton"), fit(direction="auto")
    together = {name: each[name] for each in choosing for name in each}
    alone = {"muon": fit(), "proton": fit(particle="proton"), "backward": fit(direction="backward")}
    for name, own in (alone | {"forward": alone["muon"]}).items():
        for end in ("", "_low", "_high"):
            np.testing.assert_allclose(together[f"p_{name}{end}"], own[f"p{end}"], rtol=1e-4)


@pytest.mark.parametrize("model", ["gaussian", "moliere"])
def test_a_straight_track_in_gas_points_as_the_least_squares_line_does(model):
    """Its hit errors are as large as the pitch, so the reference curve starts 0.2 rad off."""
    random = np.random.default_rng(3)
    hits = np.arange(200)[:, None] * [0, 0, 0.1] + 0.1 * random.normal(size=(64, 200, 3))
    fit = jt.fit(list(hits), "gas", model=model)
    line = np.array([np.polyfit(one[:, 2], one[:, 0], 1)[0] for one in hits])
    straight = fit.status == "straight"
    assert straight.sum() > 20
    np.testing.assert_allclose(fit.sigma_angle[straight], 12**0.5 / 200**1.5, rtol=0.2)
    assert np.abs(fit.direction_x - line)[straight].mean() < 0.3 * fit.sigma_angle[straight].mean()
