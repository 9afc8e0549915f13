"""A detector as a point, in coordinates that make every constraint linear.

The coordinates are each layer's position, thickness and any stereo angle, and factors on the
starting detector's sigma, pitch, pressure and length. A bulk's budgets are products, so it uses the
factors' logs. A stack's are sums, so it uses the factors, and the inverse of that on sigma.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.design.limits import FACTORS, PER_LAYER
from jaxtrack.detector.geometry import Detector

_NATURAL_TURN = 30.0  # degrees


class Space:
    """All parameters of one starting detector, free or not.

    Attributes:
        place: where each parameter lies in a point.
        unit: the starting value of each factor, in cm or bar. That of sigma is the largest.
        origin: the starting detector.
        basis: columns of changes of a natural size, to which a design is about equally sensitive.
    """

    def __init__(self, start: Detector) -> None:
        self.start, layers = start, len(start.z)
        self.place: dict[str, Any] = {"position": slice(layers)}
        self.place["thickness"] = slice(layers, 2 * layers)
        stereo = start.stereo if start.strips else np.empty(0)
        self.place["stereo"] = slice(2 * layers, 2 * layers + len(stereo))
        self.place |= {name: index - len(FACTORS) for index, name in enumerate(FACTORS)}
        pressure = (start.medium and start.medium.pressure) or 1.0
        units = (start.sigma.max(), start.pitch, pressure * start.density_scale, start.length)
        self.unit = dict(zip(FACTORS, units, strict=True))
        factors = np.full(len(FACTORS), 1.0 - start.is_bulk)
        self.origin = np.concatenate([start.z, start.thickness, stereo, factors])
        self.basis = np.eye(len(self.origin))
        if layers:  # a column of positions widens one gap, and moves all that is behind it
            self.basis[:layers, :layers] = np.tri(layers) * start.length / layers
            thickness = start.thickness.mean() or start.length / layers / 10
            self.basis[self.place["thickness"]] *= thickness
            self.basis[self.place["stereo"]] *= _NATURAL_TURN

    def rows(self, name: str) -> np.ndarray:
        """The matrix, or for a factor the vector, that takes a parameter out of a point."""
        return np.eye(len(self.origin))[self.place[name]]

    def z_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The layers are at matrix @ point + offset: the pitch stretches the whole stack."""
        stretch = self.start.z - self.start.z[0]
        return self.rows("position") + np.outer(stretch, self.rows("pitch")), -stretch

    def coordinate(self, name: str, factor: Any) -> Any:
        if self.start.is_bulk:
            return np.log(factor)
        return 1 / factor if name == "sigma" else factor

    def factor(self, name: str, point: Any) -> Any:
        x = point[self.place[name]]
        if self.start.is_bulk:
            return (np if isinstance(point, np.ndarray) else jnp).exp(x)
        return 1 / x if name == "sigma" else x

    def value(self, name: str, point: np.ndarray) -> np.ndarray:
        """Of a parameter, in cm, degrees or bar."""
        if name in PER_LAYER:
            return point[self.place[name]]
        return np.asarray(self.factor(name, point) * self.unit[name])

    def slope(self, name: str, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The derivative with respect to `value`, from that with respect to the coordinates."""
        along = gradient[self.place[name]]
        if name in PER_LAYER:
            return along
        if not self.start.is_bulk:
            along = along * point[self.place[name]] * (-1 if name == "sigma" else 1)
        return along / self.value(name, point)

    def traced(self, point: Array) -> Detector:
        """The detector at a point, unchecked, so that what is fixed stays concrete."""
        leaves = self._leaves(point)
        if not self.start.is_bulk:
            z, active = leaves["z"], np.flatnonzero(self.start.active)
            leaves["length"] = z[-1] + leaves["thickness"][-1] - z[0]
            leaves["pitch"] = jnp.median(jnp.diff(z[active]))
        return dataclasses.replace(self.start, **leaves)

    def detector(self, point: np.ndarray) -> Detector:
        return self.start.replace(**self._leaves(point))

    def _leaves(self, point: Any) -> dict[str, Any]:
        start = self.start
        sigma, pitch, pressure, length = (self.factor(name, point) for name in FACTORS)
        leaves = {"sigma": start.sigma * sigma, "density_scale": start.density_scale * pressure}
        if start.is_bulk:
            return leaves | {"pitch": start.pitch * pitch, "length": start.length * length}
        z = point[self.place["position"]] + (pitch - 1) * (start.z - start.z[0])
        if start.strips:
            leaves["stereo"] = point[self.place["stereo"]]
        return leaves | {"z": z, "thickness": point[self.place["thickness"]]}
