"""The hits of a block of tracks, as the estimator holds them. Traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

SMALLEST_ERROR = 1e-8  # cm: keeps the filter finite for hits that are given as exact


class RawHits(NamedTuple):
    """Positions in cm, and whatever else the hits give. NaN stands for what a hit of a stack lacks.

    Attributes:
        sigma: each hit's own errors.
        module: of a bulk detector.
        segment: a number that changes at breaks which are known already.
        u, slopes: the coordinate of a stereo strip, and tx and ty.
    """

    position: Float[Array, "hits 3 tracks"]
    sigma: Float[Array, "hits 3 tracks"] | None = None
    module: Int[Array, "hits tracks"] | None = None
    segment: Int[Array, "hits tracks"] | None = None
    u: Float[Array, "hits tracks"] | None = None
    slopes: Float[Array, "hits 2 tracks"] | None = None


class Hits(NamedTuple):
    """Points along tracks. A single view lies in the x-z plane.

    Attributes:
        position: in cm.
        variance: of one hit's error along x, y and z, or along all alike.
        layer: of each hit in a stack.
        count, chi2: if the points are means of bunches, the hits in each, and their chi-square
            about a straight line through the mean.
        segment: a number that changes at each break, where the track's points step aside.
        scale: a factor on `variance`, for stretches that are worse than the rest.
        members: in a stack, the hits on each point's layer.
        axis, measured: if the views are coupled, the cosine and the sine of a hit's first
            coordinate, and 1 for each of its two that it measures. `variance` is then along those.
        slopes, has_slopes: tx and ty, and 1 where they are known.
    """

    position: Float[Array, "hits 3 tracks"]
    variance: Float[Array, "hits axes tracks"]
    layer: Int[Array, "hits tracks"] | None = None
    count: Float[Array, "hits tracks"] | None = None  # type: ignore[assignment]
    chi2: Float[Array, "hits tracks"] | None = None
    segment: Int[Array, "hits tracks"] | None = None
    scale: Float[Array, "hits tracks"] | None = None
    members: Float[Array, "hits tracks"] | None = None
    axis: Float[Array, "hits 2 tracks"] | None = None
    measured: Float[Array, "hits 2 tracks"] | None = None
    slopes: Float[Array, "hits 2 tracks"] | None = None
    has_slopes: Float[Array, "hits tracks"] | None = None


def autocorrelation(correlation: Array, lag: Array) -> Array:
    """Of AR(1) errors that are a whole number of hits apart. `correlation` may be negative."""
    # A power with a real exponent is NaN for a negative base, and XLA does not vectorise it.
    lag = jax.lax.stop_gradient(lag).round().clip(1)
    sign = jnp.where((correlation < 0) & (lag == 2 * jnp.round(lag / 2)), -1, 1)
    return sign * correlation * jnp.exp((lag - 1) * jnp.log(abs(correlation) + 1e-30))
