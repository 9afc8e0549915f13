"""The error that many hits share: an Ornstein-Uhlenbeck process along the path. Traceable."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.simulation.models import Setup
from jaxtrack.simulation.steps import Steps


def shared_error(setup: Setup, steps: Steps, sigma: Array, length: Array, normal: Array) -> Array:
    """(steps, 3) in cm at the start of each step, from as many standard normal numbers."""

    def advance(error: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, fresh = row
        error = jnp.exp(-decay) * error + jnp.sqrt(-jnp.expm1(-2 * decay)) * fresh
        return error, error

    decays = (steps.thickness[:-1] / length).astype(normal.dtype)
    later = jax.lax.scan(advance, normal[0], (decays, normal[1:]))[1]
    measured = jnp.array([True, setup.views == 2, not setup.planar])
    return jnp.concatenate([normal[:1], later]) * (sigma * measured).astype(normal.dtype)
