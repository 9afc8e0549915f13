"""Range and momentum as smooth, traceable functions of each other."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.numerics import log
from jaxtrack.physics.energy_loss import hard_radiative_power, stopping_power
from jaxtrack.physics.materials import Material
from jaxtrack.physics.particles import Particle

BETA_GAMMA_LIMITS = (1e-3, 1e9)
_KNOTS = 2048
_SHORTEST, _LONGEST = 2.0**-34, 2.0**54  # cm
_DROPPED_BITS = 18  # of a float32's 23, which leaves 32 knots in an octave
_FIRST_KNOT = int(np.float32(_SHORTEST).view(np.int32)) >> _DROPPED_BITS
_LAST_KNOT = int(np.float32(_LONGEST).view(np.int32)) >> _DROPPED_BITS


class Spline(NamedTuple):
    """Cubic pieces between even knots. Beyond the ends it keeps its last value."""

    start: ArrayLike
    knots_per_unit: ArrayLike
    coefficients: tuple[ArrayLike, ...]

    def __call__(self, x: Array) -> Array:
        place = jnp.clip((x - self.start) * self.knots_per_unit, 0, _KNOTS - 1)
        piece = place.astype(jnp.int32)
        return _cubic(self.coefficients, piece, place - piece)


class OctaveSpline(NamedTuple):
    """Cubic pieces against a length, with knots at the floats that have few significant bits.

    The bits of x are then the index of its piece. A fit spends much of its time here, and this
    takes a third as long as a spline in logarithms.
    """

    coefficients: tuple[ArrayLike, ...]

    def __call__(self, x: Array) -> Array:
        x = jnp.clip(x, _SHORTEST, _LONGEST)
        single = jax.lax.stop_gradient(x).astype(jnp.float32)
        index = jax.lax.bitcast_convert_type(single, jnp.int32) >> _DROPPED_BITS
        knot = jax.lax.bitcast_convert_type(index << _DROPPED_BITS, jnp.float32)
        return _cubic(self.coefficients, index - _FIRST_KNOT, x / knot - 1)

    @staticmethod
    def knots() -> np.ndarray:
        bits = np.arange(_FIRST_KNOT, _LAST_KNOT + 1, dtype=np.int32) << _DROPPED_BITS
        return bits.view(np.float32).astype(float)


def _looked_up(column: ArrayLike, piece: Array, dtype: Any) -> Array:
    return jnp.asarray(column, dtype).at[piece].get(mode="clip", wrap_negative_indices=False)


def _cubic(coefficients: tuple[ArrayLike, ...], piece: Array, within: Array) -> Array:
    c0, c1, c2, c3 = (_looked_up(column, piece, within.dtype) for column in coefficients)
    return c0 + within * (c1 + within * (c2 + within * c3))


class RangeTable(NamedTuple):
    """The continuous slowing down of one particle in one material. A pytree."""

    log_range: Spline
    inverse: OctaveSpline
    radiative_rate: Spline  # share of the energy lost to hard photons in 1 cm, against ln p
    mass: Any

    def range(self, p: ArrayLike) -> Array:
        """The CSDA range: the path in cm over which the mean loss stops a particle."""
        return jnp.exp(self.log_range(log(jnp.clip(jnp.asarray(p) * 1.0, 1e-30, 1e30))))

    def momentum(self, path: ArrayLike) -> Array:
        """The momentum in MeV/c that has this range. It is tiny, not 0, for no range."""
        return self.inverse(jnp.asarray(path) * 1.0)


@lru_cache(maxsize=256)
def range_table(material: Material, particle: Particle, radiation: bool = True) -> RangeTable:
    """Integrate the mean loss, with or without radiation."""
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

    knots = OctaveSpline.knots()
    wanted = np.clip(np.log(knots), log_r[0], log_r[-1])
    inverse = np.interp(wanted, log_r, log_p)
    for _ in range(3):
        value, derivative = _on_host(forward, inverse)
        inverse -= (value - wanted) / derivative
    momenta = np.exp(inverse)
    rise = momenta / derivative / knots * (wanted == np.log(knots))

    radiated = radiation * hard_radiative_power(material, particle, p[::2])
    rate = radiated / np.hypot(p[::2], particle.mass)
    return RangeTable(
        forward,
        OctaveSpline(_pieces(knots, momenta, rise, knots)),
        _hermite(log_p, rate, np.gradient(rate, log_p)),
        np.float64(particle.mass),
    )


def _hermite(x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> Spline:
    step = (x[-1] - x[0]) / (len(x) - 1)
    return Spline(x[0], 1 / step, _pieces(x, y, slope, np.full_like(x, step)))


def _pieces(
    x: np.ndarray, y: np.ndarray, slope: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Hermite's cubics, in powers of the distance from each knot over its `unit`."""
    step, rise = np.diff(x), np.diff(y)
    here, there, scale = slope[:-1] * step, slope[1:] * step, unit[:-1] / step
    curved = (3 * rise - 2 * here - there) * scale**2, (here + there - 2 * rise) * scale**3
    return y, slope * unit, *(np.append(c, 0) for c in curved)


def _on_host(spline: Spline, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Value and derivative in NumPy, since a table may be asked for while JAX is tracing."""
    scale = np.asarray(spline.knots_per_unit)
    place = np.clip((x - np.asarray(spline.start)) * scale, 0, _KNOTS - 1)
    piece = place.astype(int)
    t = place - piece
    c0, c1, c2, c3 = (np.asarray(column)[piece] for column in spline.coefficients)
    return c0 + t * (c1 + t * (c2 + t * c3)), (c1 + t * (2 * c2 + 3 * t * c3)) * scale
