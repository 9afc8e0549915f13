"""Single hits that lie so far off their track that they would turn its reference curve. Traceable.

A track is held against its own roughness, so neither a momentum nor the size of the stated errors
enters. The likelihood gives such a hit no weight anyway, and weighs all that are nearer.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.measurements.bunches import typical
from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.rows import Rows
from jaxtrack.measurements.vectors import cross, difference, dot
from jaxtrack.numerics import computed_once, pad, running_sum

# Pairs of neighbours. Beside a kink, or one or two strays, the line through one of them is true.
_LINES = np.array([(-1, 1), (1, 2), (-1, -2), (2, 3), (-2, -3)])
# Times the usual square. One kick moves an end hit, and most of all where a particle stops.
_FAR, _FAR_AT_THE_START, _FAR_AT_THE_END = 40.0, 300.0, 3000.0
_FEWEST = 6  # hits, that can outvote one of them


def far_strays(hits: Rows[Hits], radiation_lengths: Array, backward: Array) -> Array:
    """(hits, tracks) those that neither hit errors nor the matter in each step can explain."""
    stride, place = 1 if hits.values.measured is None else 2, jnp.arange(len(hits.real))[:, None]
    here = tuple(hits.values.position.swapaxes(0, 1))
    matter, variance = pad(running_sum(radiation_lengths), 1, 0), hits.values.variance.max(1)

    def squares(near: int, far: int) -> Array:
        """Of the distance from this line, over what errors and what scattering would give."""
        a, b = (difference([jnp.roll(x, -k, 0) for x in here], here) for k in (near, far))
        chord, first, last = difference(b, a), min(0, near, far), max(0, near, far)
        normal, span = cross(a, b), dot(chord, chord) + 1e-20
        share = dot(a, chord) / span
        errors = variance + jnp.roll(variance, -near, 0) * (share**2 + (1 + share) ** 2)
        kicks = share**2 * span * (jnp.roll(matter, -last, 0) - jnp.roll(matter, -first, 0))
        each = dot(normal, normal) / span / (jnp.stack([errors, kicks]) + 1e-20)
        return jnp.where((place + first >= 0) & (place + last < hits.n), each, 1e12)

    least = computed_once(lambda: jnp.stack([squares(*x) for x in stride * _LINES]).min(0))
    start = jnp.where(backward.any(), _FAR_AT_THE_END, _FAR_AT_THE_START)
    limit = jnp.select([place < stride, place >= hits.n - stride], [start, _FAR_AT_THE_END], _FAR)
    far = hits.real & (hits.n >= stride * _FEWEST)
    for square in jnp.where(hits.real, least, 0):
        # A particle that has lost much of its energy scatters more than the rest of its track.
        nearby = jnp.stack([jnp.roll(square, stride * k, 0) for k in (-3, -2, 2, 3)])
        nearby = (nearby.sum(0) - nearby.max(0)) / 3  # this hit may spoil one of them
        far &= square > limit * jnp.maximum(typical(square + 1e-12, 2, hits.real), nearby)
    return far & (3 * far.sum(0) <= hits.n)
