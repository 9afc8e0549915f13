"""What one step through matter does to one particle: deflection and energy loss.

Collisions of each kind form a Poisson process in their size. The largest few of a step are drawn
one by one, and all smaller ones are summed. So every step costs the same, whatever its thickness,
and the tails, the mean and the variance are still those of the single-collision law.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.physics.energy_loss import ELECTRON_MASS, max_transfer
from jaxtrack.physics.particles import Particle
from jaxtrack.physics.ranges import RangeTable
from jaxtrack.physics.scattering import MoliereConstants
from jaxtrack.simulation.random import on_circle

HARD_SCATTERS = 2


class Matter(NamedTuple):
    """One material as one particle meets it."""

    radiation_length: Any
    moliere: MoliereConstants
    ranges: RangeTable


def slowing(matter: Matter, mass: float, kinetic: Array) -> tuple[Array, Array, Array]:
    """The range in cm, d ln T / d ln range, and the share of the loss that is radiated."""
    log_p = jnp.log(kinetic * (kinetic + 2 * mass)) / 2
    log_range, slope = jax.value_and_grad(matter.ranges.log_range.__call__)(log_p)
    exponent = (kinetic + 2 * mass) / (kinetic + mass) / slope
    loss = exponent * kinetic * jnp.exp(-log_range)
    return (
        jnp.exp(log_range),
        exponent,
        matter.ranges.radiative_rate(log_p) * (kinetic + mass) / loss,
    )


def safe_sqrt(value: Array) -> Array:
    """A square root whose value and gradient are zero at and below zero."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def single_scatters(
    matter: MoliereConstants, particle: Particle, p: Array, path: Array, uniform: list[Array]
) -> tuple[Array, list[tuple[Array, Array, Array]]]:
    """The variance of the soft scatters for each axis, and each hard one's (angle, angle, depth).

    The law is dN = (nuclei F(q) (1 - q^2/4E^2) + electrons) dq^2 / (beta^2 (q^2 + screening)^2),
    with F the square of a dipole form factor, and electrons only up to their kinematic limit.
    It takes 4 uniform numbers for each hard scatter.
    """
    p2 = p * p
    energy2 = p2 + particle.mass**2
    beta2 = p2 / energy2
    screening = matter.screening * (1.13 + 3.76 * matter.born / beta2)
    dipole = 4 * matter.nuclear_cut  # gives the nucleus the same r.m.s. radius
    nuclei, electrons = matter.nuclei * path / beta2, matter.electrons * path / beta2
    electron_cut = 2 * ELECTRON_MASS * max_transfer(particle, p)

    hard = []
    rank = jnp.zeros_like(p)
    for first in range(0, 4 * HARD_SCATTERS, 4):
        wait, chance, azimuth, depth = uniform[first : first + 4]
        # Candidates follow the uncut law, from the largest down, and are thinned to the real one.
        rank -= jnp.log(wait)
        q2 = jnp.clip((nuclei + electrons) / rank - screening, 0, 4 * p2)
        rate = nuclei * (1 - q2 / (4 * energy2)) / (1 + q2 / dipole) ** 4
        rate += jnp.where(q2 < electron_cut, electrons, 0)
        happens = (chance * (nuclei + electrons) < rate) & (q2 < 4 * p2)
        chord2 = jnp.where(happens, q2 / p2, 0)
        angle = jnp.sqrt(chord2 * (1 + chord2 / 12 + chord2**2 / 90))
        cosine, sine = on_circle(azimuth)
        hard.append((angle * cosine, angle * sine, depth))

    def moment(top: Array) -> Array:
        return jnp.log1p(top / screening) - top / (top + screening)

    f = 1 / (1 + q2 / dipole)
    form_factor = -jnp.log(f) + (1 - f) + (1 - f**2) / 2 + (1 - f**3) / 3
    spin = q2 * f * (1 + f + f * f) / (12 * energy2)
    soft = nuclei * (moment(q2) - form_factor - spin)
    soft += electrons * moment(jnp.minimum(q2, electron_cut))
    return soft / (2 * p2), hard


def straggling(
    matter: MoliereConstants,
    particle: Particle,
    p: Array,
    path: Array,
    uniform: list[Array],
    normal: Array,
) -> Array:
    """The collision loss less its mean, in MeV, for delta rays that follow xi dT / T^2."""
    beta2 = p * p / (p * p + particle.mass**2)
    xi = matter.electrons / (2 * ELECTRON_MASS) * path / beta2
    limit = max_transfer(particle, p)
    spin = 0.0 if particle.is_electron else beta2
    share = jnp.maximum(xi / (xi - limit * jnp.log(uniform[0])), 1e-30)  # of the limit
    hardest = jnp.where(uniform[1] < 1 - spin * share, share * limit, 0)
    softer = normal * jnp.sqrt(xi * limit * share * (1 - spin * share / 2))
    return hardest + softer + xi * (jnp.log(share) + spin * (1 - share))


def kept_after_radiation(thickness: Array, uniform: list[Array]) -> Array:
    """The share of its kinetic energy that a radiating particle keeps, exp(-thickness) on average.

    Photons with a share y follow Bethe and Heitler's (4/3 - 4y/3 + y^2) dy / y.
    """
    y = jnp.exp(jnp.log(uniform[0]) / jnp.maximum(4 / 3 * thickness, 1e-30))
    hardest = jnp.where(uniform[1] < 1 - y + 0.75 * y * y, y, 0)
    return (1 - hardest) * jnp.exp(-thickness * y * (4 - 2 * y + y * y) / 3)
