"""The mixture and the straggling, against collisions drawn one by one."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import erfc, softmax
from scipy.stats import landau

from jaxtrack.physics.materials import Material, get_material
from jaxtrack.physics.particles import get_particle
from jaxtrack.physics.ranges import range_table
from jaxtrack.physics.slowing import Slowing
from jaxtrack.physics.straggling import straggling
from jaxtrack.physics.tails import LANDAU_POINTS, mixture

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
    weights, variances = (np.array([np.ravel(one)[0] for one in x]) for x in law)
    for k in np.array([0.2, 0.5, 1.0]) / np.median(angles):
        ours = np.log(weights @ np.exp(-k * k * variances / 2))
        assert ours == pytest.approx(np.log(np.cos(k * angles).mean()), rel=0.06)
    for beyond in (0.01, 0.002):
        share = weights @ erfc(np.quantile(angles, 1 - beyond) / np.sqrt(2 * variances))
        assert share == pytest.approx(beyond, rel=0.25)


def test_the_four_gaussians_are_the_nearest_to_landaus_law():
    values = np.geomspace(1.8, 1e4 + 5, 600) - 5
    exact = landau.pdf(values, np.log(np.pi / 2), np.pi / 2) * np.gradient(values)
    half_square = np.geomspace(1e-3, 3e5, 600)  # of the angle in space

    def laws(weights, points):
        variances = np.add.outer([8, 16, 32], points)[:, None]
        return (weights / variances * np.exp(-half_square[:, None] / variances)).sum(-1) + 1e-300

    wanted = laws(exact / exact.sum(), values)

    def divergence(logs):
        ours = laws(softmax(logs[:4]), np.exp(logs[4:]))
        return 1e3 * (wanted * np.log(wanted / ours) * np.gradient(half_square)).sum()

    best = minimize(divergence, np.log([0.9, 0.06, 0.01, 0.002, 2, 30, 170, 1500]))
    assert divergence(np.log(LANDAU_POINTS).T.ravel()) == pytest.approx(best.fun, rel=0.01)


GOLD, BERYLLIUM = (79, 196.97, 1), (4, 9.012, 1)


@pytest.mark.parametrize(
    ("element", "mg_per_cm2", "degrees"),
    [(GOLD, 18.66, 2.58), (GOLD, 37.28, 3.76), (BERYLLIUM, 257, 3.06), (BERYLLIUM, 495, 4.25)],
)
def test_the_widths_that_hanson_measured(element, mg_per_cm2, degrees):
    """Hanson, Lanzl, Lyman and Scott, Phys. Rev. 84 (1951) 634: 1/e widths for 15.7 MeV electrons.

    They found Molière's theory itself 5% too wide in beryllium.
    """
    foil = Material.from_composition("foil", density=1.0, elements=[element])
    p = np.full((1, 1), np.sqrt(15.7 * (15.7 + 2 * 0.511)))
    law = mixture((foil,), np.full((1, 1), mg_per_cm2 / 1e3), 0.511, p, 0.0)
    weights, variances = (np.array([np.ravel(one)[0] for one in x]) for x in law)
    angle = np.linspace(0, 0.2, 2001)
    density = np.exp(-(angle[:, None] ** 2) / (2 * variances)) @ (weights / variances)
    width = np.degrees(angle[np.argmax(density < density[0] / np.e)])
    assert width == pytest.approx(degrees, rel=0.06)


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
