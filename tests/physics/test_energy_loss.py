"""Published values are in MeV, MeV cm2/g and g/cm2, against kinetic energy."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from jaxtrack.physics.energy_loss import max_transfer, radiative_power, stopping_power
from jaxtrack.physics.materials import MATERIALS, Material
from jaxtrack.physics.models import MOLIERE
from jaxtrack.physics.particles import PDG_CODES, get_particle

# fmt: off
STOPPING_POWERS = {
    # Particle Data Group, muon tables
    ("muon", "liquid_argon"): {2: 19.70, 14: 4.461, 60: 1.954, 300: 1.510, 1000: 1.645,
                               5000: 1.914, 9000: 2.010},
    # NIST ESTAR
    ("electron", "silicon"): {0.1: 3.273, 1: 1.530, 10: 2.006, 100: 6.008, 1000: 46.68},
    ("electron", "argon_gas"): {0.1: 2.927, 1: 1.404, 3: 1.548, 30: 3.152, 100: 6.719, 1000: 52.45},
}
RANGES = {
    # Particle Data Group, muon tables
    ("muon", "liquid_argon"): {14: 1.786, 60: 20.04, 300: 172.5, 1000: 616.3, 5000: 2825,
                               20000: 10130},
    # NIST PSTAR
    ("proton", "argon_gas"): {30: 1.296, 100: 10.92, 300: 71.44, 1000: 445.4},
    # NIST ESTAR
    ("electron", "silicon"): {0.1: 0.01822, 1: 0.5390, 10: 5.656, 100: 30.26, 1000: 75.78},
    ("electron", "argon_gas"): {0.1: 0.02042, 1: 0.5939, 10: 5.861, 100: 28.47, 1000: 68.97},
    ("electron", "tungsten"): {0.1: 0.02977, 1: 0.7686, 10: 6.211, 100: 19.60, 1000: 35.24},
}
# Radiative and total loss of muons: Groom, Mokhov and Striganov's table for aluminium, as the PDG
# gives it, and that of PUMAS 1.1, from newer cross sections, for tungsten.
FAST_MUONS = {
    "aluminium": {3e4: (0.07921, 2.312), 1e5: (0.3330, 2.693), 3e5: (1.158, 3.627),
                  1e6: (4.320, 6.909)},
    "tungsten": {1e4: (0.06994, 1.686), 1e5: (1.260, 3.118), 1e6: (16.10, 18.15),
                 1e7: (174.4, 176.7), 1e8: (1786, 1789)},
}
# G4EmCalculator of Geant4 11.4: collision loss in MeV/cm at beta gamma = 0.3, 1, 3 and 30.
GEANT4_MUONS = {
    "liquid_argon": [14.07, 3.121, 2.105, 2.549], "argon_gas": [.01675, .003715, .002522, .003297],
    "liquid_xenon": [22.59, 5.295, 3.684, 4.740], "xenon_gas": [.04196, .009835, .006843, .009256],
    "silicon": [26.50, 5.804, 3.881, 4.642], "tungsten": [131.7, 31.62, 21.96, 27.86],
    "lead": [74.48, 18.00, 12.65, 16.33], "iron": [76.31, 17.09, 11.43, 13.87],
    "emulsion": [35.42, 7.996, 5.419, 6.669], "water": [14.40, 3.056, 2.001, 2.298],
    "scintillator": [14.87, 3.141, 2.034, 2.321], "air": [.01537, .003276, .002187, .002793],
}
# fmt: on


def mass_loss(particle, material, kinetic, power=stopping_power):
    particle, material, kinetic = get_particle(particle), MATERIALS[material], np.array(kinetic)
    p = np.sqrt(kinetic * (kinetic + 2 * particle.mass))
    return power(material, particle, p) / material.density


@pytest.mark.parametrize("case", STOPPING_POWERS, ids="-".join)
def test_stopping_power_matches_published_tables(case):
    table = STOPPING_POWERS[case]
    assert mass_loss(*case, list(table)) == pytest.approx(list(table.values()), rel=0.02)


@pytest.mark.parametrize("case", RANGES, ids="-".join)
def test_range_matches_published_tables(case):
    kinetic = np.geomspace(1e-5, 3e4, 3000)
    ranges = cumulative_trapezoid(1 / mass_loss(*case, kinetic), kinetic, initial=0)
    table = RANGES[case]
    assert np.interp(list(table), kinetic, ranges) == pytest.approx(list(table.values()), rel=0.02)


def test_radiative_power_matches_estar():
    radiated = mass_loss("electron", "argon_gas", [10, 30, 100, 1000], radiative_power)
    assert radiated == pytest.approx([0.3595, 1.251, 4.614, 50.07], rel=0.02)


@pytest.mark.parametrize("name", FAST_MUONS)
def test_muons_radiate_as_published_tables_say(name):
    aluminium = Material.from_composition("Al", density=2.699, elements=[(13, 26.9815, 1)])
    material, muon = MATERIALS.get(name, aluminium), get_particle("muon")
    kinetic = np.array(list(FAST_MUONS[name]))
    p = np.sqrt(kinetic * (kinetic + 2 * muon.mass))
    found = np.transpose([power(material, muon, p) for power in (radiative_power, stopping_power)])
    expected = np.array(list(FAST_MUONS[name].values()))
    assert found / material.density == pytest.approx(expected, rel=0.02)


def test_a_muon_of_a_tev_has_the_published_range_and_hard_losses(x64):
    tungsten = MATERIALS["tungsten"]
    (table,) = MOLIERE.range_tables((tungsten,), "muon", radiation=True)
    assert table.range(1e6) * tungsten.density == pytest.approx(1.518e5, rel=0.01)
    hard = table.radiative_rate(np.log([3e3, 1e6])) * 1e6 / tungsten.density
    assert hard.tolist() == [0, pytest.approx(6.475 + 0.318, rel=0.03)]


@pytest.mark.parametrize("name", MATERIALS)
def test_every_material_matches_geant4(name):
    muon = get_particle("muon")
    loss = stopping_power(MATERIALS[name], muon, muon.mass * np.array([0.3, 1, 3, 30]))
    assert loss == pytest.approx(GEANT4_MUONS[name], rel=0.02)


@pytest.mark.parametrize("particle", list(map(get_particle, PDG_CODES)), ids=PDG_CODES)
def test_loss_is_positive_and_has_no_corner(particle):
    log_beta_gamma, step = np.linspace(np.log(1e-3), np.log(1e7), 4000, retstep=True)
    for material in MATERIALS.values():
        loss = stopping_power(material, particle, particle.mass * np.exp(log_beta_gamma))
        assert (loss > 0).all()
        assert np.abs(np.diff(np.log(loss), 2)).max() / step**2 < 4


def test_largest_transfer():
    muon, p = get_particle("muon"), 1000.0
    ratio, gamma = 0.510999 / muon.mass, np.hypot(1, p / muon.mass)
    textbook = 2 * 0.510999 * (gamma**2 - 1) / (1 + 2 * gamma * ratio + ratio**2)
    assert max_transfer(muon, p) == pytest.approx(textbook)
    assert max_transfer(get_particle("e-"), p) == pytest.approx((p - 0.511) / 2, rel=1e-6)
