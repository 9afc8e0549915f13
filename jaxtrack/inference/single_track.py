"""The likelihood and the fitted momentum of one track, for `jit`, `vmap` and `grad`. Traceable."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.fitting.kernels import GRID_POINTS
from jaxtrack.fitting.screening import FEWEST_HITS
from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.search import EDGE, by_autodiff, search
from jaxtrack.physics.checks import count, is_traced
from jaxtrack.physics.particles import Particle
from jaxtrack.physics.slowing import Tables
from jaxtrack.precision import require_precision
from jaxtrack.theory.bounds import (
    as_floats,
    checked_momentum,
    gaussian_tables,
    is_correlated,
)
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE
from jaxtrack.tracks.layers import layers_of_one
from jaxtrack.tracks.path import Hits, trace

_SHORTFALL = 0.01  # the share of the track by which a range falls short at a cost of 1/2


class _Options(NamedTuple):
    views: int
    correlated: bool
    paraxial: bool


class _Track(NamedTuple):
    points: Array
    mask: Array
    detector: Detector
    tables: Tables


def log_likelihood(
    momentum: ArrayLike,
    hits: ArrayLike,
    detector: DetectorLike,
    *,
    mask: ArrayLike | None = None,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    precision: str = "float64",
) -> Array:
    """The log-density of one track's hits, given its first two, at each of these momenta.

    A momentum too low to reach the last hit has a finite, smooth cost. A track that cannot be
    fitted gives NaN, with a gradient of zero. See `estimate_momentum` for the other arguments.
    """
    options, track = _checked(
        hits, mask, detector, model, particle, radiation, views, paraxial, precision
    )
    return _log_likelihood(options, track, as_floats(checked_momentum(momentum), precision))


def estimate_momentum(
    hits: ArrayLike,
    detector: DetectorLike,
    *,
    mask: ArrayLike | None = None,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    precision: str = "float64",
) -> Array:
    """The momentum of one track, differentiable in the hits and the detector.

    It is the `p` of `jaxtrack.fit` with `bunching=False`: infinite for a straight track, and NaN
    for one that cannot be fitted. Both have a gradient of zero.

    Args:
        hits: (n, 3) in cm, in order of travel. In a stack, z only picks the layer, whose own z is
            then used. Rows that are not finite, or repeat the hit before, are left out.
        mask: (n,) which rows are hits. By default all.
        model: "gaussian" or "paper".
        views: 1 uses x and z alone.
        particle, radiation, paraxial, precision: as for `jaxtrack.fit`.
    """
    return _estimate(
        *_checked(hits, mask, detector, model, particle, radiation, views, paraxial, precision)
    )


def _checked(
    hits: Any,
    mask: Any,
    detector: DetectorLike,
    model: str,
    particle: Any,
    radiation: bool,
    views: int,
    paraxial: bool,
    precision: str,
) -> tuple[_Options, _Track]:
    require_precision(precision)
    if model == "moliere":
        raise InputError("The fit with tails has no gradient: use the model 'gaussian' or 'paper'.")
    detector = get_detector(detector)
    tables = gaussian_tables(detector, model, particle, radiation)
    try:
        points = (jnp if is_traced(hits) else np).asarray(hits, precision)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 3 or len(points) < FEWEST_HITS:
        raise InputError("Give one track as 3 or more rows of x, y, z: use jax.vmap for more.")
    mask = jnp.asarray(np.ones(len(points), bool) if mask is None else mask)
    if mask.shape != points.shape[:1] or mask.dtype != bool:
        raise InputError("mask must hold True or False for each row of the hits.")
    options = _Options(count(views, "views", high=2), is_correlated(detector), bool(paraxial))
    return options, _Track(points, mask, *as_floats((detector, tables), precision))


@partial(jax.jit, static_argnums=0)
def _log_likelihood(options: _Options, track: _Track, p: Array) -> Array:
    posterior, usable = _posterior(options, track)
    p = _frozen_unless(usable, p)
    p_last, shortfall = posterior.slowing.arrival(p.ravel())
    value = posterior.gaussian(jnp.log(p_last)) + posterior.offset()
    return jnp.where(usable, value - (shortfall / _SHORTFALL) ** 2 / 2, jnp.nan).reshape(p.shape)


@partial(jax.jit, static_argnums=0)
def _estimate(options: _Options, track: _Track) -> Array:
    posterior, usable = _posterior(options, track)
    still, grid = jax.lax.stop_gradient(posterior), posterior.grid(GRID_POINTS)
    # The last Newton step leaves its square, so the slope is zero to within rounding.
    tolerance = float(jnp.finfo(grid.dtype).eps) ** 0.4
    peak = search(still.gaussian, by_autodiff(still.gaussian), still.rough(), grid, tolerance)
    straight, stops = peak.theta > grid[-1] - EDGE, peak.theta < grid[0] + EDGE
    usable &= jnp.isfinite(peak.theta + peak.height) & (~stops | bool(track.tables))
    measured = usable & ~straight
    path, slowing = posterior
    matter = {"total": slowing.total, "paths": slowing.paths, "remaining": slowing.remaining}
    path, matter = _frozen_unless(measured, (path, matter))
    posterior = Posterior(path, slowing._replace(**matter))

    def slope(theta: Array) -> Array:
        value = jax.jacfwd(lambda x: posterior.gaussian(x[None])[0])(theta)
        return jnp.where(stops, theta - peak.theta, value)

    # The root is known. This gives it the derivatives of the implicit function theorem.
    theta = jax.lax.custom_root(
        slope, peak.theta, lambda _, root: root, lambda bend, y: y / bend(jnp.ones_like(y))
    )
    p = posterior.momenta(theta[None])[1][0]
    return jnp.where(measured, p, jnp.where(usable, jnp.inf, jnp.nan))


def _frozen_unless(wanted: Array, arrays: Any) -> Any:
    """Cut a bad track off at its inputs, so that no NaN reaches a gradient shared with others."""
    return jax.tree.map(lambda x: jnp.where(wanted, x, jax.lax.stop_gradient(x)), arrays)


def _posterior(options: _Options, track: _Track) -> tuple[Posterior, Array]:
    hits, usable = _hits(options, track)
    points, sigma, detector = _frozen_unless(usable, (hits.points, hits.sigma, track.detector))
    hits = hits._replace(points=points, sigma=sigma)
    path, unrolled = trace(hits, detector, thin=not track.tables, **options._asdict())
    folds = unrolled.folds
    return Posterior.of(path, track.tables), usable & ~folds


def _hits(options: _Options, track: _Track) -> tuple[Hits, Array]:
    """The real hits moved to the front, and whether they can be fitted."""
    points, detector, rows = track.points, track.detector, jnp.arange(len(track.points))
    if options.views == 1:
        points = points.at[:, 1].set(0)
    real = track.mask & (jnp.abs(points) < LARGEST_COORDINATE).all(1)
    before = jnp.pad(jax.lax.cummax(jnp.where(real, rows, -1))[:-1], (1, 0), constant_values=-1)
    real &= (before < 0) | (points != points[before]).any(1)
    n_hits = real.sum()
    points = points[jnp.argsort(~real)[jnp.minimum(rows, n_hits - 1)]]
    sigma = detector.sigma[..., [0, options.views - 1, 2]]
    if detector.is_bulk:
        return Hits(points, n_hits, sigma[None]), n_hits >= FEWEST_HITS

    layer, on_its_planes = layers_of_one(points[:, 2], rows[1:] < n_hits, detector)
    hits = Hits(points.at[:, 2].set(detector.z[layer]), n_hits, sigma[layer], layer)
    return hits, (n_hits >= FEWEST_HITS) & on_its_planes
