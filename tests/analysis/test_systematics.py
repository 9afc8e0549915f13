"""The two scales of a detector, the derivatives in them, and ranges."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtrack as jt
from tests.fitting.samples import geant4, scores

ATTRIBUTES = {
    "sigma": "sigma",
    "scattering": "scattering_scale",
    "energy_loss": "energy_loss_scale",
}


def test_without_energy_loss_the_momentum_follows_the_scattering_scale():
    silicon, tracks = jt.get_detector("silicon"), geant4("silicon").take(slice(50))
    one, other = (
        jt.fit(tracks, silicon.replace(scattering_scale=x), model="paper") for x in (1, 1.2)
    )
    np.testing.assert_allclose(other.p, 1.2 * one.p, rtol=1e-3)
    np.testing.assert_allclose(one.p_end, one.p, rtol=1e-9)


def test_both_scales_together_are_a_change_of_density():
    """Apart from Molière's logarithm, which grows with the number of scatters."""
    lar, tracks = jt.get_detector("lar"), geant4("lar_2m").take(slice(64))
    scaled = jt.fit(tracks, lar.replace(scattering_scale=1.1, energy_loss_scale=1.21)).p
    dense, plain = jt.fit(tracks, lar.replace(density_scale=1.21)).p, jt.fit(tracks, lar).p
    assert (
        np.median(scaled / dense) == pytest.approx(1, abs=0.01) and np.median(dense / plain) > 1.1
    )


@pytest.mark.slow
def test_the_simulator_and_the_bounds_follow_the_scales(x64):
    lar = jt.get_detector("lar").replace(length=400.0)
    other = lar.replace(scattering_scale=1.3, energy_loss_scale=0.8)
    tracks = jt.simulate(other, 600, tracks=64, seed=1)
    length = float(jt.theory.csda_range(600, "liquid_argon", "muon")) / 0.8
    assert 0.3 * tracks.n_hits.mean() == pytest.approx(length, rel=0.02)
    first_metre = [track[:333] for track in tracks]
    right, wrong = (jt.fit(first_metre, one).p for one in (other, lar))
    assert np.median(right) == pytest.approx(600, rel=0.06) and np.median(wrong / right) < 0.92
    bounds = (jt.theory.resolution(*x, model="paper") for x in ((other, 1300.0), (lar, 1000.0)))
    assert np.divide(*(x.sigma_p_over_p for x in bounds)) == pytest.approx(1, rel=1e-6)


def check_derivatives(tracks, detector, **options):
    fit = jt.fit(tracks, detector, derivatives=True, **options)
    for cause, name in ATTRIBUTES.items():
        changed = (
            detector.replace(**{name: getattr(detector, name) * x}) for x in (1.01, 1 / 1.01)
        )
        up, down = (jt.fit(tracks, one, **options) for one in changed)
        up, down = (np.where(np.isinf(fit.p), x.p_low, x.p) for x in (up, down))
        refits = np.log(up / down) / (2 * np.log(1.01))
        np.testing.assert_array_equal(np.isnan(fit[f"dlnp_d{cause}"]), np.isnan(fit.p))
        assert np.nanquantile(abs(fit[f"dlnp_d{cause}"] - refits), 0.9) < 0.005
    return fit


@pytest.mark.slow
def test_the_derivatives_agree_with_refits():
    leave, stop = geant4("lar_2m"), geant4("lar_contained")
    tracks = [x[i] for x in (leave, stop) for i in range(25)] + [leave[i][:90] for i in range(12)]
    fit = check_derivatives([*tracks, leave[0][:2]], jt.get_detector("lar"))
    assert (
        np.median(fit.dlnp_dscattering[:25]) > 0.6 and np.median(fit.dlnp_denergy_loss[25:50]) > 0.6
    )


@pytest.mark.slow
def test_the_derivatives_of_a_gaussian_fit_in_a_stack():
    fit = check_derivatives(
        geant4("silicon").take(slice(40)), jt.get_detector("silicon"), model="paper"
    )
    np.testing.assert_allclose(fit.dlnp_dscattering, 1, atol=1e-3)


def test_a_changed_radiation_length_names_the_key_that_works():
    lar, tracks = jt.get_detector("lar"), geant4("lar_2m").take(slice(64))
    longer = lar.replace(medium=replace(lar.medium, radiation_length=16.8))
    with pytest.warns(jt.InputWarning, match="radiation_length.*scattering_scale = 0.913"):
        jt.fit(tracks, longer)


def test_the_last_momentum_has_the_range_that_is_left():
    fit = jt.fit(geant4("lar_2m").take(slice(64)), "lar")
    first, last = (jt.theory.csda_range(p, "liquid_argon", "muon") for p in (fit.p, fit.p_end))
    assert np.median((first - last) / fit.length) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("name", "particle"), [("lar_contained", "muon"), ("lar_protons", "proton")]
)
def test_ranges_are_geant4s(name, particle):
    tracks = geant4(name)
    p = np.asarray(
        jt.theory.momentum_from_range(0.3 * (tracks.n_hits - 0.5), "liquid_argon", particle)
    )
    assert (
        abs(
            scores(jt.Fit({"p": p, "p_low": p, "p_high": p, "p_true": tracks.p_true}, None, {}))[
                "bias"
            ]
        )
        < 0.005
    )
    back = jt.theory.csda_range(p, "liquid_argon", particle)
    np.testing.assert_allclose(back, 0.3 * (tracks.n_hits - 0.5), rtol=1e-4)


def test_ranges_have_gradients_and_take_a_fits_columns_as_they_are():
    assert jax.grad(jt.theory.csda_range)(1000.0, "liquid_argon") == pytest.approx(0.42, rel=0.05)
    odd = [0, np.inf, np.nan]
    np.testing.assert_array_equal(jt.theory.csda_range(odd, "iron", 13), odd)
    with pytest.raises(jt.InputError, match="between 0"):
        jt.theory.momentum_from_range(-1.0, "iron")


def test_a_calibrated_file_keeps_the_errors_of_what_was_measured(tmp_path):
    tracks = jt.simulate("silicon", 300.0, tracks=200, seed=1, model="paper")
    found = jt.calibrate(tracks, "silicon", model="paper")
    detector = found.detector.replace(scattering_scale=1.02, energy_loss_scale=0.99)
    (tmp_path / "d.toml").write_text(detector.to_toml())
    read = jt.get_detector(tmp_path / "d.toml")
    assert read == detector and read.uncertainty["sigma"] == pytest.approx(
        found.sigma_error, rel=0.01
    )
    assert 0.003 < read.uncertainty["sigma"][0] / 0.007 < 0.02
    assert "sigma" not in read.with_sigma(0.01).uncertainty
