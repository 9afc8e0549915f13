"""The slope and the curvature of one track's log-likelihood in ln p. Traceable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.kalman.filter import misfit
from jaxtrack.physics.checks import count, numbers
from jaxtrack.physics.particles import Particle
from jaxtrack.physics.slowing import Tables
from jaxtrack.precision import require_precision
from jaxtrack.theory.bounds import (
    as_floats,
    checked_momentum,
    gaussian_tables,
    is_correlated,
)
from jaxtrack.theory.flight import strength_along
from jaxtrack.tracks.layers import layers_of_one
from jaxtrack.tracks.path import Hits, trace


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
    Both results are NaN if a particle of this momentum cannot reach the last hit. The options are
    those of `resolution` and `jaxtrack.fit`.
    """
    require_precision(precision)
    detector = get_detector(detector)
    tables = gaussian_tables(detector, model, particle, radiation)
    hits, p = numbers(points, "points", low=-1e7), checked_momentum(momentum)
    if hits.ndim != 2 or hits.shape[1] != 3 or len(hits) < 3 or p.ndim:
        raise InputError("Give one momentum and one track of 3 or more hits, as rows of x, y, z.")
    fixed = count(views, "views", high=2), is_correlated(detector), bool(paraxial)
    return _observed(fixed, *as_floats((hits, detector, tables, p), precision))


@partial(jax.jit, static_argnums=0)
def _observed(
    fixed: tuple[int, bool, bool], points: Array, detector: Detector, tables: Tables, p: Array
) -> Observed:
    views, correlated, paraxial = fixed
    layer = None if detector.is_bulk else layers_of_one(points[:, 2], True, detector)[0]
    sigma = detector.sigma[None] if layer is None else detector.sigma[layer]
    hits = Hits(points, jnp.asarray(len(points)), sigma, layer)
    options = {"thin": not tables, "correlated": correlated, "paraxial": paraxial}
    path = trace(hits, detector, views, **options)[0]

    def log_likelihood(log_p: Array) -> Array:
        strength, reached = strength_along(tables, path.paths, jnp.exp(log_p))
        return misfit(path.series(), strength).log_likelihood * jnp.where(reached.all(), 1, jnp.nan)

    score, curvature = jax.jvp(jax.jacfwd(log_likelihood), (jnp.log(p),), (jnp.ones_like(p),))
    return Observed(score, -curvature)
