"""Bunches of close hits, replaced by their means before the momentum is known. Traceable.

Within a scattering length a track is straight, so the mean of its hits there holds nearly all that
they know. A particle that has some way left to go is no slower than one that stops there. That
bounds the scattering length from below at every trial momentum, and so needs no fit.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.measurements.hits import Hits, autocorrelation
from jaxtrack.measurements.rows import Rows, compacted
from jaxtrack.numerics import running_sum, shortcut

BUNCH_LENGTH = 1.0  # in the shortest scattering length that a particle can have there
_MOST_HITS = 32
# From each end, bunches grow from single hits, so that a track keeps its length and its direction.
_GROWTH = 3
_NEIGHBOURS = 4  # on each side of a hit, whose means give the line that it is held against
_OUTLYING = 24.0  # a squared pull that a good hit exceeds a few times in a million
_NOISY_LINE = 1 / 24  # what the error of a bunch's direction adds to its chi-square, in each view
_PAIRS = [(i, j) for i in range(3) for j in range(i + 1)]

# From the distances in cm to the first and to the last hit, to the most variance that the angle
# can gain in 1 cm there.
MostScattering = Callable[[Array, Array], Array]


def bunch(hits: Rows[Hits], correlation: Array | None, scattering: MostScattering) -> Rows[Hits]:
    """Hits that do not lie evenly along a line stay single: those at outliers, kinks and gaps.

    The padding must repeat the last hit. A `variance` that all hits share may have one row.
    """
    still, rho = jax.lax.stop_gradient((hits, 0.0 if correlation is None else correlation))
    position = still.values.position
    spacing = jnp.linalg.norm(position[-1] - position[0], axis=0) / hits.n
    single = _irregular(still, spacing)
    ends = _even_ends(still, spacing, rho, scattering) | single[:-1] | single[1:]
    last = jnp.arange(1, len(position) + 1)[:, None] == hits.n
    return _averaged(hits, (jnp.pad(ends, ((0, 1), (0, 0))) | last) & hits.real, correlation)


def _even_ends(hits: Rows[Hits], spacing: Array, rho: Any, scattering: MostScattering) -> Array:
    """Whether a bunch ends at each step. A track that is turned round gets the same bunches."""
    variance = hits.values.variance
    finest = (variance.sum(1) - variance.max(1)) / 2 if variance.shape[1] > 1 else variance[:, 0]
    noise = finest[0] if len(finest) == 1 else (finest * hits.real).sum(0) / hits.n
    from_first = jnp.arange(len(hits.real), dtype="float32")[:, None] + 0.5
    to_last = jnp.maximum(hits.n.astype("float32") - from_first, 0.5)
    step, scale = (
        x.astype("float32") for x in (spacing, noise * (1 + rho) / (1 - rho) / spacing**3)
    )
    size = BUNCH_LENGTH * jnp.sqrt(jnp.sqrt(scale / scattering(from_first * step, to_last * step)))
    size = jnp.minimum(
        size, jnp.minimum((jnp.minimum(from_first, to_last) + 1) / _GROWTH, _MOST_HITS)
    )
    share = jnp.where((size > 1) & (hits.n > 4 * _GROWTH), 1 / size, 1).astype(spacing.dtype)
    so_far = running_sum(share * hits.real)
    # An odd number of bunches has no edge in the very middle, where rounding would decide.
    number = 2 * jnp.ceil((so_far[-1] - 1) / 2) + 1
    place = jnp.floor((so_far - share / 2) * (number / so_far[-1]))
    return (place[1:] != place[:-1]) | (share[1:] == 1) | (share[:-1] == 1)


def _irregular(hits: Rows[Hits], spacing: Array) -> Array:
    """The hits that lie off the line through their neighbours all alone, or beside a gap."""
    position, size, reach = hits.values.position, len(hits.real), _NEIGHBOURS
    scale = _per_error(hits.values.variance)
    padded = jnp.pad(position, ((reach, reach), (0, 0), (0, 0)), mode="edge")
    around = [[padded[k : k + size, axis] for k in range(2 * reach + 1)] for axis in range(3)]
    offset, chord = [], []
    for rows, per_error in zip(around, scale, strict=True):
        before, after = sum(rows[:reach]) / reach, sum(rows[reach + 1 :]) / reach
        offset.append((rows[reach] - (before + after) / 2) * per_error)
        chord.append((after - before) * per_error)
    across = _dot(offset, offset) - _dot(offset, chord) ** 2 / (_dot(chord, chord) + 1e-30)
    step = [rows[reach + 1] - rows[reach] for rows in around]
    longest = 4 * spacing + 6 * jnp.sqrt(hits.values.variance.max(1))
    gap, segment = _dot(step, step) > longest**2, hits.values.segment
    if segment is not None:
        gap |= jnp.pad(segment[1:] != segment[:-1], ((0, 1), (0, 0)))
    gap = jnp.pad(gap, ((2, 1), (0, 0)))
    # A run of hits that are off stays in its bunches. Singly, they would pass for independent.
    nearby = jnp.pad(across, ((reach, reach), (0, 0)))
    usual = (sum(nearby[k : k + size] for k in range(2 * reach + 1)) - across) / (4 * reach)
    beside_gap = gap[:-3] | gap[1:-2] | gap[2:-1] | gap[3:]
    return beside_gap | (across > _OUTLYING * jnp.maximum(usual, 1 + 1 / (2 * reach)))


def _averaged(hits: Rows[Hits], ends: Array, correlation: Array | None) -> Rows[Hits]:
    """Each bunch's mean, the variance of one of its hits, and its chi-square."""
    position, variance, *_ = hits.values
    origin, shared = position[0], len(variance) == 1

    def terms(point: Array, variance: Array | None) -> Any:
        offset = point - origin
        weight = None if variance is None else 1 / variance.sum(0)
        weighted = offset if weight is None else weight * offset
        squares = [jax.lax.stop_gradient(weighted[i] * offset[j]) for i, j in _PAIRS]
        errors = None if weight is None or variance is None else (weight, weight**2 * variance)
        return jnp.ones_like(offset[0]), weighted, squares, errors

    def add(sums: Any, inputs: Any) -> Any:
        *hit, closes = inputs
        sums = jax.tree.map(jnp.add, sums, terms(*hit))
        return jax.tree.map(lambda x: jnp.where(closes, 0, x), sums), sums

    own = None if shared else variance
    nothing = jax.tree.map(jnp.zeros_like, terms(origin, None if shared else variance[0]))
    sums = jax.lax.scan(add, nothing, (position, own, ends))[1]

    def means(rows: int) -> Rows[Hits]:
        closed = compacted((sums, hits.values.segment), ends, rows)
        found = _from_sums(closed.values[0], origin, variance, correlation)
        found = found._replace(segment=closed.values[1])
        padding = [(0, len(position) - rows)]
        whole = jax.tree.map(lambda x: jnp.pad(x, padding + [(0, 0)] * (x.ndim - 1)), found)
        return Rows(whole, closed.n)

    # There are usually far fewer bunches than hits, and then most rows need no work.
    few = len(position) // 4 + 1
    return shortcut(ends.sum(0).max() <= few, lambda: means(few), lambda: means(len(position)))


def _from_sums(sums: Any, origin: Array, variance: Array, correlation: Array | None) -> Hits:
    count, weighted, squares, errors = sums
    weight = count if errors is None else errors[0]
    mean = weighted / weight[:, None]
    variance = variance if errors is None else errors[1] * (count / weight**2)[:, None]

    centre, scale = jax.lax.stop_gradient((mean, _per_error(variance)))
    beside = jnp.pad(centre, ((1, 1), (0, 0), (0, 0)), mode="edge")
    line = [(beside[2:, i] - beside[:-2, i]) * scale[i] for i in range(3)]
    reach = _dot(line, line) + 1e-30
    across = sum(
        (square / weight - centre[:, i] * centre[:, j])
        * (scale[i] * scale[j])
        * ((i == j) - (1 + (i != j)) * line[i] * line[j] / reach)
        for (i, j), square in zip(_PAIRS, squares, strict=True)
    )
    chi2 = jnp.where(count > 1, count * across * _chi2_scale(count, correlation), 0)
    variance = jnp.broadcast_to(variance, (len(mean), variance.shape[1], mean.shape[2]))
    return Hits(mean + origin, variance, None, count, jax.lax.stop_gradient(chi2))


def _chi2_scale(count: Array, rho: Array | None) -> Array:
    """The factor that makes a bunch's chi-square equal its degrees of freedom."""
    shared: Any = 0
    if rho is not None:
        shared = 2 * rho / (1 - rho) * (1 - (1 - autocorrelation(rho, count)) / (count * (1 - rho)))
    return (count - 1) / (count - 1 - shared + _NOISY_LINE)


def _per_error(variance: Array) -> list[Array]:
    """One over the error along each axis. An exact axis counts as very precise."""
    scale = jax.lax.rsqrt(jnp.maximum(variance, 1e-6 * variance.max(1, keepdims=True)))
    return [scale[:, axis % scale.shape[1]] for axis in range(3)]


def _dot(u: list[Array], v: list[Array]) -> Array:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
