"""Outliers: hits that lie off their track, as those of delta rays do."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.trajectory import Evidence
from jaxtrack.numerics import log
from jaxtrack.tracks.hits import Hits
from jaxtrack.tracks.path import Path
from jaxtrack.tracks.rows import Rows, taken

# A good hit has a squared pull above this once in 10^4 times, with one view and with two. It is
# also where a 1% chance of lying anywhere within ten errors becomes the likelier explanation.
_THRESHOLD = {1: 15.1, 2: 18.4}
_KINK = 100  # a hit is no outlier if a kick of this many times the usual variance explains as much


def outlying_hits(path: Path, strength: Array, evidence: Evidence) -> Array:
    """(hits, tracks) the worst outliers. Those that they hide show in the next round."""
    path = jax.lax.stop_gradient(path)
    if path.correlation is not None:  # an outlier shares nothing with its neighbours' errors
        evidence = Evidence.along(path._replace(correlation=None), strength)
    present = jnp.concatenate([path.valid[:1], path.valid])[:, 0]
    score, precision = evidence.hits
    views = score.shape[1]
    misfit = (score**2 / (precision + 1e-30)).sum(1) * present

    # Not the local variance: a fit explains an outlying last hit by a particle that stops there.
    usual = jnp.where(path.valid > 0, strength, jnp.inf).min(0) * path.radiation_lengths

    def kink_gain(place: Array) -> Array:
        kick, extra = evidence.of_kicks(place), _KINK * usual
        return (extra * kick.score**2 / (1 + extra * kick.precision)).sum(1)

    reach = jnp.sqrt(3 * path.spread)
    places = (jnp.clip(path.lever + side * reach, 0, path.length) for side in (-1, 1))
    kink = jnp.pad(jnp.maximum(*map(kink_gain, places)), ((1, 1), (0, 0)))
    beside = jnp.pad(misfit, ((1, 1), (0, 0)))

    # If the stated hit error is too small, every pull is large: judge against the track's own.
    typical = jnp.minimum(misfit, 5 * views).sum(0) / (views * present.sum(0))
    outlier = misfit > _THRESHOLD[views] * jnp.maximum(typical, 1)
    outlier &= misfit > jnp.maximum(kink[:-1], kink[1:]) + _THRESHOLD[views] / 4
    return outlier & (misfit > 0.6 * jnp.maximum(beside[:-2], beside[2:]))


def spikes(hits: Rows[Hits], doubles_back: Array) -> Array:
    """(hits, tracks) the few points, if they are few, at which a track seems to double back."""
    position, _, _, count, _ = jax.lax.stop_gradient(hits.values)
    size = jnp.ones_like(position[:, 0]) if count is None else count

    def search() -> Array:
        # The median of five neighbours stays on the track beside one or two spikes.
        place, last = jnp.arange(len(position) + 4)[:, None], hits.n - 1
        mirrored = taken(position, last - abs(last - abs(place - 2)))
        a, b, c, d = (mirrored[k : k + len(position)] for k in (0, 1, 3, 4))
        low, high = jnp.minimum, jnp.maximum
        inner = high(low(a, b), low(c, d)), low(high(a, b), high(c, d))
        median = jnp.clip(position, low(*inner), high(*inner))
        steps = jnp.linalg.norm(jnp.diff(position, axis=0), axis=1) / size[1:]
        pitch = jnp.exp(jnp.where(hits.real[1:], log(steps + 1e-30), 0).sum(0) / last)
        far = hits.real & (jnp.linalg.norm(position - median, axis=1) > 5 * pitch * size)
        return far & doubles_back & (10 * far.sum(0) <= hits.n)

    return jax.lax.cond(doubles_back.any(), search, lambda: jnp.zeros_like(hits.real))
