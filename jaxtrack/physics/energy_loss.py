"""Mean energy loss in MeV/cm, against momentum in MeV/c. Host NumPy.

The formulas are those of the Particle Data Group's review "Passage of particles through matter"
and of ICRU Report 37.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxtrack.physics.elements import (
    FINE_STRUCTURE,
    MEAN_EXCITATION,
    coulomb_correction,
    radiation_logarithms,
)
from jaxtrack.physics.materials import Material
from jaxtrack.physics.muon_radiation import radiated_shares
from jaxtrack.physics.particles import Particle

ELECTRON_MASS = 0.51099895  # MeV/c2
BETHE_K = 0.307075  # 4 pi N_A r_e^2 m_e c^2, in MeV cm2/mol
_STEADY_SHARE = 0.02


def kinetic_energy(particle: Particle, p: np.ndarray) -> np.ndarray:
    return p * p / ((p * p + particle.mass**2) ** 0.5 + particle.mass)


def max_transfer(particle: Particle, p: ArrayLike) -> np.ndarray:
    """The most energy in MeV that one collision can give to an electron. Traceable."""
    momentum = p if hasattr(p, "shape") else np.asarray(p, dtype=float)
    kinetic = kinetic_energy(particle, momentum)  # type: ignore[arg-type]
    if particle.is_electron:
        # Of two electrons, the faster one counts as the primary.
        return kinetic / 2 if particle.name == "electron" else kinetic
    mass = particle.mass
    invariant = (mass + ELECTRON_MASS) ** 2 + 2 * ELECTRON_MASS * kinetic
    return 2 * ELECTRON_MASS * kinetic * (kinetic + 2 * mass) / invariant


def stopping_power(
    material: Material, particle: Particle, p: ArrayLike, *, radiation: bool = True
) -> np.ndarray:
    """The mean loss by collisions and, for electrons and muons, by radiation."""
    p = np.asarray(p, dtype=float)
    beta_gamma = p / particle.mass
    beta2 = beta_gamma**2 / (1 + beta_gamma**2)
    formula = _berger_seltzer if particle.is_electron else _bethe
    logarithm = formula(material, particle, p, beta2)
    logarithm -= material.density_effect.delta(beta_gamma) / 2
    # The logarithm turns negative for a slow particle. This leaves it alone where it is large,
    # and makes the loss proportional to velocity below the Bragg peak, as Lindhard found.
    logarithm = np.logaddexp(0, 1.5 * logarithm) / 1.5
    loss = BETHE_K * material.z_over_a * material.density * logarithm / beta2
    return loss + radiative_power(material, particle, p) if radiation else loss


def _bethe(material: Material, particle: Particle, p: np.ndarray, beta2: np.ndarray) -> np.ndarray:
    excitation = material.mean_excitation * 1e-6
    beta_gamma, largest = p / particle.mass, max_transfer(particle, p)
    logarithm = np.log(2 * ELECTRON_MASS * beta_gamma**2 * largest / excitation**2) / 2
    # The delta rays of a fast particle radiate: Groom, Mokhov and Striganov, ADNDT 78 (2001) 183.
    hardness = np.log1p(2 * largest / ELECTRON_MASS)
    radiated = (np.log(4 + 4 * beta_gamma**2) / 2 - hardness / 3) * hardness**2
    logarithm += FINE_STRUCTURE / (4 * np.pi) * radiated
    return logarithm - beta2 - _shell_correction(material, beta_gamma)


def _shell_correction(material: Material, beta_gamma: np.ndarray) -> np.ndarray:
    """C/Z as Barkas and Berger fitted it (NASA SP-3013), levelled off below its range of 0.13."""
    u = (beta_gamma**8 + 0.13**8) ** -0.25
    square = (0.422377 * u + 0.0304043 * u**2 - 0.00038106 * u**3) * 1e-6
    cube = (3.858019 * u - 0.1667989 * u**2 + 0.00157955 * u**3) * 1e-9
    atoms = [(fraction / a, MEAN_EXCITATION[z - 1]) for z, a, fraction in material.elements]
    return np.sum([n * (square * i**2 + cube * i**3) for n, i in atoms], 0) / material.z_over_a


def _berger_seltzer(
    material: Material, particle: Particle, p: np.ndarray, beta2: np.ndarray
) -> np.ndarray:
    kinetic = kinetic_energy(particle, p)
    tau = kinetic / particle.mass
    if particle.name == "electron":
        close = (1 - beta2) * (1 + tau**2 / 8 - (2 * tau + 1) * np.log(2))
    else:
        y = 1 / (tau + 2)
        close = 2 * np.log(2) - beta2 / 12 * (23 + 14 * y + 10 * y**2 + 4 * y**3)
    return np.log(kinetic / (material.mean_excitation * 1e-6)) + (np.log1p(tau / 2) + close) / 2


def radiative_power(material: Material, particle: Particle, p: ArrayLike) -> np.ndarray:
    """The mean loss by radiation. It is taken as zero for hadrons."""
    p = np.asarray(p, dtype=float)
    if not particle.radiates:
        return np.zeros_like(p)
    kinetic = kinetic_energy(particle, p)
    energy = kinetic + particle.mass
    if not particle.is_electron:
        return energy * np.add(*radiated_shares(material, energy))
    per_mass = sum(w / a * _radiated(z, energy, kinetic) for z, a, w in material.elements)
    return material.density * energy * per_mass / (4 * 716.408)


def hard_radiative_power(material: Material, particle: Particle, p: np.ndarray) -> np.ndarray:
    """The part of `radiative_power` that fluctuates as Bethe and Heitler's photons do.

    A muon's pairs are many and soft, so they count as a steady loss. So does the rest, up to 2% of
    the loss by collisions, which spares muons of a few GeV the cost of photons that do not matter.
    """
    if particle.is_electron or not particle.radiates:
        return radiative_power(material, particle, p)
    energy = np.hypot(p, particle.mass)
    steady = _STEADY_SHARE * stopping_power(material, particle, p, radiation=False)
    return np.maximum(energy * radiated_shares(material, energy)[0] - steady, 0)


def _radiated(z: int, energy: np.ndarray, kinetic: np.ndarray) -> np.ndarray:
    """The radiated share of the energy, times the cross section, in units of alpha r_e^2.

    It integrates the Bethe-Heitler spectrum with the screening functions of Tsai, Rev. Mod. Phys.
    46 (1974) 815, and joins it to the limit of 16/3 Z^2 for a slow electron.
    """
    nodes, weights = np.polynomial.legendre.leggauss(32)
    reach = kinetic / energy
    y = reach[..., None] * (nodes + 1) / 2
    screening = 100 * ELECTRON_MASS * y / (energy[..., None] * (1 - y))
    g, e = screening / z ** (1 / 3), screening / z ** (2 / 3)
    elastic, inelastic = radiation_logarithms(z)
    nucleus = 4 * (elastic - coulomb_correction(z)) - 2 * np.log1p((0.55846 * g) ** 2)
    nucleus -= 4 * (1 - 0.6 * np.exp(-0.9 * g) - 0.4 * np.exp(-1.5 * g))
    electrons = 4 * inelastic - 2 * np.log1p((3.621 * e) ** 2)
    electrons -= 4 * (1 - 0.7 * np.exp(-8 * e) - 0.3 * np.exp(-29.2 * e))
    main = z * z * nucleus + z * electrons
    rest = z * z / (1 + 6.5 * g + 6 * g**2) + z / (1 + 40 * e + 400 * e**2)
    spectrum = (4 / 3 * (1 - y) + y**2) * main + 4 / 9 * (1 - y) * rest
    return reach * (spectrum @ weights) / 2 + 16 / 3 * z * z * ELECTRON_MASS / energy
