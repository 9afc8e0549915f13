"""The default model on Geant4's tracks. Each limit is the full benchmark's figure, plus three
statistical errors of these small samples."""

from dataclasses import replace

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.tables.convert import as_tracks
from tests.fitting.samples import check_coverage, geant4, scores

pytestmark = pytest.mark.slow


def check(fit, resolution, bias, ok=0.99):
    got, noise = scores(fit), 3 / np.sqrt(len(fit))
    assert got["resolution"] < resolution * (1 + noise)
    assert abs(got["bias"]) < bias + 1.25 * resolution * noise
    check_coverage(fit)
    assert np.mean(fit.status == "ok") > ok


def test_electrons_in_silicon():
    tracks = geant4("silicon")
    fit = jt.fit(tracks, "silicon", radiation=False)
    check(fit, 0.19, 0.03)
    assert np.mean(np.hypot(fit.direction_x, fit.direction_y) < 1.51 * fit.sigma_angle) > 0.6


def test_muons_that_leave():
    check(jt.fit(geant4("lar_2m"), "lar"), 0.15, 0.02)


@pytest.mark.parametrize(
    ("name", "particle", "by_scattering", "by_range"),
    [("lar_contained", "muon", 0.026, 0.023), ("lar_protons", "proton", 0.018, 0.006)],
)
def test_particles_that_stop(name, particle, by_scattering, by_range):
    tracks = geant4(name)
    free = jt.fit(tracks, "lar", particle=particle)
    check(free, by_scattering, 0.01)
    stopped = jt.fit(tracks, "lar", particle=particle, stopping=True)
    check(stopped, by_range, 0.002, ok=0.97)
    np.testing.assert_allclose(stopped.p_scattering, free.p, rtol=1e-6)
    by_its_range = stopped.status != "does_not_stop"
    np.testing.assert_array_equal(stopped.p_range[by_its_range], stopped.p[by_its_range])


def test_a_column_says_which_tracks_stop_and_a_false_claim_is_caught():
    stop, leave = geant4("lar_contained"), geant4("lar_2m")
    fast = np.flatnonzero(leave.p_true > 1500)[:2]
    tracks = as_tracks([stop[0], stop[1], *(leave[i] for i in fast)])
    fit = jt.fit(replace(tracks, stops=np.array([True, False, True, False])), "lar")
    assert list(fit.status) == ["ok", "ok", "does_not_stop", "ok"]
    assert list(np.isnan(fit.p_range)) == [False, True, False, True]
    assert fit.p[0] == fit.p_range[0]
    np.testing.assert_array_equal(fit.p[1:], fit.p_scattering[1:])


def test_direction_and_particle_are_found():
    muons, protons = geant4("lar_contained"), geant4("lar_protons")
    points = [muons[i] for i in range(32)] + [protons[i] for i in range(32)]
    turned = np.arange(64) % 2 == 1
    given = [x[::-1] if turn else x for x, turn in zip(points, turned, strict=True)]
    fit = jt.fit(given, "lar", particle="muon,proton", direction="auto")
    right = (fit.particle == np.repeat(["muon", "proton"], 32)) & (fit.reversed == turned)
    assert right.mean() > 0.85
    np.testing.assert_array_equal(fit.direction_llr < 0, fit.reversed)
    np.testing.assert_array_equal(np.maximum(fit.llr_muon, fit.llr_proton), 0)
    truth = np.r_[muons.p_true[:32], protons.p_true[:32]]
    assert np.median(abs(fit.p / truth - 1)[right]) < 0.03

    # The likeliest hypothesis has the track's own interval.
    for end in ("", "_low", "_high"):
        of_particle = np.where(fit.particle == "muon", fit[f"p_muon{end}"], fit[f"p_proton{end}"])
        of_direction = np.where(fit.reversed, fit[f"p_backward{end}"], fit[f"p_forward{end}"])
        np.testing.assert_array_equal([of_particle, of_direction], [fit[f"p{end}"]] * 2)


def test_float32_agrees_far_from_the_origin():
    tracks = geant4("lar_2m")
    tracks = replace(tracks, points=tracks.points + 1e5)
    double, single = (jt.fit(tracks, "lar", precision=name) for name in ("float64", "float32"))
    assert np.max(abs(single.p - double.p) / ((double.p_high - double.p_low) / 2)) < 0.02


def test_float32_finds_a_peak_that_lies_close_to_the_range():
    tracks, options = geant4("lar_protons"), {"particle": "proton", "model": "gaussian"}
    double, single = (
        jt.fit(tracks, "lar", precision=name, **options) for name in ("float64", "float32")
    )
    assert np.max(abs(single.p - double.p) / ((double.p_high - double.p_low) / 2)) < 1e-3
