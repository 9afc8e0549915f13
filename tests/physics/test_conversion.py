"""Pair conversion, against NIST's XCOM and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtrack.physics.conversion import PAIR_UNIFORMS, attenuation, pair_candidates
from jaxtrack.physics.materials import MATERIALS

ENERGIES = np.array([20.0, 100, 1000, 10_000])
# In cm2/g, from Berger and Hubbell's XCOM: pairs and triplets, and the total without Rayleigh's.
XCOM = {
    "silicon": ([0.01425, 0.02515, 0.03309, 0.03488], [0.02338, 0.02764, 0.03344, 0.03493]),
    "argon_gas": ([0.01628, 0.02844, 0.03719, 0.03911], [0.02453, 0.03069, 0.03751, 0.03915]),
    "tungsten": ([0.05139, 0.08593, 0.1080, 0.1124], [0.05892, 0.08797, 0.1083, 0.1124]),
}


def candidates(energy, z=14):
    return pair_candidates(energy, z, np.random.default_rng(1).random((PAIR_UNIFORMS, 400_000)))


@pytest.mark.parametrize("name", XCOM)
def test_the_cross_sections_are_xcoms(name):
    material = MATERIALS[name]
    found = np.array(attenuation(material, ENERGIES)) / material.density
    assert_allclose(found, XCOM[name], rtol=0.015)


def test_the_five_fold_law_adds_up_to_xcoms_cross_section_at_each_energy():
    """It is a formula of its own, whose size is arbitrary, and which leaves out triplets."""
    ratios = np.array([candidates(energy).weight.mean() for energy in ENERGIES])
    ratios *= (1 - 1.022 / ENERGIES) / [0.6318, 1.098, 1.429, 1.501]  # barn, on the nucleus
    assert_allclose(ratios, ratios.mean(), rtol=0.05)


def test_the_energy_is_shared_as_under_complete_screening():
    pair = candidates(1e5)
    assert_allclose(pair.energy.sum(0), 1e5)
    counts, edges = np.histogram(pair.energy[0] / 1e5, 10, (0, 1), weights=pair.weight)
    x = (edges[1:] + edges[:-1]) / 2
    law = 1 - 4 / 3 * x * (1 - x)
    assert_allclose(counts / counts.sum(), law / law.sum(), rtol=0.04)


def test_the_likeliest_opening_angle_is_olsens_and_the_recoil_is_smaller():
    pair = candidates(100.0)
    opening = 100 * np.abs(pair.angle[0] - pair.angle[1])
    counts, edges = np.histogram(opening, 20, (0, 5), weights=pair.weight)
    assert edges[counts.argmax()] + 0.125 == pytest.approx(
        1.6, abs=0.25
    )  # MeV: Phys. Rev. 131, 406
    recoil = np.abs(pair.across.sum(0))
    assert 0.6 < np.average(recoil < np.abs(pair.across[0]), weights=pair.weight) < 0.95
