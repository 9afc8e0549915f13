"""The constants of Coulomb scattering.

Molière's angles are as Bethe gives them in Phys. Rev. 89 (1953) 1256.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxtrack.physics.elements import FINE_STRUCTURE
from jaxtrack.physics.materials import Material

SCATTERING_CONSTANT = 13.6  # MeV/c: of Highland's formula, and the paper's p_0
HBAR_C = 197.32698  # MeV fm
PROTON_RADIUS = 0.84  # fm


class MoliereConstants(NamedTuple):
    """What a material does to a particle of momentum p and speed beta, over 1 cm.

    Attributes:
        nuclei, electrons: their shares of (chi_c p beta)^2, in MeV^2/cm.
        screening: (chi_a p)^2 is `screening * (1.13 + 3.76 * born / beta^2)`, in MeV^2.
        born: (Z alpha)^2.
        nuclear_cut: the form factor squared is exp(-(p theta)^2 / nuclear_cut), in MeV^2.
        protons: the part of `nuclei` that single protons keep up beyond that cut.
        elastic: a hadron's nuclear elastic scatters in 1 cm.
        elastic_transfer: the variance of the momentum that each gives it along one axis, in MeV^2.
    """

    nuclei: float
    electrons: float
    screening: float
    born: float
    nuclear_cut: float
    protons: float
    elastic: float
    elastic_transfer: float


@lru_cache(maxsize=256)
def moliere_constants(material: Material) -> MoliereConstants:
    """Those of a compound are geometric means over its elements, weighted by their scattering."""
    z, a, fraction = np.array([tuple(element) for element in material.elements], dtype=float).T
    per_charge = 0.156915 * material.density * fraction / a  # 4 pi N_A (alpha hbar c)^2
    weight = per_charge * z * (z + 1)

    def mean(values: np.ndarray) -> float:
        return float(np.exp(np.average(np.log(values), weights=weight)))

    thomas_fermi_radius = 0.88534 * 52917.72 / z ** (1 / 3)  # fm
    nuclear_radius = 0.82 * a ** (1 / 3) + 0.58  # fm, rms: Johnson and Soff (1985)
    # Powers of A through the PDG's collision and interaction lengths, and a black disc's slope.
    elastic = 6.022e-4 * material.density * fraction / a * 10.5 * a**0.91  # from mb
    slope = 14.5e-6 * a ** (2 / 3)  # of the diffraction peak exp(-slope q^2), in 1 / MeV^2
    return MoliereConstants(
        nuclei=float(np.sum(per_charge * z * z)),
        electrons=float(np.sum(per_charge * z)),
        screening=mean((HBAR_C / thomas_fermi_radius) ** 2),
        born=mean((z * FINE_STRUCTURE) ** 2),
        nuclear_cut=mean(3 * (HBAR_C / nuclear_radius) ** 2),
        protons=float(np.sum(per_charge * z)),
        elastic=float(np.sum(elastic)),
        elastic_transfer=float(np.average(1 / (2 * slope), weights=elastic)),
    )
