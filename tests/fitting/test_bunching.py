"""Bunched hits, against the fit of every hit."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxtrack as jt
from jaxtrack.inference.preparation import prepare
from jaxtrack.runtime.estimating import block_of, runner_for
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.convert import as_tracks
from tests.fitting.samples import geant4

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")]


def bunched(tracks, **options):
    """The points that a fit makes of the hits, one track after another."""
    tracks, settings = as_tracks(tracks), Settings.of("lar", **options)
    hits = runner_for(tracks, settings).once(prepare, block_of(tracks, settings).hits).hits
    return jax.tree.map(lambda x: np.moveaxis(x, -1, 0)[np.asarray(hits.real).T], hits.values)


def sizes(tracks, **options):
    return bunched(tracks, **options).count.astype(int)


def line(hits, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.1, (hits, 3))
    return np.outer(np.arange(hits), [0.1, 0.2, 0.2]) + noise


def same_as_every_hit(tracks, detector, chi2):
    ours, exact = (jt.fit(tracks, detector, model="gaussian", bunching=b) for b in (True, False))
    shift = np.log(ours.p / exact.p) / (np.log(exact.p_high / exact.p_low) / 2)
    assert abs(np.median(shift)) < 0.06
    assert np.quantile(abs(shift), 0.9) < 0.3
    assert np.median((ours.p_high - ours.p_low) / (exact.p_high - exact.p_low)) < 1.02
    assert ours.chi2.sum() == pytest.approx(exact.chi2.sum(), rel=chi2)
    np.testing.assert_array_equal(ours.n_hits, exact.n_hits)
    np.testing.assert_allclose(ours.length, exact.length, atol=0.25)
    assert np.median(ours.sigma_angle / exact.sigma_angle) == pytest.approx(1, abs=0.03)
    assert np.median(abs(ours.direction_x - exact.direction_x) / exact.sigma_angle) < 0.2


def test_geant4_muons_keep_their_results():
    same_as_every_hit(geant4("lar_2m").take(slice(128)), "lar", chi2=0.005)


def test_errors_that_correlate_and_differ_by_hit_and_by_axis():
    rng, exact = np.random.default_rng(1), jt.get_detector("lar").replace(sigma=0.0, length=200.0)
    true = jt.simulate(exact, 1000, tracks=128, seed=1, model="gaussian", direction=(1, 1, 1))
    sigma = np.array([0.05, 0.1, 0.15]) * rng.uniform(0.9, 1.1, (len(true.points), 1))
    noise = lfilter([0.75**0.5], [1, -0.5], rng.normal(size=sigma.shape), axis=0)
    tracks = replace(true, points=true.points + noise * sigma, sigma=sigma)
    same_as_every_hit(tracks, exact.replace(correlation=0.5), chi2=0.03)


def test_no_bunch_is_much_longer_than_the_scattering_length_of_a_muon_that_stops():
    counts = sizes([line(1000)])
    assert counts.sum() == 1000
    assert counts[0] == counts[-1] == 1
    assert len(counts) < 150
    # The PDG's ranges of muons in liquid argon: p in MeV/c, and g/cm2.
    for p, grams in ((100.3, 12.05), (176.4, 44.6), (286.8, 109.0)):
        size = counts[::-1][np.searchsorted(counts[::-1].cumsum(), grams / 1.396 / 0.3)]
        variance = 13.6**2 * (p**2 + 105.66**2) / p**4 / 14
        assert size == pytest.approx((0.1**2 / 0.3**3 / variance) ** 0.25, abs=1)


def test_a_track_that_is_turned_round_gets_the_same_bunches():
    for hits in (13, 14, 15, 40, 41, 333):
        track = line(hits)
        backward = sizes([track[::-1]], direction="backward")
        np.testing.assert_array_equal(backward[::-1], sizes([track]))
        either = sizes([track], direction="auto")
        np.testing.assert_array_equal(either, either[::-1])


def test_hits_stay_single_at_a_stray_and_at_a_gap():
    track = line(1000)
    track[300] += [0.8, -0.4, 0]
    first = np.append(0, sizes([track]).cumsum())
    assert {300, 301} <= set(first)
    middle = int(first[np.searchsorted(first, 500)]) + 4
    track[middle:] += [3, 6, 6]
    assert {middle - 1, middle, middle + 1} <= set(sizes([track]).cumsum())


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
    bunches = bunched(tracks, sigma=[0.1, 0.1, 0])
    assert bunches.count.mean() > 5
    assert bunches.chi2.sum() == pytest.approx(2 * (bunches.count - 1).sum(), rel=0.04)


def test_exact_hits_and_the_paper_model_are_not_bunched():
    assert set(sizes([line(100)], sigma=0.0)) == {1}
    assert bunched([line(100)], model="paper").count is None
