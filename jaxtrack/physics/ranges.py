"""Range and momentum as smooth, traceable functions of each other."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.numerics import log
from jaxtrack.physics.energy_loss import radiative_power, stopping_power
from jaxtrack.physics.materials import Material
from jaxtrack.physics.particles import Particle

BETA_GAMMA_LIMITS = (1e-3, 1e9)
_KNOTS = 2048


class Spline(NamedTuple):
    """Cubic pieces between even knots. Beyond the ends it keeps its last value."""

    start: ArrayLike
    knots_per_unit: ArrayLike
    coefficients: tuple[ArrayLike, ...]

    def __call__(self, x: Array) -> Array:
        place = jnp.clip((x - self.start) * self.knots_per_unit, 0, _KNOTS - 1)
        piece = place.astype(jnp.int32)
        within = place - piece
        c0, c1, c2, c3 = (
            jnp.asarray(column, x.dtype).at[piece].get(mode="clip", wrap_negative_indices=False)
            for column in self.coefficients
        )
        return c0 + within * (c1 + within * (c2 + within * c3))


class RangeTable(NamedTuple):
    """The continuous slowing down of one particle in one material. A pytree."""

    log_range: Spline
    log_momentum: Spline
    radiative_rate: Spline  # share of the energy radiated in 1 cm, against ln p
    mass: Any

    def range(self, p: ArrayLike) -> Array:
        """The path in cm over which the mean loss stops a particle of momentum p."""
        return jnp.exp(self.log_range(log(jnp.clip(jnp.asarray(p) * 1.0, 1e-30, 1e30))))

    def momentum(self, path: ArrayLike) -> Array:
        """The momentum in MeV/c that has this range. It is tiny, not 0, for no range."""
        return jnp.exp(self.log_momentum(log(jnp.clip(jnp.asarray(path) * 1.0, 1e-30, 1e30))))

    def momentum_on_host(self, path: np.ndarray) -> np.ndarray:
        """`momentum` in NumPy, which compiles nothing."""
        return np.asarray(np.exp(_on_host(self.log_momentum, np.log(path))[0]))


@lru_cache(maxsize=256)
def range_table(material: Material, particle: Particle, radiation: bool = True) -> RangeTable:
    """Integrate the mean loss, with or without an electron's radiation."""
    slowest, fastest = np.log(particle.mass * np.array(BETA_GAMMA_LIMITS))
    log_p = np.linspace(slowest, fastest, 2 * _KNOTS - 1)
    p = np.exp(log_p)
    loss = stopping_power(material, particle, p, radiation=radiation)
    growth = p * p / np.hypot(p, particle.mass) / loss  # d range / d ln p
    simpson = (growth[:-2:2] + 4 * growth[1::2] + growth[2::2]) * (log_p[1] - log_p[0]) / 3
    # At the first knot the loss is proportional to velocity, and so the range is too.
    ranges = growth[0] + np.concatenate([[0], np.cumsum(simpson)])
    log_p, log_r, slope = log_p[::2], np.log(ranges), growth[::2] / ranges
    forward = _hermite(log_p, log_r, slope)

    even_log_r = np.linspace(log_r[0], log_r[-1], _KNOTS)
    inverse = np.interp(even_log_r, log_r, log_p)
    for _ in range(3):
        value, derivative = _on_host(forward, inverse)
        inverse -= (value - even_log_r) / derivative

    radiated = radiation * radiative_power(material, particle, p[::2])
    rate = radiated / np.hypot(p[::2], particle.mass)
    return RangeTable(
        forward,
        _hermite(even_log_r, inverse, 1 / derivative),
        _hermite(log_p, rate, np.gradient(rate, log_p)),
        np.float64(particle.mass),
    )


def _hermite(x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> Spline:
    step = (x[-1] - x[0]) / (len(x) - 1)
    rise, here, there = np.diff(y), slope[:-1] * step, slope[1:] * step
    curved = (3 * rise - 2 * here - there, here + there - 2 * rise)
    return Spline(x[0], 1 / step, (y, slope * step, *(np.append(c, 0) for c in curved)))


def _on_host(spline: Spline, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Value and derivative in NumPy, since a table may be asked for while JAX is tracing."""
    scale = np.asarray(spline.knots_per_unit)
    place = np.clip((x - np.asarray(spline.start)) * scale, 0, _KNOTS - 1)
    piece = place.astype(int)
    t = place - piece
    c0, c1, c2, c3 = (np.asarray(column)[piece] for column in spline.coefficients)
    return c0 + t * (c1 + t * (c2 + t * c3)), (c1 + t * (2 * c2 + 3 * t * c3)) * scale
