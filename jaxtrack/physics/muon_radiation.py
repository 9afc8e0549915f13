"""What a muon radiates: bremsstrahlung, electron pairs and photonuclear collisions. Host NumPy.

Each is a spectrum in the share v of the muon's energy E that is lost. Its mean is b(E) in
-dE/dx = a(E) + b(E) E, as in Groom, Mokhov and Striganov, ADNDT 78 (2001) 183.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxtrack.physics.elements import FINE_STRUCTURE
from jaxtrack.physics.materials import Material

_MUON, _ELECTRON = 105.658376, 0.51099895  # MeV/c2
_AVOGADRO, _ELECTRON_RADIUS = 6.02214076e23, 2.81794033e-13  # 1/mol, cm
_ROOT_E = np.exp(0.5)
_LOG_ENERGIES = np.log([1e3, 1e11])  # MeV. b is held at its last value, and fades below the first.
_TERMS = 16


def radiated_shares(material: Material, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """b in 1/cm: of photons and nuclear collisions, which are rare and hard, and of soft pairs."""
    low, high = _LOG_ENERGIES
    place = np.clip(2 * (np.log(energy) - low) / (high - low) - 1, -1, 1)
    series = sum(share * _series(z, a) for z, a, share in material.elements)
    fading = np.clip((energy - _MUON) / (np.exp(low) - _MUON), 0, 1)
    hard, soft = material.density * fading * chebyshev.chebval(place, series).clip(0)
    return hard, soft


@lru_cache
def _series(z: int, a: float) -> np.ndarray:
    """(terms, 2) Chebyshev series in ln E of an element's hard and soft b, in cm2/g."""
    places = chebyshev.chebpts1(_TERMS)
    energy = np.exp(np.interp(places, [-1, 1], _LOG_ENERGIES))[:, None]
    most = 1 - 0.75 * _ROOT_E * _MUON / energy * z ** (1 / 3)
    nodes, weights = legendre.leggauss(48)

    def mean(spectrum: Callable[..., np.ndarray], least: Any, most: Any) -> np.ndarray:
        span = np.log(most / least) / 2
        v = least * np.exp(span * (nodes + 1))
        return (span * v * spectrum(z, a, energy, v)) @ weights * _AVOGADRO / a

    hard = mean(_bremsstrahlung, 1e-5, most)
    hard += mean(_photonuclear, np.maximum(200 / energy, 1e-6), 1 - _MUON / energy)
    soft = mean(_pairs, np.maximum(4 * _ELECTRON / energy, 1e-7), most)
    return chebyshev.chebfit(places, np.stack([hard, soft], axis=1), _TERMS - 1)


def _bremsstrahlung(z: int, a: float, energy: np.ndarray, v: np.ndarray) -> np.ndarray:
    """v dsigma/dv in cm2, on the nucleus and on electrons, by Kelner, Kokoulin and Petrukhin."""
    transfer = _MUON**2 * v / (2 * energy * (1 - v))
    atom, size = 182.7 * z ** (-1 / 3) / _ELECTRON, 1.54 * a**0.27
    nucleus = np.log(atom * (_MUON + transfer * (size * _ROOT_E - 2)))
    nucleus -= np.log(size * (1 + transfer * _ROOT_E * atom))
    electrons = np.log(_MUON / transfer / (_MUON * transfer / _ELECTRON**2 + _ROOT_E))
    electrons -= np.log1p(_ELECTRON * z ** (2 / 3) / (1429 * _ROOT_E * transfer))
    scale = FINE_STRUCTURE * (2 * _ELECTRON_RADIUS * _ELECTRON / _MUON) ** 2
    return scale * (4 / 3 * (1 - v) + v * v) * z * (z * nucleus.clip(0) + electrons.clip(0))


def _pairs(z: int, a: float, energy: np.ndarray, v: np.ndarray) -> np.ndarray:
    """v dsigma/dv in cm2 by Kokoulin and Petrukhin, integrated over the pair's asymmetry rho."""
    nodes, weights = legendre.leggauss(12)
    reach = (1 - 6 * _MUON**2 / (energy**2 * (1 - v))) * np.sqrt(1 - 4 * _ELECTRON / (energy * v))
    span = -np.log1p(-reach.clip(0, 1 - 1e-6))
    rest = np.exp(-span * (nodes[:, None, None] + 1) / 2)  # 1 - rho
    rho2, beta = (1 - rest) ** 2, v * v / (2 * (1 - v))
    xi = beta * (1 - rho2) * (_MUON / _ELECTRON) ** 2 / 2
    atom = 183 * z ** (-1 / 3)
    screening = 2 * _ELECTRON * _ROOT_E * atom * (1 + xi) / (energy * v * (1 - rho2))

    # The diagrams in which the nucleus takes up momentum from the pair, and from the muon.
    y = 5 - rho2 + 4 * beta * (1 + rho2)
    y = 1 + y / (2 * (1 + 3 * beta) * np.log(3 + 1 / xi) - rho2 - 2 * beta * (2 - rho2))
    logarithm = np.log(atom * np.sqrt((1 + xi) * y) / (1 + screening * y))
    logarithm -= np.log1p((1.5 * _ELECTRON / _MUON * z ** (1 / 3)) ** 2 * (1 + xi) * y) / 2
    electron = ((2 + rho2) * (1 + beta) + xi * (3 + rho2)) * np.log1p(1 / xi)
    electron = (electron + (1 - rho2 - beta) / (1 + xi) - 3 - rho2) * logarithm.clip(0)
    y = 4 + rho2 + 3 * beta * (1 + rho2)
    y = 1 + y / ((1 + rho2) * (1.5 + 2 * beta) * np.log(3 + xi) + 1 - 1.5 * rho2)
    logarithm = np.log(_MUON / _ELECTRON * atom / (1.5 * z ** (1 / 3) * (1 + screening * y)))
    muon = ((1 + rho2) * (1 + 1.5 * beta) - (1 + 2 * beta) * (1 - rho2) / xi) * np.log1p(xi)
    muon += xi * (1 - rho2 - beta) / (1 + xi) + (1 + 2 * beta) * (1 - rho2)
    both = electron + (_ELECTRON / _MUON) ** 2 * muon * logarithm.clip(0)

    gamma = energy / _MUON
    electrons = (0.073 * np.log(gamma / (1 + 1.95e-5 * z ** (2 / 3) * gamma)) - 0.26).clip(0)
    electrons /= (0.058 * np.log(gamma / (1 + 5.3e-5 * z ** (1 / 3) * gamma)) - 0.14).clip(1e-3)
    scale = 4 / (3 * np.pi) * z * (z + electrons) * (FINE_STRUCTURE * _ELECTRON_RADIUS) ** 2
    return scale * (1 - v) * span * np.tensordot(weights / 2, rest * both, 1)


def _photonuclear(z: int, a: float, energy: np.ndarray, v: np.ndarray) -> np.ndarray:
    """v dsigma/dv in cm2, by Bezrukov and Bugaev's vector meson dominance."""
    on_nucleon = 114.3 + 1.647 * np.log(2.13e-5 * v * energy) ** 2  # microbarn
    x = 0.00282 * a ** (1 / 3) * on_nucleon
    shadow = 1.0 if z == 1 else 3 / x**3 * (x * x / 2 - 1 + np.exp(-x) * (1 + x))
    t, kappa = v * v / (1 - v), 1 - 2 / v + 2 / v**2
    light, heavy = 0.54e6 / _MUON**2, 1.8e6 / _MUON**2  # squared masses, in the muon's like t
    share = light / (light + t)
    mesons = 0.75 * shadow * (kappa * (np.log1p(light / t) - share) + (share / 2 - 2) / t)
    mesons += 0.25 * (kappa * np.log1p(heavy / t) + (heavy / t * np.log1p(t / heavy) / 2 - 2) / t)
    return FINE_STRUCTURE / (2 * np.pi) * a * on_nucleon * 1e-30 * v * v * mesons
