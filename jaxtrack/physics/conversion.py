"""A photon's conversion into a pair: how often it happens, and what the two leptons look like.

All is in NumPy, for photons far above the threshold. Energies and momenta are in MeV.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.physics.checks import numbers
from jaxtrack.physics.elements import FINE_STRUCTURE, coulomb_correction
from jaxtrack.physics.energy_loss import ELECTRON_MASS
from jaxtrack.physics.materials import Material

PAIR_UNIFORMS = 6
_ENERGY_LIMITS = {"low": 10.0, "high": 1e6}  # where the formulas below hold to a few percent
_RADIUS_SQUARED = (
    0.0478205  # cm2/mol: Avogadro's number times the classical electron radius squared
)
_SHARES = (np.arange(200) + 0.5) / 200


class Pair(NamedTuple):
    """Candidates for a conversion, which have the right law once they are weighted.

    Attributes:
        energy: (2, ...) of each lepton, with its mass.
        across: (2, ...) its momentum across the photon's direction, as x + iy. The nucleus takes
            what is left of their sum.
    """

    energy: np.ndarray
    across: np.ndarray
    weight: np.ndarray

    @property
    def momentum(self) -> np.ndarray:
        return np.sqrt(self.energy**2 - ELECTRON_MASS**2)

    @property
    def angle(self) -> np.ndarray:
        """To the photon's direction, as x + iy. The chord of this angle is `across / momentum`."""
        chord = np.abs(self.across) / self.momentum
        return 2 * np.arcsin(np.minimum(chord / 2, 1)) * np.exp(1j * np.angle(self.across))


def checked_energy(energy: Any) -> Any:
    return numbers(energy, "A photon's energy in MeV", **_ENERGY_LIMITS)


def attenuation(material: Material, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance in 1 cm that a photon converts, and that it converts or is Compton scattered."""
    pairs, electrons = np.zeros(np.shape(energy)), material.density * material.z_over_a
    for z, a, fraction in material.elements:
        log_energy, per_atom = _pair_table(z)
        pairs += material.density * fraction / a * np.interp(np.log(energy), log_energy, per_atom)
    k = energy / ELECTRON_MASS
    log = np.log1p(2 * k)
    klein_nishina = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
    klein_nishina += log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2
    pairs *= FINE_STRUCTURE * _RADIUS_SQUARED
    return pairs, pairs + 2 * np.pi * _RADIUS_SQUARED * electrons * klein_nishina


def converting_charge(material: Material) -> float:
    """The mean Z of the atoms on which photons convert."""
    z, a, fraction = np.array(material.elements, float).T
    return float(np.average(z, weights=fraction / a * z * (z + 1)))


def pair_candidates(energy: Any, z: Any, uniform: np.ndarray) -> Pair:
    """Bethe and Heitler's five-fold law for small angles, from (PAIR_UNIFORMS, ...) numbers.

    With the transverse momenta a and -b of the leptons, D = m^2 + a^2, D' = m^2 + b^2 and the
    recoil q, it is [(x^2 + (1 - x)^2) (a/D - b/D')^2 + m^2 (1/D - 1/D')^2] / (q^2 + mu^2)^2.
    The atom's screening is Schiff's: mu = m Z^(1/3) / 111.
    """
    m, (share, size, azimuth, recoil, turn, swap) = ELECTRON_MASS, uniform
    first = m + (energy - 2 * m) * share
    each = np.stack([first, energy - first])
    screening = (m * z ** (1 / 3) / 111) ** 2

    def least_transfer(d: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (d / each[0] + other / each[1]) ** 2 / 4 + screening

    # a follows 1 / D^2, and q follows 1 / ((q^2 + least) (q^2 + least + D)).
    d = m * m / (1 - size)
    least = least_transfer(d, d)
    span = np.log1p(d / least)
    ratio = np.exp(-span * (1 - recoil))
    q2 = np.maximum(d * ratio / (1 - ratio) - least, 0)
    a = np.sqrt(d - m * m) * np.exp(2j * np.pi * azimuth)
    b = a - np.sqrt(q2) * np.exp(2j * np.pi * (azimuth + turn))
    other = m * m + np.abs(b) ** 2
    law = (each**2).sum(0) / energy**2 * np.abs(a / d - b / other) ** 2
    law = (law + m * m * (1 / d - 1 / other) ** 2) / (q2 + least_transfer(d, other)) ** 2
    # Either lepton could have been drawn first. That with the smaller D is the likelier.
    weight = law * d * span * (q2 + least) * (q2 + least + d) * other**2 / (d**2 + other**2)
    order = np.stack([swap < 0.5, swap >= 0.5]).astype(int) + np.zeros(each.shape, int)
    each, across = (np.take_along_axis(x, order, 0) for x in (each, np.stack([a, -b])))
    return Pair(each, across, weight)


@lru_cache(maxsize=128)
def _pair_table(z: int) -> tuple[np.ndarray, np.ndarray]:
    """The cross section of one atom in alpha r_e^2, against the log of the energy.

    The screening functions are Tsai's, Rev. Mod. Phys. 46 (1974) 815. The Coulomb correction is
    Øverbø's, Phys. Lett. B 71 (1977) 412, and an electron's recoil Borsellino's (1947).
    """
    k = np.geomspace(_ENERGY_LIMITS["low"], _ENERGY_LIMITS["high"], 200) / ELECTRON_MASS
    x = 1 / k + (1 - 2 / k) * _SHARES[:, None]
    g = 100 / (k * x * (1 - x) * z ** (1 / 3))
    e = g / z ** (1 / 3)

    def over_shares(first: np.ndarray, less: np.ndarray) -> np.ndarray:
        law = (x * x + (1 - x) ** 2) * first + 2 / 3 * x * (1 - x) * (first - 2 / 3 / less)
        return (1 - 2 / k) * np.maximum(law, 0).mean(0)

    phi = (
        16.863 - 2 * np.log1p((0.55846 * g) ** 2) + 2.4 * np.exp(-0.9 * g) + 1.6 * np.exp(-1.5 * g)
    )
    psi = 24.34 - 2 * np.log1p((3.621 * e) ** 2) + 2.8 * np.exp(-8 * e) + 1.2 * np.exp(-29.2 * e)
    nucleus = over_shares(phi - 4 / 3 * np.log(z), 1 + 6.5 * g + 6 * g * g)
    electron = over_shares(psi - 8 / 3 * np.log(z), 1 + 40 * e + 400 * e * e)

    a2, log = (FINE_STRUCTURE * z) ** 2, np.log(k / 2)
    slow = (4.14 * a2 - 6.366) * log**2 + (54.039 - 43.126 * a2 + 11.264 * a2**2) * log
    slow -= (52.423 - 49.615 * a2 + 14.082 * a2**2) * (1 - 2 / k)
    slow += (1 - a2 / 0.324) * (10.938 * log**3 - 12.705 * log**2 + 9.093 * (1 - 2 / k)) / k
    nucleus += a2 * slow / k - 28 / 9 * coulomb_correction(z)
    log = np.log(2 * k)
    electron *= 1 - (4 / 3 * log**3 - 3 * log**2 + 6.84 * log - 21.51) / k / (
        28 / 9 * log - 218 / 27
    )
    return np.log(k * ELECTRON_MASS), z * z * nucleus + z * electron
