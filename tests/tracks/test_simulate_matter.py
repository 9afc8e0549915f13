"""One step of the simulator, against collisions drawn one by one and against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxtrack.physics.materials import MATERIALS
from jaxtrack.physics.particles import get_particle
from jaxtrack.physics.scattering import moliere_constants
from jaxtrack.simulation.matter import kept_after_radiation, single_scatters, straggling
from jaxtrack.simulation.random import draw, splitmix

N = 200_000
MUON = get_particle("muon")
pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def random(x64):
    return draw(splitmix(np.uint64(1), jnp.arange(N)), jnp.array(0), 2, 8)


def projected_angles(random, name, particle, p, path):
    normal, uniform = random
    constants = moliere_constants(MATERIALS[name])
    soft, hard = single_scatters(constants, particle, jnp.float32(p), jnp.float32(path), uniform)
    return np.asarray(np.sqrt(soft) * normal[0] + sum(scatter[0] for scatter in hard))


def test_random_numbers_are_splitmix64_and_well_distributed(random):
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert splitmix(np.uint64(0), jnp.arange(3)).tolist() == published
    normal, uniform = map(np.array, random)
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
    assert np.corrcoef([*normal, *uniform]) == pytest.approx(np.eye(10), abs=4.5 / N**0.5)


@pytest.mark.parametrize("path", [0.1, 2.0])
def test_angles_match_every_scatter_drawn_singly(random, path):
    p, z, a, rng = 1000, 18, 39.948, np.random.default_rng(0)
    beta2 = p**2 / (p**2 + MUON.mass**2)
    chi_c2 = 0.157 * z * (z + 1) * 8.2e-3 * path / a / (p**2 * beta2)
    chi_a2 = 2.007e-5 * z ** (2 / 3) * (1 + 3.34 * (z / 137) ** 2 / beta2) / p**2
    owner = np.repeat(np.arange(60_000), rng.poisson(chi_c2 / chi_a2, 60_000))
    angle = np.sqrt(chi_a2 * (1 / rng.random(len(owner)) - 1))
    singly = np.bincount(owner, angle * np.cos(2 * np.pi * rng.random(len(owner))))

    angles = projected_angles(random, "argon_gas", MUON, p, path * 8.2e-3 / 1.662e-3)
    for level, tolerance in ((0.5, 0.025), (0.9, 0.025), (0.99, 0.06)):
        expected = np.quantile(np.abs(singly), level)
        assert np.quantile(np.abs(angles), level) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("name", ["scintillator", "silicon", "lead"])
@pytest.mark.parametrize("thickness", [1e-3, 3e-2, 1])
def test_core_has_highlands_width(random, name, thickness):
    p = 3000
    angles = projected_angles(random, name, MUON, p, thickness * MATERIALS[name].radiation_length)
    highland = 13.6 / p * thickness**0.5 * (1 + 0.038 * np.log(thickness))
    # 11% is the accuracy that the Particle Data Group states for the formula.
    assert np.quantile(np.abs(angles), 0.6827) == pytest.approx(highland, rel=0.11)


def test_straggling_has_no_mean_and_bohrs_variance(random):
    (normal, _), uniform = random
    p, path = 200, 1.0
    beta2, largest = p**2 / (p**2 + MUON.mass**2), 3.5875
    xi = 0.15354 * 18 / 39.948 * 1.396 * path / beta2
    argon = moliere_constants(MATERIALS["liquid_argon"])
    excess = np.asarray(straggling(argon, MUON, jnp.float32(p), path, uniform, normal))
    assert abs(excess.mean()) < 4 * excess.std() / N**0.5
    assert excess.var() == pytest.approx(xi * largest * (1 - beta2 / 2), rel=0.025)


def test_radiation_has_the_moments_of_bethe_and_heitler(random):
    kept = np.asarray(kept_after_radiation(jnp.float32(0.05), random[1]), float)
    assert 1 - kept.mean() == pytest.approx(1 - np.exp(-0.05), rel=0.025)
    # The integral of (1 - (1 - y)^2) over the spectrum is 55/36.
    assert 1 - (kept**2).mean() == pytest.approx(1 - np.exp(-0.05 * 55 / 36), rel=0.025)
