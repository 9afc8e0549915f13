import numpy as np
import pytest

from jaxtrack.errors import InputError
from jaxtrack.physics.energy_loss import stopping_power
from jaxtrack.physics.materials import MATERIALS, Material, get_material
from jaxtrack.physics.particles import get_particle

# Radiation lengths in cm of Geant4 11.4's NIST materials.
GEANT4_X0 = {
    "liquid_argon": 14.003, "argon_gas": 11762, "liquid_xenon": 2.8722, "xenon_gas": 1546.2,
    "silicon": 9.3661, "tungsten": 0.35042, "lead": 0.56125, "iron": 1.7575, "emulsion": 2.9707,
    "water": 36.083, "scintillator": 42.544, "air": 30392,
}  # fmt: skip


def test_radiation_lengths_match_geant4():
    lengths = {name: material.radiation_length for name, material in MATERIALS.items()}
    assert lengths == pytest.approx(GEANT4_X0, rel=5e-4)


@pytest.mark.parametrize("name", MATERIALS)
@pytest.mark.parametrize("compression", [1, 3])
def test_density_effect_tends_to_the_plasma_limit(name, compression):
    material = MATERIALS[name].at_density(MATERIALS[name].density * compression)
    plasma = 28.816 * np.sqrt(material.density * material.z_over_a)
    limit = 2 * np.log(plasma / material.mean_excitation * 1e6) - 1
    assert material.density_effect.delta(1e6) == pytest.approx(limit, abs=0.01)


@pytest.mark.parametrize("name", ["iron", "xenon_gas", "emulsion", "water", "air"])
def test_own_material_comes_close_to_the_published_one(name):
    named = MATERIALS[name]
    own = Material.from_composition(
        "own", density=named.density, elements=named.elements, pressure=named.pressure
    )
    beta_gamma = np.geomspace(0.1, 1e5, 50)
    muon = get_particle("muon")
    p = muon.mass * beta_gamma[beta_gamma > 0.3]
    assert stopping_power(own, muon, p) == pytest.approx(stopping_power(named, muon, p), rel=0.02)
    if name != "emulsion":  # whose tabulated I is 4% above what the additivity rule gives
        assert own.mean_excitation == pytest.approx(named.mean_excitation, rel=0.04)
    delta = named.density_effect.delta(beta_gamma)
    assert own.density_effect.delta(beta_gamma) == pytest.approx(delta, abs=0.5)


def test_a_gas_follows_the_ideal_gas_law():
    gas = get_material("Argon", pressure=10)
    assert gas.density == pytest.approx(10e5 * 39.948e-6 / (8.3145 * 293.15), rel=2e-3)
    assert gas.radiation_length * gas.density == pytest.approx(19.55, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: get_material("tungstem"), "tungsten"),
        (lambda: get_material("argon"), "liquid_argon"),
        (lambda: get_material("lead", pressure=2), "not a gas"),
        (lambda: get_material("air", pressure=-1), "between"),
        (lambda: Material.from_composition("x", density=1, elements=[(6, 12, 0.5)]), "add up"),
        (lambda: Material.from_composition("x", density=1, elements=[(12, 6, 1)]), "A in x"),
        (lambda: Material.from_composition("x", density=1, elements=[6, 12, 1]), "each element"),
        (lambda: get_particle("muom"), "muon"),
        (lambda: get_particle(12), "Unknown particle"),
        (lambda: get_particle(22), "photon leaves no track"),
    ],
)
def test_bad_names_and_numbers_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("spellings", "mass"),
    [
        (["muon", "mu-", "MU+", 13, "-13", np.int32(13)], 105.658),
        (["electron", "e+", "-11", 11], 0.510999),
        (["pion", "pi-", 211], 139.570),
        (["kaon", "K+", "+321"], 493.677),
        (["proton", "p", -2212], 938.272),
    ],
)
def test_particles_by_name_symbol_and_code(spellings, mass):
    for spelling in spellings:
        assert get_particle(spelling).mass == pytest.approx(mass, rel=1e-5)
        assert get_particle(spelling).is_electron == (mass < 1)
