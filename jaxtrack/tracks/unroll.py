"""A curve in space as two views against path length. Traceable.

The hits are smoothed into a reference curve, and two transverse axes are carried along it by
parallel transport. A view is the twice-integrated turning of the curve, plus each hit's offset from
it. For small angles this is exact whatever the curve, so the smoothing hardly matters.

Arrays are (hits or steps, 1 or views, *batch), and a vector is a tuple of three of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.numerics import running_sum

Vector = tuple[Array, ...]

# The curve is smoothed until hit errors turn it by this angle.
_ANGLE_NOISE = 0.03
_SPACING_LAG = 8


class Frames(NamedTuple):
    """The direction of the reference curve in each step, its transverse axes, and its slope."""

    tangent: Vector
    axes: Vector
    slope: Array


class Unrolled(NamedTuple):
    """Each step's length and rise, and each hit's error variance in the views.

    `folds` marks a track that doubles back on itself, as one whose hits are out of order does.
    """

    length: Array
    rise: Array
    variance: Array
    frames: Frames
    folds: Array


def unroll(points: Vector, variance: Vector, valid: Array, *, views: int) -> Unrolled:
    """Unroll tracks whose padding repeats their last hit.

    `variance` holds the hit errors along x, y and z, or one array if they are equal. `valid` is
    1 for real steps. A single view lies in the x-z plane.
    """
    steps = tuple(jnp.diff(x, axis=0) for x in points)
    every_hit = jnp.concatenate([jnp.ones_like(valid[:1]), valid])
    noise = (sum(variance) / len(variance) * every_hit).sum(0) / every_hit.sum(0)
    spacing = _spacing(points, steps, valid)
    tension = (noise / (2 * _ANGLE_NOISE * spacing) ** 2) ** (2 / 3)
    offset = _offsets_from_curve(steps, tension * valid[1:])
    chord = tuple(step - jnp.diff(o, axis=0) for step, o in zip(steps, offset, strict=True))
    arc = _norm(chord)
    tangent = tuple(x * (valid / arc) for x in chord)
    axes, turn = _transport(tangent, views)
    if views == 2 and len(variance) == 3:
        axes, turn = _uncorrelated(axes, turn, [v[1:] * valid for v in variance])

    axes_at_hits = tuple(map(_at_hits, axes))
    along = _dot(offset, tuple(map(_at_hits, tangent)))
    # An offset along the curve that hit errors can explain says nothing of where the hit lies.
    along = along - jnp.clip(along, -3 * jnp.sqrt(noise), 3 * jnp.sqrt(noise))
    # What is left of the hit errors still lengthens the curve, by a known amount.
    excess = views * noise / (1 + 4 * tension) ** 1.5 / spacing
    length = jnp.maximum(arc - excess + jnp.diff(along, axis=0), arc / 10)
    slope = running_sum(turn[:-1])
    corner = turn * along / 2
    across = jnp.diff(_dot(offset, axes_at_hits), axis=0) + corner[1:] + corner[:-1]
    if len(variance) == 3:
        squares = tuple(x * x for x in axes_at_hits)
        variance = (_dot(variance, squares) / sum(squares),)
    folds = _folds(tangent, 1) | _folds(tangent, 3)
    frames = Frames(tangent, axes, slope)
    return Unrolled(length, slope * length + across, variance[0], frames, folds)


def project(points: Vector, variance: Vector, valid: Array, *, views: int) -> Unrolled:
    """The paper's paraxial picture: x and y are the views, and z is the path."""
    *sideways, depth = (jnp.diff(x, axis=0) for x in points)
    rise = jnp.concatenate(sideways[:views], axis=1)
    forward, zero = jnp.sign(depth) * valid, jnp.zeros_like(valid)
    axes = tuple(
        jnp.concatenate([zero + (i == view) for view in range(views)], 1) for i in range(3)
    )
    folds = ((forward * forward[0] <= 0) & (valid > 0)).any(0)[0]
    frames = Frames((zero, zero, forward), axes, jnp.zeros_like(rise))
    return Unrolled(jnp.abs(depth), rise, jnp.concatenate(variance[:views], 1), frames, folds)


def _spacing(points: Vector, steps: Vector, valid: Array) -> Array:
    """The mean step, over several hits where possible, since hit errors lengthen single steps."""
    single = (_norm(steps) * valid).sum(0) / jnp.maximum(valid.sum(0), 1)
    whole = valid[_SPACING_LAG - 1 :]
    if not len(whole):
        return single + 1e-30
    strides = _norm(tuple(x[_SPACING_LAG:] - x[:-_SPACING_LAG] for x in points))
    several = (strides * whole).sum(0) / jnp.maximum(whole.sum(0), 1) / _SPACING_LAG
    return jnp.where(whole[0] > 0, several, single) + 1e-30


def _offsets_from_curve(steps: Vector, tension: Array) -> Vector:
    """Of the hits from a taut string tied to the two end hits: a tridiagonal system."""

    def eliminate(carry: Any, inputs: Any) -> Any:
        (ratio, partial), (pull, bend) = carry, inputs
        ratio = pull / (1 + pull * (2 - ratio))
        return ((ratio, ratio * (bend + partial)),) * 2

    def substitute(later: Array, inputs: Any) -> Any:
        ratio, partial = inputs
        return (partial + ratio * later,) * 2

    bends = -jnp.diff(jnp.concatenate(steps, axis=1), axis=0)
    _, reduced = jax.lax.scan(eliminate, (0 * tension[0], 0 * bends[0]), (tension, bends))
    _, inner = jax.lax.scan(substitute, 0 * bends[0], reduced, reverse=True)
    return tuple(jnp.split(_pad_ends(inner), 3, axis=1))


def _transport(tangent: Vector, views: int) -> tuple[Vector, Array]:
    """The transverse axes in each step, and the curve's turn along them at each hit."""
    before, after = tuple(x[:-1] for x in tangent), tuple(x[1:] for x in tangent)
    closeness = jnp.maximum(1 + _dot(before, after), 1e-3)
    bisector = tuple((x + y) / closeness for x, y in zip(before, after, strict=True))

    def carry_on(axes: Vector, inputs: Any) -> Any:
        sine = _dot(axes, inputs[0])
        axes = tuple(x - sine * y for x, y in zip(axes, inputs[1], strict=True))
        return axes, (axes, sine)

    first = _first_axes(tuple(x[0] for x in tangent), views)
    _, (later, sine) = jax.lax.scan(carry_on, first, (after, bisector))
    # The angle over its sine, by a Padé form of arctan in the half-angle's squared tangent.
    half = (2 - closeness) / closeness
    turn = sine * (2 * (15 + 4 * half) / (closeness * (15 + 9 * half)))
    axes = tuple(jnp.concatenate([x[None], xs]) for x, xs in zip(first, later, strict=True))
    return axes, _pad_ends(turn)


def _first_axes(tangent: Vector, views: int) -> Vector:
    x, y, z = tangent
    if views == 1:
        return z, 0 * y, -x
    sign = jnp.where(z < 0, -1.0, 1.0)
    shear = 1 / (sign + z)
    first = (1 - sign * x * x * shear, -sign * x * y * shear, -sign * x)
    second = (-x * y * shear, sign - y * y * shear, -y)
    return tuple(jnp.concatenate(pair) for pair in zip(first, second, strict=True))


def _uncorrelated(axes: Vector, turn: Array, variance: list[Array]) -> tuple[Vector, Array]:
    """Turn the views about the track, so that their hit errors are on the whole uncorrelated."""
    u, v = tuple(x[:, :1] for x in axes), tuple(x[:, 1:] for x in axes)
    uu, uv, vv = (
        sum((w * x * y).sum(0) for w, x, y in zip(variance, one, other, strict=True))
        for one, other in ((u, u), (u, v), (v, v))
    )
    # The small term settles the angle, and its gradient, when the errors are the same all round.
    angle = jnp.arctan2(2 * uv, uu - vv + 1e-7 * (uu + vv) + 1e-100) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    of_u, of_v = jnp.concatenate([cos, -sin]), jnp.concatenate([sin, cos])
    *turned, turn = (of_u * x[:, :1] + of_v * x[:, 1:] for x in (*axes, turn))
    return tuple(turned), turn


def _folds(tangent: Vector, lag: int) -> Array:
    cosine = _dot(tuple(x[lag:] for x in tangent), tuple(x[:-lag] for x in tangent))
    return (cosine < -0.5).any(0)[0]


def _at_hits(x: Array) -> Array:
    return (jnp.concatenate([x[:1], x]) + jnp.concatenate([x, x[-1:]])) / 2


def _pad_ends(x: Array) -> Array:
    return jnp.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1))


def _dot(u: Vector, v: Vector) -> Array:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def _norm(vector: Vector) -> Array:
    return jnp.sqrt(_dot(vector, vector) + 1e-30)
