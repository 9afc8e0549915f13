"""The mixture and the straggling, against collisions drawn one by one."""

import numpy as np
import pytest
from scipy.special import erfc

from jaxtrack.physics.materials import get_material
from jaxtrack.physics.particles import get_particle
from jaxtrack.physics.ranges import range_table
from jaxtrack.physics.slowing import Slowing
from jaxtrack.physics.straggling import straggling
from jaxtrack.physics.tails import mixture

pytestmark = pytest.mark.usefixtures("x64")
SILICON = get_material("silicon")


def sums_of(rng, mean_count, draw, tracks):
    counts = rng.poisson(mean_count, tracks)
    return np.bincount(np.repeat(np.arange(tracks), counts), draw(counts.sum()), tracks)


def test_the_mixture_follows_screened_rutherford_scattering():
    rng, p, thickness = np.random.default_rng(0), 100.0, 0.005
    # Molière's angles in the form of Lynch and Dahl, Nucl. Instrum. Meth. B58 (1991) 6.
    chi_c2 = 0.157 * 14 * 15 / 28.09 * 2.33 * thickness / p**2
    chi_a2 = 2.007e-5 * 14 ** (2 / 3) * (1 + 3.34 * (14 / 137) ** 2) / p**2

    def scatter(n):
        return np.sqrt(chi_a2 * (1 / rng.random(n) - 1)) * np.cos(rng.uniform(0, 2 * np.pi, n))

    angles = np.abs(sums_of(rng, chi_c2 / chi_a2, scatter, 100_000))
    law = mixture((SILICON,), np.full((100, 1), thickness), 0.511, np.full((1, 1), p), 0.01)
    weights, variances = (np.asarray(x)[0, 0] for x in law)
    # The characteristic function, as far out as one Gaussian can stand for the core.
    for k in np.array([0.2, 0.5]) / np.median(angles):
        ours = np.log(weights @ np.exp(-k * k * variances / 2))
        assert ours == pytest.approx(np.log(np.cos(k * angles).mean()), rel=0.06)
    for beyond in (0.01, 0.002):
        share = weights @ erfc(np.quantile(angles, 1 - beyond) / np.sqrt(2 * variances))
        assert share == pytest.approx(beyond, rel=0.25)


@pytest.mark.parametrize("thickness", [0.3, 5.0, 100.0])  # from Landau's regime to the Gaussian
def test_straggling_follows_the_collisions(thickness):
    rng, p, muon = np.random.default_rng(1), 500.0, get_particle("muon")
    energy = np.hypot(p, muon.mass)
    beta2 = (p / energy) ** 2
    xi = 0.1535 * 14 / 28.0855 * 2.33 * thickness / beta2
    largest = 2 * 0.511 * p**2 / (muon.mass**2 + 2 * 0.511 * energy)
    least = min(xi, largest) / 30

    def collide(n):
        transfer = 1 / rng.uniform(1 / largest, 1 / least, n)
        return transfer * (rng.random(n) > beta2 * transfer / largest)

    blur = min(xi, np.sqrt(xi * largest))
    loss = sums_of(rng, xi * (1 / least - 1 / largest), collide, 200_000)
    loss += rng.normal(-loss.mean(), np.sqrt(xi * least + blur**2), len(loss))
    low, median, high = np.quantile(loss, [0.158655, 0.5, 0.841345])

    slowing = Slowing.along(
        (range_table(SILICON, muon),), np.array([0, thickness, 0])[:, None, None]
    )
    ones = np.ones((1, 1, 1))
    shift, below, above = straggling((SILICON,), slowing, p * ones, ones, np.array([blur]))
    ours = [shift - np.sqrt(below + blur**2), shift, shift + np.sqrt(above + blur**2)]
    np.testing.assert_allclose(np.ravel(ours), [low, median, high], atol=0.04 * (high - low))
