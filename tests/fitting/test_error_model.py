"""The parts of the model of hit errors, each against an independent computation."""

import tomllib

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import jaxtrack as jt
from jaxtrack.detector.file import detector_from_table
from jaxtrack.inference.goodness import POOR_FIT, goodness_of
from jaxtrack.measurements.path import SharedError
from jaxtrack.physics.materials import get_material
from jaxtrack.physics.scattering import moliere_constants

pytestmark = pytest.mark.usefixtures("x64")


def goodness(pulls, cells):
    counted = np.arange(len(pulls))[:, None] < np.broadcast_to(cells, pulls.shape[-1])
    counted = np.broadcast_to(counted[:, None], pulls.shape)
    return jax.device_get(jax.jit(goodness_of)(pulls, counted))


def test_white_innovations_give_even_probabilities_and_standard_pulls():
    rng = np.random.default_rng(0)
    found = goodness(rng.normal(size=(75, 2, 4000)), rng.integers(6, 76, 4000))
    assert stats.kstest(found.probability, "uniform").statistic < 0.03
    assert np.mean(found.probability < POOR_FIT) < 3 * POOR_FIT
    for pull in (found.error_pull, found.direction_pull):
        assert abs(pull.mean()) < 0.05 and pull.std() == pytest.approx(1, abs=0.1)


def test_innovations_that_lack_long_waves_or_fade_are_caught():
    noise = np.random.default_rng(1).normal(size=(76, 2, 4000))
    short = goodness(np.diff(noise, axis=0) / 2**0.5, 75)
    assert np.median(short.probability) < POOR_FIT and short.error_pull.mean() > 2
    fading = goodness(noise[1:] * np.linspace(1.4, 0.6, 75)[:, None, None], 75)
    assert fading.direction_pull.mean() > 2


@pytest.mark.parametrize("length", [0.5, 3.0, 40.0])
def test_means_of_a_shared_error_keep_its_long_waves(length):
    cell, hits, cells = 6.0, 60, 41
    steps = np.full((3, 1, 1), cell)
    shared = SharedError(np.full((1, 1), 0.04), np.array(length))
    variance, phi = (x[1, 0, 0] for x in shared.at_hits(steps, 0 * steps + 1, of_means=True))
    lags = np.arange(hits * cells) * cell / hits
    means = toeplitz(0.04 * np.exp(-lags / length)).reshape(cells, hits, cells, hits).mean((1, 3))
    k = 0.1 / max(length / cell, 1)  # rad in a cell
    true = means[0, 0] + 2 * means[0, 1:] @ np.cos(k * np.arange(1, cells))
    ours = variance * (1 - phi**2) / (1 - 2 * phi * np.cos(k) + phi**2)
    assert ours == pytest.approx(true, rel=0.01)


@pytest.mark.parametrize(
    ("name", "collision", "interaction"),
    [("liquid_argon", 75.7, 119.7), ("silicon", 70.2, 108.4), ("lead", 114.1, 199.6)],
)
def test_nuclear_elastic_scatters_follow_the_pdg_lengths(name, collision, interaction):
    material = get_material(name)
    expected = material.density * (1 / collision - 1 / interaction)
    assert moliere_constants(material).elastic == pytest.approx(expected, rel=0.1)


def test_a_detector_file_keeps_the_errors():
    errors = {"sigma_spread": 0.3, "shared_sigma": [0.05, 0.06, 0.07], "shared_length": 12.0}
    detector = jt.get_detector("lar").replace(**errors)
    assert detector_from_table(tomllib.loads(detector.to_toml())) == detector
    assert "over 12 cm" in repr(detector)


@pytest.mark.parametrize(
    ("preset", "errors", "cause"),
    [
        ("lar", {"shared_sigma": 0.1}, "needs both"),
        ("lar", {"shared_sigma": [1, 2], "shared_length": 1}, "three for x, y and z"),
        ("silicon", {"sigma_spread": 0.1}, "Only a bulk"),
    ],
)
def test_wrong_errors_are_named(preset, errors, cause):
    with pytest.raises(jt.InputError, match=cause):
        jt.get_detector(preset).replace(**errors)
