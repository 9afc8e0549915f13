"""Chemical elements, and what follows from their atomic number."""

import math
from typing import NamedTuple

FINE_STRUCTURE = 1 / 137.035999
MAX_Z = 92

# Mean excitation energies in eV, from hydrogen to uranium: ICRU Report 37, as Geant4 11 lists them.
# fmt: off
MEAN_EXCITATION = (
    19.2, 41.8, 40, 63.7, 76, 81, 82, 95, 115, 137, 149, 156, 166, 173, 173, 180, 174, 188, 190,
    191, 216, 233, 245, 257, 272, 286, 297, 311, 322, 330, 334, 350, 347, 348, 343, 352, 363, 366,
    379, 393, 417, 424, 428, 441, 449, 470, 470, 469, 488, 488, 487, 485, 491, 482, 488, 491, 501,
    523, 535, 546, 560, 574, 580, 591, 614, 628, 650, 658, 674, 684, 694, 705, 718, 727, 736, 746,
    757, 790, 790, 800, 810, 823, 823, 830, 825, 794, 827, 826, 841, 847, 878, 890,
)
# fmt: on
# In a solid or liquid compound, ICRU Report 37 takes these, and 13% more for other elements.
_BOUND_EXCITATION = {1: 19.2, 6: 81, 7: 82, 8: 106, 9: 112, 17: 180}
# Tsai's elastic and inelastic radiation logarithms, where the Thomas-Fermi atom is too crude.
_LIGHT_LOGARITHMS = {1: (5.31, 6.144), 2: (4.79, 5.621), 3: (4.74, 5.805), 4: (4.71, 5.924)}


class Element(NamedTuple):
    """One element of a material: atomic number, atomic mass in g/mol, and share of the mass."""

    Z: int
    A: float
    mass_fraction: float = 1.0


def coulomb_correction(z: int) -> float:
    """f(Z) of Davies, Bethe and Maximon, Phys. Rev. 93 (1954) 788."""
    a2 = (FINE_STRUCTURE * z) ** 2
    return a2 * (1 / (1 + a2) + 0.20206 - 0.0369 * a2 + 0.0083 * a2**2 - 0.002 * a2**3)


def radiation_logarithms(z: int) -> tuple[float, float]:
    """L_rad and L'_rad of Tsai, Rev. Mod. Phys. 46 (1974) 815."""
    thomas_fermi = math.log(184.15 * z ** (-1 / 3)), math.log(1194 * z ** (-2 / 3))
    return _LIGHT_LOGARITHMS.get(z, thomas_fermi)


def mass_radiation_length(elements: tuple[Element, ...]) -> float:
    """Tsai's radiation length in g/cm2."""
    inverse = 0.0
    for z, a, fraction in elements:
        elastic, inelastic = radiation_logarithms(z)
        inverse += fraction / a * (z * z * (elastic - coulomb_correction(z)) + z * inelastic)
    return 716.408 / inverse


def electrons_per_mass(elements: tuple[Element, ...]) -> float:
    """The mean Z/A in mol/g."""
    return sum(fraction * z / a for z, a, fraction in elements)


def bragg_excitation(elements: tuple[Element, ...], is_gas: bool) -> float:
    """The mean excitation energy in eV, by Bragg's additivity rule."""
    is_bound = len(elements) > 1 and not is_gas
    weighted = 0.0
    for z, a, fraction in elements:
        free = MEAN_EXCITATION[z - 1]
        energy = _BOUND_EXCITATION.get(z, 1.13 * free) if is_bound else free
        weighted += fraction * z / a * math.log(energy)
    return math.exp(weighted / electrons_per_mass(elements))
