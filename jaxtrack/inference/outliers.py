"""Outliers, breaks and bad stretches: what a track's residuals say against its hits.

Each is held against a kink, which explains some of the same residuals and belongs to the tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.local_errors import error_scales
from jaxtrack.inference.trajectory import Evidence
from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.path import Path
from jaxtrack.measurements.rows import Rows

# A good hit has a squared pull above this once in 10^4 times, with one to four measurements. It is
# also where a 1% chance of lying anywhere within ten errors becomes the likelier explanation.
_THRESHOLD = (15.1, 18.4, 21.1, 23.5)
_BREAK = 1.4  # times that threshold, which a step exceeds by chance a few times in a million
_KINK = 100  # the rival explanation is a kick of this many times the usual variance
_NEARBY = 3  # points on each side, whose residuals one cause can raise


class Verdict(NamedTuple):
    """(hits, tracks) new outliers, points that come after a new break, and the errors' scales."""

    outliers: Array
    breaks: Array | None
    scale: Array | None


def judge(hits: Rows[Hits], path: Path, strength: Array, evidence: Evidence | None) -> Verdict:
    """Only the worst outliers and breaks show. Those that they hide show in the next round.

    `evidence` is that at this strength, if it is at hand.
    """
    hits, path = jax.lax.stop_gradient((hits, path))
    # An outlier shares nothing with its neighbours' errors.
    if evidence is None or path.correlation is not None:
        path = path._replace(correlation=None)
        evidence = Evidence.along(path, strength)
    score, precision = evidence.hits
    misfit = (score**2 / (precision + 1e-30)).sum(1) * hits.real
    measured = _measured(path)
    threshold = jnp.asarray(_THRESHOLD, misfit.dtype)[measured - 1]
    kink = _kink_gain(path, strength, evidence)

    # If the stated hit error is too small, every pull is large: judge against the track's own.
    typical = jnp.maximum(
        jnp.minimum(misfit, 5 * measured).sum(0) / (measured * hits.real).sum(0), 1
    )
    outliers = (misfit > threshold * typical) & (misfit > kink + threshold / 4)
    outliers &= misfit > 0.6 * _largest(misfit, 1)
    if hits.values.scale is None:
        return Verdict(outliers, None, None)

    jump = evidence.steps.along((1, 0))
    step = (jump.score**2 / (jump.precision + 1e-30) * (path.jump == 0) * path.valid).sum(1)
    step = jnp.pad(step, ((1, 0), (0, 0)))
    worst_hit, hardest_kink, largest_step = (_largest(x, _NEARBY) for x in (misfit, kink, step))
    breaks = (step > _BREAK * threshold * typical) & (step == largest_step)
    # A step explains several times what any one hit does. A short excursion does not.
    breaks &= step > jnp.maximum(2 * worst_hit, hardest_kink + threshold / 4)
    near_break = _largest(breaks, _NEARBY)
    explained = near_break | (hardest_kink > jnp.maximum(2 * worst_hit, threshold / 2))
    scale = error_scales(hits, path.variance, evidence.hits, explained)
    if hits.values.count is not None:  # a bunch that is off only loses weight
        outliers &= hits.values.count == 1
    return Verdict(outliers & ~near_break, breaks, scale)


def _measured(path: Path) -> Array:
    """How many numbers each hit gives."""
    views = path.rise.shape[1]
    count = views if path.coordinates is None else path.coordinates.valid.sum(1)
    count += 0 if path.slopes is None else views * path.slopes.valid[:, 0]
    return jnp.asarray(count, jnp.int32)


def _kink_gain(path: Path, strength: Array, evidence: Evidence) -> Array:
    """How much of the chi-square a hard kick on either side of each hit would explain."""
    # Not the local variance: a fit explains an outlying last hit by a particle that stops there.
    extra = _KINK * jnp.where(path.valid > 0, strength, jnp.inf).min(0) * path.radiation_lengths

    def gain(place: Array) -> Array:
        kick = evidence.of_kicks(place)
        return (extra * kick.score**2 / (1 + extra * kick.precision)).sum(1)

    reach = jnp.sqrt(3 * path.spread)
    places = (jnp.clip(path.lever + side * reach, 0, path.length) for side in (-1, 1))
    in_step = jnp.pad(jnp.maximum(*map(gain, places)), ((1, 1), (0, 0)))
    return jnp.maximum(in_step[:-1], in_step[1:])


def _largest(values: Array, reach: int) -> Array:
    """Within this many rows of each."""
    padded = jnp.pad(values, ((reach, reach), (0, 0)))
    largest = padded[: len(values)]
    for shift in range(1, 2 * reach + 1):
        largest = jnp.maximum(largest, padded[shift : shift + len(values)])
    return largest
