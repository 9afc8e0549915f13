"""Cells of hits, against the fit of every hit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxtrack as jt
from jaxtrack.runtime.running import Runner
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.convert import as_tracks
from tests.fitting.samples import geant4

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")]


def sizes(track, **options):
    """The hits in each of the points that a fit makes of one track."""
    run = Runner(as_tracks([track]), Settings.of("lar", **options))
    members = run.run(lambda found: found.workings.members)[:, 0]
    return members[members > 0].astype(int)


def line(hits, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.1, (hits, 3))
    return np.outer(np.arange(hits), [0.1, 0.2, 0.2]) + noise


def same_as_every_hit(ours, exact, chi2):
    """The Gaussian models fit every hit, so only what no tail changes can be compared closely."""
    assert ours.chi2.sum() / ours.ndf.sum() == pytest.approx(
        exact.chi2.sum() / exact.ndf.sum(), rel=chi2
    )
    np.testing.assert_allclose(ours.n_hits, exact.n_hits, atol=2)
    assert np.median(abs(ours.length - exact.length)) < 0.25
    assert np.median(ours.sigma_angle / exact.sigma_angle) == pytest.approx(1, abs=0.15)
    assert np.median(abs(ours.direction_x - exact.direction_x) / exact.sigma_angle) < 0.5


def test_geant4_muons_keep_their_results():
    tracks = geant4("lar_2m").take(slice(128))
    ours, exact = (jt.fit(tracks, "lar", bunching=bunching) for bunching in (True, False))
    shift = np.log(ours.p / exact.p) / np.log(exact.p / exact.p_low)
    assert abs(np.median(shift)) < 0.15
    assert np.quantile(abs(shift), 0.9) < 0.6
    assert np.median(np.log(ours.p / ours.p_low) / np.log(exact.p / exact.p_low)) < 1.05
    same_as_every_hit(ours, exact, chi2=0.02)


def test_errors_that_correlate_and_differ_by_hit_and_by_axis():
    rng, exact = np.random.default_rng(1), jt.get_detector("lar").replace(sigma=0.0, length=200.0)
    true = jt.simulate(exact, 1000, tracks=256, seed=1, direction=(1, 1, 1))
    sigma = np.array([0.05, 0.1, 0.15]) * rng.uniform(0.9, 1.1, (len(true.points), 1))
    noise = lfilter([0.75**0.5], [1, -0.5], rng.normal(size=sigma.shape), axis=0)
    tracks = replace(true, points=true.points + noise * sigma, sigma=sigma)
    fit = jt.fit(tracks, exact.replace(correlation=0.5))
    assert np.median(fit.p) == pytest.approx(1000, rel=0.04)
    assert 0.6 < np.mean((fit.p_low < 1000) & (fit.p_high > 1000)) < 0.77
    assert fit.chi2.sum() == pytest.approx(fit.ndf.sum(), rel=0.05)


def test_cells_follow_the_scattering_length_of_a_muon_that_stops_and_shrink_at_the_ends():
    counts = sizes(line(260))
    assert counts.sum() == 260 and max(counts[0], counts[-1]) < counts.max() / 3
    # The PDG gives a muon of 286.8 MeV/c a range of 109 g/cm2, or 260 pitches, in liquid argon.
    variance = 13.6**2 * (286.8**2 + 105.66**2) / 286.8**4 / 14
    assert 1 < counts.max() / (0.1**2 / 0.3**3 / variance) ** 0.25 < 2


def test_precise_hits_get_more_cells():
    track = np.outer(np.arange(1300), [0.1, 0.2, 0.2])
    noise = np.random.default_rng(0).normal(size=track.shape)
    assert len(sizes(track + 0.1 * noise)) <= 96 < len(sizes(track + 0.003 * noise, sigma=0.003))


def test_a_track_that_is_turned_round_gets_the_same_momentum():
    tracks = geant4("lar_2m").take(slice(64))
    forward = jt.fit(tracks, "lar")
    backward = jt.fit([points[::-1] for points in tracks], "lar", direction="backward")
    apart = np.log(backward.p / forward.p) / np.log(forward.p / forward.p_low)
    assert np.nanquantile(abs(apart), 0.9) < 0.3


@pytest.mark.parametrize("model", ["gaussian", "moliere"])
def test_a_spike_costs_a_track_only_that_hit(model):
    track = geant4("lar_2m")[0]
    spoiled = [track.copy() for _ in range(12)]
    for number, points in enumerate(spoiled):  # backward along the track, by 3 to 8 cm
        points[200 + number] = track[190 - number]
    fit = jt.fit([track, *spoiled], "lar", model=model)
    assert set(fit.status) == {"ok"}
    assert fit.n_stray.max() <= 2
    np.testing.assert_allclose(fit.p, fit.p[0], rtol=0.1)


def test_the_chi_square_holds_when_z_is_exact():
    tracks = np.array([line(1000, seed) for seed in range(8)])
    tracks[..., 2] = 0.2 * np.arange(1000)
    fit = jt.fit(tracks, "lar", sigma=[0.1, 0.1, 0])
    assert fit.chi2.sum() == pytest.approx(fit.ndf.sum(), rel=0.04)


def test_the_chi_square_counts_bad_stretches():
    """A fifth of each track has four times the error, so each degree of freedom adds 4."""
    tracks = np.array([line(1000, seed) for seed in range(8)])
    tracks[:, 400:600] += np.random.default_rng(9).normal(0, 0.1 * 15**0.5, (8, 200, 3))
    fit = jt.fit(tracks, "lar")
    assert fit.chi2.sum() / fit.ndf.sum() == pytest.approx(4, rel=0.25)
