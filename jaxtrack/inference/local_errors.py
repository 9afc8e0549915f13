"""Hit errors that vary along a track, from its own hits.

Two things vary. The scatter from hit to hit shows within bunches, where no momentum matters. And
a stretch may be pulled aside as a whole, by a delta ray or a fault of the reconstruction. The
factor on its variance is a hidden Markov chain with heavy tails, whose law each track measures.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.kalman.smoother import Residual
from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.rows import Rows
from jaxtrack.numerics import rounded_to
from jaxtrack.precision import as_precision

WINDOW = 10  # bunches on each side, over which the scatter from hit to hit is taken as steady
_SCALES = np.array([1, 4, 16, 64, 256], np.float32)
# Until a track shows otherwise, one point in a hundred is bad. This counts as ten stretches.
_CHANCES, _PRIOR_STRETCHES = np.array([0.99, 0.004, 0.003, 0.002, 0.001], np.float32), 10
_STAY = 2 / 3  # the chance that a point is in the same stretch as the one before it
_IN_A_RUN = 0.4  # more on ln(scale): bad points in a run err together, and so do more harm
_SMOOTH = 1 / 4  # the share of a smooth excursion's variance that shows within a bunch


def log_scatter(hits: Rows[Hits], views: int) -> tuple[Array, Array]:
    """Each bunch's estimate of ln(true / stated variance), and the inverse of its variance."""
    count, chi2 = hits.values.count, hits.values.chi2
    assert count is not None and chi2 is not None
    half = jnp.where(hits.real & (count > 2), views * (count - 1) / 2, 0)
    some = jnp.maximum(half, 1)
    # The first terms of the digamma function and of its derivative.
    value = jnp.log(jnp.maximum(chi2 / (2 * some), 1e-4)) + (1 + 1 / (6 * some)) / (2 * some)
    return jnp.where(half > 0, value, 0), jnp.maximum(half - 0.5, 0)


def own_variance(hits: Rows[Hits], spread: Array, views: int) -> Array:
    """Each stretch's variance over the stated one. `spread` is the prior rms of ln(error)."""
    value, weight = as_precision(log_scatter(jax.lax.stop_gradient(hits), views), "float32")
    rows = jnp.stack([weight * value, weight], axis=1)

    def fade(before: Array, own: Array) -> tuple[Array, Array]:
        return ((1 - 1 / WINDOW) * before + own,) * 2

    sums = (
        sum(jax.lax.scan(fade, 0 * rows[0], rows, reverse=way)[1] for way in (False, True)) - rows
    )
    prior = (2 * spread) ** 2
    return jnp.exp(rounded_to(prior * sums[:, 0] / (prior * sums[:, 1] + 1), 1 / 16))


def error_scales(hits: Rows[Hits], variance: Array, residual: Residual, explained: Array) -> Array:
    """(hits, tracks) the factor on each point's variance, as a power of two.

    `variance` is each point's in the views, with its present scale. Where a residual is
    `explained` by something else, it counts as usual.
    """
    now = hits.values.scale
    assert now is not None
    whole = 1 / (residual.precision + 1e-30)
    others, own = jnp.maximum(whole - variance, 0), variance / now[:, None]
    square = jnp.where(explained[:, None], others + own, (residual.score * whole) ** 2)
    share, pull = as_precision((own / (others + own), square / (others + own)), "float32")
    scales = _SCALES[:, None]
    wider = 1 + share[:, :, None] * (scales - 1)
    evidence = -(pull[:, :, None] / wider + jnp.log(wider)).sum(1) / 2
    if hits.values.count is not None:
        count, chi2 = as_precision((hits.values.count, hits.values.chi2), "float32")
        count, chi2 = count[:, None], chi2[:, None]  # type: ignore[index]
        degrees = square.shape[1] * (count - 1)
        smooth = 1 + (scales - 1) * _SMOOTH / count
        rough, smooth = (-(chi2 / f + degrees * jnp.log(f)) / 2 for f in (scales, smooth))
        evidence += jnp.maximum(rough, smooth)
    likelihood = jnp.exp(evidence - evidence.max(1, keepdims=True)) + 1e-12
    chances = _posterior_chances(jnp.where(hits.real[:, None], likelihood, 1), hits.real)
    mean = (chances * np.log(scales)).sum(1)
    beside = jnp.pad(mean, ((1, 1), (0, 0)), mode="edge")
    mean += _IN_A_RUN * jnp.minimum(mean, jnp.minimum(beside[2:], beside[:-2]))
    return jnp.exp(rounded_to(jnp.nan_to_num(mean).astype(now.dtype), math.log(2)))


def _posterior_chances(likelihood: Array, real: Array) -> Array:
    """(hits, scales, tracks), by the forward-backward recursion and Baum and Welch's iteration."""

    def normalised(x: Array, axis: int = 0) -> Array:
        return x / x.sum(axis, keepdims=True)

    def iterate(_: Any, carry: Any) -> Any:
        law = carry[0]

        def visit(before: Array, own: Array) -> tuple[Array, Array]:
            return _STAY * normalised(before * own) + (1 - _STAY) * law, before

        # The chain is reversible, so one recursion serves both ways.
        ahead, behind = (
            jax.lax.scan(visit, law, likelihood, reverse=way)[1] for way in (False, True)
        )
        chances = normalised(ahead * behind / law * likelihood, 1)
        seen = jnp.where(real[:, None], chances, 0).sum(0) * (1 - _STAY)
        return normalised(seen + _PRIOR_STRETCHES * _CHANCES[:, None]), chances

    law = _CHANCES[:, None] + 0 * likelihood[0]
    return jax.lax.fori_loop(0, 3, iterate, (law, likelihood))[1]
