"""How far the fluctuations of energy loss move a momentum that was found with the mean loss.

Each collision and each photon shifts ln p by a jump. The jumps are Poisson, so their sum, blurred
by the fit's own error, has a known characteristic function. This inverts it for the median and the
68.27% limits, which covers Landau's, Vavilov's and the Gaussian regime alike. Traceable.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.numerics import log, shortcut
from jaxtrack.physics.energy_loss import BETHE_K, ELECTRON_MASS
from jaxtrack.physics.materials import Material
from jaxtrack.physics.slowing import Slowing

# All in units of the distribution's own width: bins of jump size, frequencies, and abscissae.
_EDGES = np.concatenate([[0], 0.1 * 1.6 ** np.arange(23)])
_SIZES = np.concatenate([[0.05], np.diff(_EDGES[1:]) / math.log(1.6)])
_FAR = _SIZES > 12  # such a jump only takes the track out of the interval
_FREQUENCY = (np.arange(52) + 0.5) * 2 * np.pi / 40
_ABSCISSA = np.linspace(-6, 10, 65)
_LEAST_BLUR = 0.35  # makes the characteristic function die out within those frequencies
_LEVELS = (0.158655, 0.5, 0.841345)


class Straggling(NamedTuple):
    """What to add to ln p, and the variances to add to its error on each side."""

    shift: Array
    below: Array
    above: Array


def straggling(
    materials: tuple[Material, ...], slowing: Slowing, p: Array, response: Array, error: Array
) -> Straggling:
    """For tracks with momentum p in each step, (steps, 1, *batch), whose ln p has this `error`.

    `response` is the change in ln p at the first hit for each MeV of unforeseen loss in a step.
    """
    paths = slowing.paths[1:-1]
    mass = slowing.tables[0].mass
    energy = jnp.sqrt(p * p + mass * mass)
    beta2, kinetic = (p / energy) ** 2, p * p / (energy + mass)
    moles = sum(paths[:, i : i + 1] * m.z_over_a * m.density for i, m in enumerate(materials))
    collisions = BETHE_K / 2 * moles / beta2 * response  # jumps d arrive at this / d^2
    heavy = 2 * ELECTRON_MASS * p * p / (mass**2 + ELECTRON_MASS**2 + 2 * ELECTRON_MASS * energy)
    is_electron = mass < 2 * ELECTRON_MASS
    largest = jnp.where(is_electron, kinetic / 2, heavy) * response + 1e-30
    spin = jnp.where(is_electron, 0, beta2)

    # Bethe and Heitler: photons lower ln E by jumps u at the rate exp(-u) / (u ln 2) per X0.
    radiated = sum(
        paths[:, i : i + 1] * table.radiative_rate(log(p)) for i, table in enumerate(slowing.tables)
    )
    photons, reach = radiated / math.log(2), response * energy + 1e-30

    def ionising(size: Array) -> Array:
        jump = jnp.minimum(size, largest)
        return (jump * (collisions - jump * (collisions * spin / (2 * largest)))).sum(0)

    def with_photons(size: Array) -> Array:
        u = size / reach
        soft = jnp.where(u < 1e-2, u * u / 2, 1 - (1 + u) * jnp.exp(-u))
        return ionising(size) + (photons * reach**2 * soft).sum(0)

    def variance_below(size: Array) -> Array:
        return shortcut(jnp.max(radiated) <= 0, lambda: ionising(size), lambda: with_photons(size))

    width = jnp.sqrt(error**2 + (collisions * largest + photons * reach**2).sum((0, 1)))
    for _ in range(3):
        width = jnp.sqrt(error**2 + variance_below(2 * width)[0])
    width += 1e-12
    edges = jnp.asarray(_EDGES, p.dtype)[:, None]
    variances = jnp.diff(variance_below(edges * width), axis=0) / width**2
    blur = jnp.maximum(error / width, _LEAST_BLUR)
    low, median, high = _quantiles(variances, blur)
    drift = (reach * (photons - radiated)).sum((0, 1))
    below, above = (
        jnp.maximum(x**2 - blur**2, 0) * width**2 for x in (median - low, high - median)
    )
    return Straggling(drift + median * width, below, above)


def _quantiles(variances: Array, blur: Array) -> list[Array]:
    """Of a Gaussian plus jumps less their mean, given the variance in each bin, (bins, tracks)."""

    def times(matrix: np.ndarray, x: Array) -> Array:
        return jnp.dot(matrix.astype(x.dtype), x, precision="highest")

    phase = np.outer(_FREQUENCY, _SIZES)
    damping = times(np.where(_FAR, -1, np.cos(phase) - 1) / _SIZES**2, variances)
    angle = times(np.where(_FAR, 0, np.sin(phase) - phase) / _SIZES**2, variances)
    size = jnp.exp(damping - times(_FREQUENCY[:, None] ** 2 / 2, blur[None] ** 2))
    kept = jnp.exp(-times(_FAR / _SIZES**2, variances))

    # Gil-Pelaez's inversion, by the midpoint rule.
    wave, weight = np.outer(_ABSCISSA, _FREQUENCY), 1 / (np.pi * (np.arange(len(_FREQUENCY)) + 0.5))
    cumulative = kept / 2 + times(np.sin(wave) * weight, size * jnp.cos(angle))
    cumulative -= times(np.cos(wave) * weight, size * jnp.sin(angle))
    rise = jnp.maximum(jnp.diff(cumulative, axis=0), 1e-9)
    origin = float(_ABSCISSA[0]) - times(_FAR / _SIZES, variances)
    spacing = float(_ABSCISSA[1] - _ABSCISSA[0])
    return [origin + spacing * jnp.clip((q - cumulative[:-1]) / rise, 0, 1).sum(0) for q in _LEVELS]
