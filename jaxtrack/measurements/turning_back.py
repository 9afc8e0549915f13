"""What to leave out of a track that doubles back, if it is in order all the same.

Three things make it do so: a few hits that lie far away, a stretch that two modules both saw, and
the curl of a slow particle. A track that none of them explains is out of order.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.rows import Rows, taken
from jaxtrack.numerics import choose, log

# A particle that can curl gains at least this variance in its angle along its whole track.
CURLING = 0.1
_FEWEST_FOLLOWED = 10  # points


def left_out(hits: Rows[Hits], turns_back: Array, backward: Array) -> tuple[Array, Array]:
    """(hits, tracks) the points to leave out, and which tracks that cuts short.

    `turns_back` marks steps, and `backward` says for each hypothesis where the particle starts.
    """
    position, count = hits.values.position, hits.values.count
    size = jnp.ones_like(position[:, 0]) if count is None else count
    steps = jnp.linalg.norm(jnp.diff(position, axis=0), axis=1) / (size[1:] + size[:-1]) * 2
    pitch = jnp.exp(jnp.where(hits.real[1:], log(steps + 1e-30), 0).sum(0) / (hits.n - 1))
    spikes, twice = _spikes(hits, 5 * pitch * size), _seen_twice(hits, size, pitch)
    found = jnp.where(spikes.any(0), spikes, twice)
    connected = jnp.where(hits.real[1:], steps, 0).max(0) < 10 * pitch
    beyond = _beyond_curl(hits, turns_back, backward) & connected & ~found.any(0)
    return (found | beyond) & turns_back.any(0), beyond.any(0)


def _spikes(hits: Rows[Hits], reach: Array) -> Array:
    """The points that lie far from their neighbours, if they are few."""
    position, last = hits.values.position, hits.n - 1
    # The median of five neighbours stays on the track beside one or two spikes.
    mirrored = taken(position, last - abs(last - abs(jnp.arange(-2, len(position) + 2)[:, None])))
    a, b, c, d = (mirrored[k : k + len(position)] for k in (0, 1, 3, 4))
    low, high = jnp.minimum, jnp.maximum
    inner = high(low(a, b), low(c, d)), low(high(a, b), high(c, d))
    median = jnp.clip(position, low(*inner), high(*inner))
    far = hits.real & (jnp.linalg.norm(position - median, axis=1) > reach)
    return far & (10 * far.sum(0) <= hits.n)


def _seen_twice(hits: Rows[Hits], size: Array, pitch: Array) -> Array:
    """The points that step back along the track, and go over the same stretch again."""
    position, error = hits.values.position, jnp.sqrt(hits.values.variance[0].max(0))

    def visit(carry: Any, point: Array) -> Any:
        farthest, trail, repeating = carry
        heading, step = farthest - trail, point - farthest
        along = (step * heading).sum(0) / (jnp.linalg.norm(heading, axis=0) + 1e-30)
        repeating = along < jnp.where(repeating, pitch / 2, -4 * error)
        beside = (step**2).sum(0) - along**2 < (10 * (pitch + error) - along / 4) ** 2
        ahead = point, trail + heading / 4
        return (*choose(repeating, (farthest, trail), ahead), repeating), (repeating, beside)

    start = position[0], 2 * position[0] - position[min(4, len(position) - 1)], hits.n < 0
    repeated, beside = jax.lax.scan(visit, start, position)[1]
    few = 4 * (size * (repeated & hits.real)).sum(0) <= (size * hits.real).sum(0)
    return repeated & hits.real & few & (beside | ~repeated).all(0) & ~repeated[-1]


def _beyond_curl(hits: Rows[Hits], turns_back: Array, backward: Array) -> Array:
    """All from just before the first turn on, as the particle travels."""
    place = jnp.arange(len(hits.real))[:, None]
    first = jnp.where(turns_back, place[:-1], hits.n).min(0)
    last = jnp.where(turns_back, place[1:], 0).max(0)
    margin = int(hits.values.count is None)  # a cell is margin enough
    beyond = jnp.where(backward.all(), place <= last + margin, place >= first - margin) & hits.real
    followed = hits.n - beyond.sum(0) >= _FEWEST_FOLLOWED
    return beyond & followed & turns_back.any(0) & (backward.all() | ~backward.any())
