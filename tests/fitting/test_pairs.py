"""Photons from pairs of tracks, against dense integrals and simulated conversions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import jaxtrack as jt
from jaxtrack.fitting.pairs import Energies, event_keys, matter_before, photon_energy
from scripts.score import score


def posterior_in_bins(edges, best, low, high):
    """Student's t in the cube root of 1 / E^2, with this median and central 68.27%."""
    q, best, low, high = (x ** (-2 / 3) for x in (edges, best, low, high))
    width = np.where(q > best, low - best, best - high if high else max(low - best, best))
    return -np.diff(student.cdf((q - best) / width * student.ppf(0.841345, 4), 4))


@pytest.mark.parametrize(
    "pair",
    [
        ((100, 80, 130), (100, 80, 130)),
        ((500, 300, 1100), (20, 17, 24)),
        ((40, 39.6, 40.5), (60, 45, 85)),
        ((40, 39.6, 40.5), (30, 29.8, 30.3)),
        ((300, 150, np.inf), (200, 160, 260)),
        ((np.inf, 900, np.inf), (200, 160, 260)),
    ],
)
def test_the_energy_is_that_of_a_dense_integral_with_a_uniform_share(pair):
    edges = [np.sinh(np.linspace(-8, 8, 601)) * np.log(min(p, 3 * low) / low) for p, low, _ in pair]
    edges = [low * np.exp(x.clip(-4, 9)) for x, (_, low, _) in zip(edges, pair, strict=True)]
    first, second = np.meshgrid(*(np.sqrt(x[1:] * x[:-1]) for x in edges), indexing="ij")
    both = np.outer(*(posterior_in_bins(x, *one) for x, one in zip(edges, pair, strict=True)))
    total = (first + second).ravel()
    order = total.argsort()
    cumulative = ((both * first * second).ravel() / total**2)[order].cumsum()
    expected = np.interp([0.5, 0.158655, 0.841345], cumulative / cumulative[-1], total[order])
    found = photon_energy(Energies(*np.array(pair, float).T[..., None]))
    assert_allclose(np.ravel(found), expected, rtol=0.03 * np.log(expected[2] / expected[1]))


def test_two_straight_tracks_give_a_lower_limit():
    best, low, high = photon_energy(
        Energies(*np.full((3, 2, 1), np.c_[[np.inf, 900, np.inf]][:, None]))
    )
    assert best == high == np.inf
    assert 1800 < low < 9000


@pytest.mark.slow
def test_simulated_photons_have_honest_errors():
    rng, photons = np.random.default_rng(5), 800
    energy, share = 50 * 20 ** rng.random(photons), rng.uniform(0.1, 0.9, photons)
    p = np.c_[share * energy, (1 - share) * energy].ravel()
    angle = rng.rayleigh(0.511 / p)
    slope = angle * np.exp(1j * np.pi * (rng.uniform(0, 2, (photons, 1)) + np.arange(2)).ravel())
    silicon = jt.get_detector("silicon")
    halved = silicon.replace(thickness=np.r_[0.025, silicon.thickness[1:]])
    heading = np.c_[slope.real, slope.imag, np.ones(len(p))]
    tracks = jt.simulate(halved, p, direction=heading, model="gaussian")
    event, track = np.divmod(np.arange(len(p)), 2)
    tracks = replace(tracks, keys={"event": event, "track": track})

    fit = jt.fit(tracks.keep_hits(tracks.points[:, 2] > 0), silicon, model="gaussian", pairs=True)
    found = score(fit.energy, fit.energy_low, fit.energy_high, energy)
    assert_allclose(fit.energy_true, energy, rtol=2e-3)
    assert abs(found["bias"]) < 0.03
    assert found["resolution"] < 0.11
    assert abs(found["coverage"] - 0.683) < 0.05
    pull = np.hypot(fit.direction_x, fit.direction_y) / fit.sigma_angle
    assert abs(np.mean(pull < 1.515) - 0.683) < 0.05


def test_the_converter_is_the_matter_that_the_photon_crossed_before_the_first_hit():
    lead, silicon = 0.5612, 9.37  # cm, the PDG's radiation lengths
    stack = jt.Detector.stack(
        z=[0, 1, 2, 3, 4, 5],
        thickness=[0.1, 0.03, 0.2, 0.03, 0.03, 0.3],
        material=["lead", "silicon", "lead", "silicon", "silicon", "lead"],
        active=[False, True, False, True, True, False],
        sigma=0.01,
    )
    z = np.array([1, 4, 3, 4, 4, 1, 3, 1.0])
    tracks = jt.Tracks(np.c_[0 * z, 0 * z, z], np.arange(0, 9, 2))
    expected = [0.1 / lead, 2 * (0.03 / silicon + 0.2 / lead), 0.3 / lead + 0.03 / silicon]
    found = matter_before(tracks, np.array([1, 0.5, -1, -1]), stack)
    assert_allclose(found, [*expected, 0.03 / silicon], rtol=2e-3)


def test_an_event_is_every_key_but_the_track():
    assert event_keys(["track_id", "run", "event"]) == ["run", "event"]
    assert event_keys(["file", "photon", "lepton"]) == ["file", "photon"]
    for keys in (["track_id"], ["file", "track_id"], ["run", "event"]):
        with pytest.raises(jt.InputError, match="event\\+track"):
            event_keys(keys)


def test_a_hit_on_the_face_between_two_touching_layers_is_on_the_later_one():
    stack = jt.Detector.stack(z=np.arange(4) / 2, thickness=0.5, material="silicon", sigma=0.01)
    tracks = jt.Tracks(np.array([[0, 0, 0.5], [0, 0, 1.0]]), np.array([0, 2]))
    assert_allclose(matter_before(tracks, np.ones(1), stack), 0.5 / 9.37, rtol=1e-3)
