"""Momenta whose intervals allow for the straggling of energy loss. Traceable."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.numerics import running_sum
from jaxtrack.physics.materials import Material
from jaxtrack.physics.slowing import Tables
from jaxtrack.physics.straggling import straggling
from jaxtrack.tracks.path import Path

_INFORMATION_PER_SCATTERING_LENGTH = 0.265  # the sum of r_k^2, for hits that are close together


def widened(
    posterior: Posterior, materials: tuple[Material, ...], fit: dict[str, Array]
) -> dict[str, Array]:
    """A fit to the scattering, moved and widened.

    An unforeseen loss misleads the fit in proportion to the information that lies beyond it.
    """
    path, slowing = posterior
    p, _, response, growth = _response(posterior, fit["theta"])
    x = (slowing.strength(p) * path.radiation_lengths * path.length**2 / path.noise()) ** 0.25
    sensitivity = growth * (2 - p * p / (p * p + slowing.tables[0].mass ** 2))  # of ln(beta p)
    information = jnp.minimum(_INFORMATION_PER_SCATTERING_LENGTH * x, 1) * sensitivity**2
    so_far = running_sum(information)
    before = (so_far - information / 2) / so_far[-1]
    response *= jnp.where(slowing.backward, before, 1 - before)

    measured = jnp.isfinite(fit["p"])
    below = jnp.where(measured, jnp.log(fit["p"] / fit["p_low"]), 1)
    above = jnp.where(measured, jnp.log(fit["p_high"] / fit["p"]), 1)
    error = (below + jnp.minimum(above, 3)) / 2
    shift, more_below, more_above = straggling(materials, slowing, p, response, error)

    # An interval that the range cuts short has fallen by less than 1/2 there, and the profile
    # likelihood gives the rest to the straggling.
    fall = jnp.clip(2 * (fit["log_likelihood"] - fit["log_likelihood_if_stopping"]), 1e-9, 1)
    spent = jnp.minimum(fall, below**2 / (below**2 + fall * more_below + 1e-30))
    below = below * jnp.sqrt(spent / fall) + jnp.sqrt(more_below * (1 - spent))
    moved = _moved(fit["p"], shift, below, jnp.sqrt(above**2 + more_above))
    return {name: jnp.where(measured, column, fit[name]) for name, column in moved.items()}


def by_range(
    path: Path, tables: Tables, backward: Array, materials: tuple[Material, ...], overshoot: float
) -> dict[str, Array]:
    """The momentum of particles that stop anywhere up to `overshoot` steps past their last hit."""
    steps = path.valid.sum(0)
    beyond = path.paths.sum(0) / steps * overshoot / 2
    ends = jnp.where(backward, beyond, 0), jnp.where(backward, 0, beyond)
    paths = jnp.concatenate([ends[0][None], path.paths[1:-1], ends[1][None]])
    posterior = Posterior.of(path._replace(paths=paths), tables, backward)
    theta = posterior.limits()[0]
    p, p_first, response, _ = _response(posterior, theta)

    # The track's ends are known to a hit error each.
    length = path.total_length()
    variance = 2 * path.variance[0].mean(0) / length**2 + (overshoot / steps) ** 2 / 12
    longer = Posterior.of(path._replace(paths=paths * (1 + jnp.sqrt(variance))), tables, backward)
    error = jnp.log(longer.momenta(theta[None])[1][0] / p_first)
    shift, *more = straggling(materials, posterior.slowing, p, response, error)
    return _moved(p_first, shift, *(jnp.sqrt(error**2 + variance) for variance in more))


def _response(posterior: Posterior, theta: Array) -> tuple[Array, Array, Array, Array]:
    """p in each step and at the start, d ln p_first / d energy, and d ln p / d ln p_first."""
    trial = theta[None]
    (p, p_first), (dp, dp_first) = jax.jvp(posterior.momenta, (trial,), (jnp.ones_like(trial),))
    p, dp, p_first, dp_first = p[:, :, 0], dp[:, :, 0], p_first[0], dp_first[0]
    growth = dp / p / (dp_first / p_first)
    energy = jnp.sqrt(p * p + posterior.slowing.tables[0].mass ** 2)
    valid = posterior.path.valid > 0
    return p, p_first, jnp.where(valid, energy / (p * p * growth), 0), jnp.where(valid, growth, 0)


def _moved(p: Array, shift: Array, below: Array, above: Array) -> dict[str, Array]:
    p = p * jnp.exp(shift)
    return {"p": p, "p_low": p * jnp.exp(-below), "p_high": p * jnp.exp(above)}
