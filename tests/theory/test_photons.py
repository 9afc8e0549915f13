"""The forecast for photons, against simulated fits, Geant4, NIST's table and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.stats import norm, rice

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.theory.quantiles import containment, log_quantiles
from scripts.photons import measured


def test_quantiles_and_their_gradients_are_those_of_the_mixture(x64):
    weight, mean, width = np.array([[3.0, 1], [0, 1], [0.2, 0.5]])
    found = log_quantiles((0.16, 0.84), weight, mean, width)
    pulls = (found[:, None] - mean) / width
    assert_allclose(norm.cdf(pulls) @ weight / 4, [0.16, 0.84], atol=5e-4)
    density = norm.pdf(pulls) / width * weight
    slopes = jax.jacobian(lambda x: log_quantiles((0.16, 0.84), weight, x, width))(mean)
    assert_allclose(slopes, density / density.sum(1, keepdims=True), atol=3e-3)
    for offset in (0.0, 1.0, 5.0):
        radius = containment(0.68, np.ones(1), np.c_[[offset, 0]], np.ones((2, 1)))
        assert radius == pytest.approx(rice.ppf(0.68, offset), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["silicon", "gas"])
def test_the_forecast_is_what_simulating_and_fitting_give(name, tmp_path, many_tracks):
    energies, table = [30, 1000], tmp_path / "table.csv"
    words = f"resolution --detector {name} --particle photon --momentum 30,1000 --least-hits 10"
    words = [*words.split(), "-o", table, "--plot", tmp_path / "photons.png"]
    assert CliRunner().invoke(main, list(map(str, words))).exit_code == 0
    assert (tmp_path / "photons.png").stat().st_size > 10_000
    forecast = pd.read_csv(table, comment="#")
    found = pd.DataFrame([measured(name, energy, 6000, least_hits=10) for energy in energies])
    assert_allclose(forecast.containment_68, found.radius, rtol=0.15)
    good = found.resolution < 0.55
    assert good.any()
    assert_allclose(forecast.sigma_energy_over_energy[good], found.resolution[good], rtol=0.15)
    assert_allclose(forecast.useful_efficiency / forecast.efficiency, found.useful, atol=0.05)
    # XCOM's coefficients at 1 GeV, in cm2/g, times the detector's g/cm2.
    paths = {"silicon": 0.03309 * 56 * 0.05 * 2.33, "gas": 0.03719 * 30 * 8.31e-3}[name]
    assert forecast.efficiency[1] == pytest.approx(-np.expm1(-paths), rel=0.01)


@pytest.mark.slow
def test_simulated_photons_are_fitted_as_geant4s_are(many_tracks):
    """Geant4 11.4 gave 26.2% and 13.2 mrad for 1557 such photons, each to 3%."""
    random = np.random.default_rng(2)
    energy, heading = 50 * 20 ** random.random(6000), np.ones((6000, 3))
    heading[:, :2] = random.uniform(-0.2, 0.2, (6000, 2))
    found = measured("silicon", energy, 6000, heading=heading, least_hits=10)
    assert_allclose([found["resolution"], found["radius"]], [0.262, 0.0132], rtol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"momentum": 5}, "photon's energy"),
        ({"least_hits": 56}, "early enough"),
        ({"first_layer": 3}, "do not apply"),
        ({"particle": "muon", "least_hits": 5}, "selects photons"),
    ],
)
def test_what_does_not_apply_is_refused(options, message, x64):
    with pytest.raises(jt.InputError, match=message):
        jt.theory.resolution("silicon", **{"momentum": 100, "particle": "photon"} | options)
