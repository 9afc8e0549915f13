"""Momenta whose intervals allow for the straggling of energy loss."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Interval, Posterior
from jaxtrack.inference.search import Found
from jaxtrack.measurements.path import Path
from jaxtrack.numerics import choose, running_sum
from jaxtrack.physics.materials import Material
from jaxtrack.physics.slowing import Tables
from jaxtrack.physics.straggling import straggling

_INFORMATION_PER_SCATTERING_LENGTH = 0.265  # the sum of r_k^2, for hits that are close together


def with_straggling(
    posterior: Posterior, materials: tuple[Material, ...], fit: Interval, found: Found
) -> Interval:
    """A fit to the scattering, moved and widened.

    An unforeseen loss misleads the fit in proportion to the information that lies beyond it.
    """
    path, slowing = posterior
    p, _, response, growth = _response(posterior, found.log_p)
    x = path.coarseness(slowing.strength(p)) * path.valid
    sensitivity = growth * (2 - p * p / (p * p + slowing.tables[0].mass ** 2))  # of ln(beta p)
    information = jnp.minimum(_INFORMATION_PER_SCATTERING_LENGTH * x, 1) * sensitivity**2
    so_far = running_sum(information)
    before = (so_far - information / 2) / so_far[-1]
    response *= jnp.where(slowing.backward, before, 1 - before)

    measured, bounded = jnp.isfinite(fit.p), jnp.isfinite(fit.high)
    below = jnp.where(measured, jnp.log(fit.p / fit.low), 1)
    above = jnp.where(bounded, jnp.log(jnp.where(bounded, fit.high, 1) / fit.p), 3)
    error = (below + jnp.minimum(above, 3)) / 2
    shift, more_below, more_above = straggling(materials, slowing, p, response, error)

    # An interval that the range cuts short has fallen by less than 1/2 there, and the profile
    # likelihood gives the rest to the straggling.
    fall = jnp.clip(2 * (found.height - found.at_lower_limit), 1e-9, 1)
    spent = jnp.minimum(fall, below**2 / (below**2 + fall * more_below + 1e-30))
    below = below * jnp.sqrt(spent / fall) + jnp.sqrt(more_below * (1 - spent))
    moved = _moved(fit.p, shift, below, jnp.sqrt(above**2 + more_above))
    return choose(measured, moved._replace(high=jnp.where(bounded, moved.high, fit.high)), fit)


def by_range(
    path: Path, tables: Tables, backward: Array, materials: tuple[Material, ...], overshoot: float
) -> Interval:
    """The momentum of particles that stop anywhere up to `overshoot` steps past their last hit."""
    steps = path.valid.sum(0)
    beyond = path.paths.sum(0) / steps * overshoot / 2
    ends = jnp.where(backward, beyond, 0), jnp.where(backward, 0, beyond)
    paths = jnp.concatenate([path.paths[:1] + ends[0], path.paths[1:-1], path.paths[-1:] + ends[1]])
    posterior = Posterior.of(path._replace(paths=paths), tables, backward)
    log_p = posterior.limits()[0]
    p, p_first, response, _ = _response(posterior, log_p)

    # The track's ends are known to a hit error each.
    length = path.total_length()
    of_a_hit = path.variance[0].mean(0) * (1 if path.counts is None else path.counts[0, 0])
    variance = 2 * of_a_hit / length**2 + (overshoot / steps) ** 2 / 12
    longer = Posterior.of(path._replace(paths=paths * (1 + jnp.sqrt(variance))), tables, backward)
    error = jnp.log(longer.momenta(log_p[None])[1][0] / p_first)
    shift, *more = straggling(materials, posterior.slowing, p, response, error)
    return _moved(p_first, shift, *(jnp.sqrt(error**2 + variance) for variance in more))


def _response(posterior: Posterior, log_p: Array) -> tuple[Array, Array, Array, Array]:
    """p in each step and at the start, d ln p_first / d energy, and d ln p / d ln p_first."""
    trial = log_p[None]
    (p, p_first), (dp, dp_first) = jax.jvp(posterior.momenta, (trial,), (jnp.ones_like(trial),))
    p, dp, p_first, dp_first = p[:, :, 0], dp[:, :, 0], p_first[0], dp_first[0]
    growth = dp / p / (dp_first / p_first)
    energy = jnp.sqrt(p * p + posterior.slowing.tables[0].mass ** 2)
    valid = posterior.path.valid > 0
    return p, p_first, jnp.where(valid, energy / (p * p * growth), 0), jnp.where(valid, growth, 0)


def _moved(p: Array, shift: Array, below: Array, above: Array) -> Interval:
    p = p * jnp.exp(shift)
    return Interval(p, p * jnp.exp(-below), p * jnp.exp(above))
