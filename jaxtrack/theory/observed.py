"""The slope and the curvature of one track's log-likelihood in ln p. Traceable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.presets import DetectorLike
from jaxtrack.errors import InputError
from jaxtrack.inference.likelihood import likelihood_of
from jaxtrack.inference.setup import Options
from jaxtrack.inference.single_track import Track, checked_track
from jaxtrack.kalman.filter import misfit
from jaxtrack.physics.checks import checked_momentum, numbers
from jaxtrack.physics.particles import Particle
from jaxtrack.precision import as_floats
from jaxtrack.theory.flight import strength_along


class Observed(NamedTuple):
    """Over many tracks, the variance of `score` and the mean of `information` are Fisher's."""

    score: Array
    information: Array


def observed_information(
    points: ArrayLike,
    detector: DetectorLike,
    momentum: ArrayLike,
    *,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    precision: str = "float64",
) -> Observed:
    """The first derivative of the log-likelihood in ln p, and minus the second, at this momentum.

    `points` holds one track's (hits, 3) positions in order of travel: use `jax.vmap` for more.
    The options are those of `jaxtrack.log_likelihood`.

    Returns:
        Two numbers. Both are NaN if the track cannot be fitted, or if a particle of this momentum
        cannot reach the last hit.
    """
    hits, p = numbers(points, "points", low=-1e7), checked_momentum(momentum)
    if hits.ndim != 2 or hits.shape[1] not in (3, 5) or len(hits) < 3 or p.ndim:
        raise InputError("Give one momentum and one track of 3 or more hits, as rows of x, y, z.")
    options, track = checked_track(
        hits, detector, None, particle, model, radiation, views, paraxial, precision
    )
    return _observed(options, track, as_floats(p, precision))


@partial(jax.jit, static_argnums=0)
def _observed(options: Options, track: Track, p: Array) -> Observed:
    likelihood = likelihood_of(options, track.setup, track.block(options, z_from_layers=False))
    path, slowing = likelihood.posterior

    def log_likelihood(log_p: Array) -> Array:
        strength, reached = strength_along(slowing.tables, path.paths[..., 0], jnp.exp(log_p))
        if options.model.tails:
            value = likelihood.at_first_hit(jnp.exp(log_p)[None, None])[0][0]
        else:
            value = misfit(path.series().state_space(), strength[..., None]).log_likelihood
        return (value * jnp.where(reached.all() & likelihood.usable, 1, jnp.nan))[0]

    score, curvature = jax.jvp(jax.jacfwd(log_likelihood), (jnp.log(p),), (jnp.ones_like(p),))
    return Observed(score, -curvature)
