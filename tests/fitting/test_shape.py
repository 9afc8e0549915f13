"""The rules that keep the default fit fast and smooth. Nothing here is timed."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.runtime.kernel import Kernel
from scripts.device_work import steps_in_one_block
from tests.fitting.samples import geant4

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")


@pytest.fixture
def calls(monkeypatch):
    """The program that each call of a device runs."""
    programs, run = [], Kernel.__call__

    def record(kernel, options, *arguments):
        leaves, tree = jax.tree.flatten(arguments)
        programs.append((kernel, options, tree, tuple(map(jax.typeof, leaves))))
        return run(kernel, options, *arguments)

    monkeypatch.setattr(Kernel, "__call__", record)
    return programs


def test_a_block_takes_one_call_and_no_number_of_hits_or_of_the_detector_another_program(calls):
    muons, lar = geant4("lar_2m").take(slice(64)), jt.get_detector("lar")
    jt.fit(muons, lar)
    assert len(calls) == 1
    long = jt.simulate(lar, 4000, tracks=2, seed=1, model="paper")
    jt.fit([*long, *(muons[0][:n] for n in (2, 9, 70, 333))], lar)
    jt.fit(muons, lar, sigma=0.05)
    errors = {"correlation": 0.3, "sigma_spread": 0.2, "mean_scale": 1.2, "cell_length": 9.0}
    jt.fit(muons, lar.replace(density_scale=1.1, pitch=0.5, **errors))
    jt.fit(muons, lar, particle="pion", direction="backward", radiation=False)
    assert len(calls) == 5 and len(set(calls)) == 1


@pytest.mark.slow
def test_measuring_the_errors_and_fitting_with_them_take_one_program(calls):
    jt.fit(geant4("lar_2m").take(slice(64)), "lar", sigma="fit")
    assert len(set(calls)) == 1 and len(calls) < 120


@pytest.mark.slow
def test_a_block_of_4_m_muons_takes_few_sequential_steps():
    lar = jt.get_detector("lar").replace(length=400.0)
    tracks = jt.simulate(lar, 2000, tracks=8, seed=1, model="gaussian")
    (steps,) = steps_in_one_block(lambda: jt.fit(tracks, lar), len(tracks))
    assert 2 * 64 < steps < 1500  # two passes of the bank alone take the first


@pytest.mark.parametrize(("sample", "preset"), [("lar_2m", "lar"), ("silicon", "silicon")])
def test_a_percent_more_sigma_moves_no_track_far(sample, preset):
    tracks, detector = geant4(sample), jt.get_detector(preset)
    one, other = (jt.fit(tracks, detector.replace(sigma=detector.sigma * x)) for x in (1, 1.01))
    moved = abs(1 / other.p - 1 / one.p) / (1 / one.p_low - 1 / one.p)
    assert np.mean(moved < 0.2) >= 0.99 and np.median(moved) > 1e-3


def test_a_row_is_the_same_among_any_other_tracks():
    tracks = geant4("lar_2m").take(slice(100))
    whole, some = jt.fit(tracks, "lar"), jt.fit([tracks[70], tracks[3][:40], tracks[5]], "lar")
    for name in ("p", "p_low", "p_high", "chi2", "direction_x", "fit_probability"):
        np.testing.assert_array_equal(some[name][::2], whole[name][[70, 5]])


@pytest.mark.slow
def test_one_hit_with_long_pixels_moves_no_other_track():
    tracks = jt.simulate("silicon", 100, tracks=20, seed=1, model="paper")
    sigma = np.tile([[0.007, 0.02, 0], [0.02, 0.007, 0]], (len(tracks.points) // 2, 1))
    before = jt.fit(replace(tracks, sigma=sigma), "silicon", model="paper")
    sigma[0, 1] = 0.022
    after = jt.fit(replace(tracks, sigma=sigma), "silicon", model="paper")
    assert after.p[0] != before.p[0]
    np.testing.assert_array_equal(after.p[1:], before.p[1:])
