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
    """The slope and the curvature of one track's log-likelihood in ln p.

    Over many tracks, the variance of the score and the mean of the information are Fisher's.

    Parameters
    ----------
    points : (hits, 3) or (hits, 5) array
        One track's positions in cm, in order of travel, and any slopes. Use `jax.vmap` for more.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    momentum : float
        At the first hit, in MeV/c.
    particle, model, radiation, views, paraxial, precision : optional
        As for `jaxtrack.log_likelihood`.

    Returns
    -------
    score, information : scalar array
        The first derivative, and minus the second. Both are NaN if the track cannot be fitted, or
        if a particle of this momentum cannot reach the last hit.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> hits = jt.simulate("silicon", 50, seed=1, model="paper")[0]
    >>> score, information = jt.theory.observed_information(hits, "silicon", 50, model="paper")
    >>> bool(abs(score) < 3 * information**0.5)
    True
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
