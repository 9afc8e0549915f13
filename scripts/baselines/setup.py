"""What a baseline is told about the detector and the particle."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.energy_loss import stopping_power
from jaxtrack.physics.particles import get_particle

MOMENTA = np.geomspace(0.1, 1e5, 400)  # MeV/c


@dataclass(frozen=True, eq=False)
class Setup:
    """A uniform medium: the layers of a stack are spread over its length.

    `ranges` is the range in cm at each of `MOMENTA`, by collisions alone.
    """

    mass: float
    sigma: float
    pitch: float
    radiation_length: float
    ranges: np.ndarray
    liquid_argon: bool

    @classmethod
    def of(cls, detector: Detector, particle: str, sigma: float) -> "Setup":
        if detector.is_bulk:
            assert detector.medium is not None
            shares = {detector.medium: 1.0}
        else:
            shares = dict.fromkeys(detector.materials, 0.0)
            for material, thickness in zip(detector.materials, detector.thickness, strict=True):
                shares[material] += thickness / (detector.n_hits * detector.pitch)
        kind = get_particle(particle)
        loss = sum(w * stopping_power(m, kind, MOMENTA, radiation=False) for m, w in shares.items())
        return cls(
            mass=kind.mass,
            sigma=sigma,
            pitch=float(detector.pitch),
            radiation_length=1 / sum(w / m.radiation_length for m, w in shares.items()),
            ranges=1e-9 + cumulative_trapezoid(1 / loss, np.hypot(MOMENTA, kind.mass), initial=0),
            liquid_argon=[material.name for material in shares] == ["liquid_argon"],
        )

    def momentum(self, reach: ArrayLike) -> np.ndarray:
        """The momentum of a particle that will travel this far."""
        return np.interp(np.asarray(reach), self.ranges, MOMENTA)

    def reach(self, p: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(p), MOMENTA, self.ranges)

    def scattering(self, p: np.ndarray, length: ArrayLike) -> np.ndarray:
        """The variance per cm of a projected angle, by Highland's formula for `length` cm."""
        beta2 = p**2 / (p**2 + self.mass**2)
        logarithm = 1 + 0.038 * np.log(np.asarray(length) / self.radiation_length / beta2)
        return (13.6 * logarithm / p) ** 2 / beta2 / self.radiation_length

    def trials(self, count: int) -> np.ndarray:
        """Trial values of the range that is left at the last hit: none stops short of it."""
        return np.geomspace(self.pitch / 100, self.ranges[-1], count)

    def match(self, length: float, trials: np.ndarray, ratio: np.ndarray) -> float:
        """The first momentum for which `ratio`, measured over expected at each trial, is 1."""
        left = np.exp(np.interp(0, np.log(np.maximum(ratio, 1e-300)), np.log(trials)))
        return float(self.momentum(length + left)) if ratio[-1] > 1 else np.inf
