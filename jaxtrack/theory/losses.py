"""What the loss of energy along a track does to the fit of its momentum. Traceable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.energy_loss import BETHE_K, max_transfer
from jaxtrack.physics.models import Model
from jaxtrack.physics.particles import Particle

STRETCHES = 3  # of a track, each with its own hardest photon and delta ray
_LARGEST_LOSS = 0.95  # a particle that loses more has, for the fit, ended its track


class Physics(NamedTuple):
    model: Model
    particle: Particle
    radiation: bool


class Losses(NamedTuple):
    """Arrays that broadcast against the momenta.

    Attributes:
        log_beta_p: halfway along the track.
        gain: the information on ln p at the vertex, over that on a constant ln(beta p).
        misled: what the losses that the fit cannot foresee add to ln(fitted p), about its median.
        needed: the share of the particle's range that the whole path needs.
    """

    log_beta_p: Any
    gain: Any = 1.0
    misled: Any = 0.0
    needed: Any = 0.0


def losses_along(
    detector: Detector, physics: Physics, p: Array, paths: Array, turning: Any, uniform: np.ndarray
) -> Losses:
    """Over (materials, ...) paths in cm, from (2 * STRETCHES, ...) uniform numbers.

    `turning` is the path over that in which the particle would turn back if it lost no energy.
    """
    model, particle, materials = physics.model, physics.particle, materials_of(detector)
    if not model.energy_loss:
        return Losses(jnp.log(p) + 0 * paths[0])
    mass, log_p = particle.mass, jnp.log(p)
    energy = jnp.hypot(p, mass)
    kinetic, leverage = p * p / (energy + mass), (energy + mass) / energy  # d ln T / d ln p

    def summed(rates: list[Any]) -> Array:
        each = zip(paths, rates, strict=True)
        return sum(x * rate for x, rate in each) * detector.energy_loss_scale

    # Collisions leave an energy that is a power of the range left, and radiation a share of that.
    colliding = model.range_tables(materials, particle, False)
    radiating = model.range_tables(materials, particle, physics.radiation)
    exponent = leverage / jax.grad(lambda x: colliding[0].log_range(x).sum())(log_p)
    needed = summed([1 / table.range(p) for table in colliding])
    reach = jax.lax.rsqrt(jnp.sqrt(1 + (needed + turning) ** 4))
    radiated = reach * summed([table.radiative_rate(log_p) for table in radiating])
    middle = (np.arange(STRETCHES) + 0.5).reshape(-1, *[1] * needed.ndim) / STRETCHES
    left = 1 - middle * needed * reach
    slower = kinetic * jnp.exp(exponent * jnp.log(left) - middle * radiated)
    steepness = 1 + slower / (slower + 2 * mass) - slower / (slower + mass)  # d ln(beta p) / d ln T
    information, half = (steepness * leverage / left) ** 2, slower[STRETCHES // 2]
    mean = jnp.log(half * (half + 2 * mass) / (half + mass)), reach * information.mean(0)
    if not model.straggling:
        return Losses(*mean, needed=needed)

    # Photons follow dy / y, and delta rays xi dT / T^2. Softer photons take their mean.
    thickness = radiated / STRETCHES + 1e-12
    photon = jnp.exp(jnp.maximum(np.log(uniform[:STRETCHES]) / thickness, -50))
    xi = summed([BETHE_K / 2 * x.z_over_a * x.density for x in materials]) * (energy / p) ** 2
    rank = -np.log(uniform[STRETCHES:]) * STRETCHES
    delta = xi * reach / (xi * reach / max_transfer(particle, p) + rank)
    kept = (1 - _LARGEST_LOSS * photon) * (1 - _LARGEST_LOSS * jnp.tanh(delta / slower))
    unforeseen = thickness * (photon - 1) - jnp.log(kept)
    # The fit finds the mean of 1 / p^2, weighted by the information.
    after, sum_of_both = [1.0], 0.0
    for own, weight in zip(jnp.exp(2 * unforeseen), information, strict=True):
        after.append(after[-1] * own)
        sum_of_both += weight * (after[-1] + after[-2])
    # The collisions that it foresees are not at stake.
    at_stake = (information * left).sum(0) / information.sum(0)
    factor = jax.lax.rsqrt(sum_of_both / 2 / information.sum(0))
    return Losses(*mean, jnp.log1p(at_stake * (factor - 1)) / leverage, needed)
