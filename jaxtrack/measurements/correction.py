"""What a shift of each hit does to the space across its track. Traceable.

Hits that are squeezed together are likelier, and their density as measured is not: the two differ
by the Jacobian of the map across the track. A smooth map acts on the hits' scatter from one to the
next by its derivative M alone, so that scatter shows the Jacobian, det M / |M t| for the tangent t.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtrack.measurements.bunches import FINEST
from jaxtrack.measurements.hits import FlatHits
from jaxtrack.measurements.rows import Rows
from jaxtrack.measurements.unroll import STRIDE
from jaxtrack.measurements.vectors import Vector, added, cross, dot
from jaxtrack.numerics import pad

FEWEST_SHIFTED = 5  # hits, which give two third differences
_FLATTEST = 1e-6  # the area of a map that folds the track over


def correction_of(
    hits: Rows[Array], shift: Array, *, views: int, paraxial: bool
) -> Float[Array, "hits 4 tracks"]:
    """Each hit's shift, and the log of the factor by which that changes its variance in a view.

    It is exact for any linear map. The padding of both arrays repeats the last hit.
    """
    seen = jnp.array([1, views - 1, 1], shift.dtype)[:, None]
    measured, moved = hits.values * seen, (hits.values + shift) * seen
    (chord, u, v), after = _spans(measured), _spans(moved)

    def volume(chord: Vector, u: Vector, v: Vector) -> Array:
        return dot(chord, cross(u, v)) if views == 2 else cross(chord, u)[1]

    def square(chord: Vector) -> Array:
        return (chord[2] ** 2 if paraxial else dot(chord, chord)) + 1e-20

    # All hits weigh alike, so that a gap or a stray does not speak for its neighbours.
    size = dot(u, u) + dot(v, v) + (FINEST / STRIDE) ** 2 * square(chord)
    place = jnp.arange(len(shift))[:, None]
    weight = ((place > 1) & (place < hits.n - 2)) / jnp.sqrt(square(chord)) / size ** (views / 2)
    old, new = weight * volume(chord, u, v), weight * volume(*after)
    # A regression, and no ratio of sizes: noise that a shift adds must not pass for a wider track.
    determinant = _nearby(old * new) / _nearby(old * old)
    area = determinant * jnp.sqrt(square(chord) / square(after[0]))
    log_factor = 2 / views * jnp.log(jnp.maximum(area, _FLATTEST))
    return jnp.concatenate([shift * seen, log_factor[:, None]], axis=1)


def log_stretch(hits: FlatHits) -> Array:
    """(tracks) of the distance from the first hit to the last, by their correction."""
    ends = hits.at(jnp.stack([0 * hits.n, hits.n - 1]))
    both = ends.position, added(ends.position, ends.correction[:3])
    measured, moved = (tuple(x[1] - x[0] for x in points) for points in both)
    return jnp.log((dot(moved, moved) + 1e-20) / (dot(measured, measured) + 1e-20)) / 2


def _spans(points: Array) -> tuple[Vector, Vector, Vector]:
    """At each hit, a chord of the track and two third differences. A parabola has none."""
    longer = jnp.pad(points, [(STRIDE, STRIDE), (0, 0), (0, 0)], mode="edge")
    third = jnp.diff(longer[STRIDE - 2 : 2 - STRIDE], 3, axis=0)
    chord, u, v = longer[2 * STRIDE :] - longer[: -2 * STRIDE], third[:-1], third[1:]
    return jnp.unstack(chord, axis=1), jnp.unstack(u, axis=1), jnp.unstack(v, axis=1)


def _nearby(x: Array) -> Array:
    """The sum over the hits of each chord. The small term gives an exact line an area of 1."""
    window = 2 * STRIDE + 1, 1
    total = jax.lax.reduce_window(pad(x, STRIDE, STRIDE), 0.0, jax.lax.add, window, (1, 1), "VALID")
    return jnp.asarray(total) + 1e-12
