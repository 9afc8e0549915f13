"""A curve in space as two views against path length. Traceable.

The hits are smoothed into a reference curve, and two transverse axes are carried along it by
parallel transport. A view is the twice-integrated turning of the curve, plus each hit's offset from
it. For small angles this is exact whatever the curve, so the smoothing hardly matters.

Arrays are (hits or steps, 1 or views, *batch), and a vector is a tuple of three of them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.measurements.vectors import Vector, dot
from jaxtrack.numerics import running_sum

# The curve is smoothed until hit errors turn it by this angle.
ANGLE_NOISE = 0.03
STRIDE = 16
TURNED_BACK = -0.3  # the cosine of a turn that no scattering makes


class Frames(NamedTuple):
    """The direction of the reference curve in each step, its transverse axes, and its slope."""

    tangent: Vector
    axes: Vector
    slope: Array


class Unrolled(NamedTuple):
    """Each step's length and rise, and each hit's error variance in the views.

    Attributes:
        points: (hits, 3, *batch) that the track was unrolled through.
        frames, end_frames: of every step, and of the first and the last.
        turns_back: the steps at which a track doubles back, as one that is out of order does.
    """

    length: Array
    rise: Array
    variance: Array
    frames: Frames
    end_frames: Frames
    turns_back: Array
    points: Array

    def frames_at_hits(self) -> Frames:
        """A hit has the frame of the step that leaves it."""
        return jax.tree.map(lambda x: jnp.concatenate([x, x[-1:]]), self.frames)


def unroll(
    points: Array,
    variance: Array,
    valid: Array,
    *,
    views: int,
    count: Array | None = None,
    shared: Any = 0,
) -> Unrolled:
    """Unroll tracks whose padding repeats their last hit.

    `points` is (hits, 3, *batch). `variance` holds the hit errors along x, y and z, or along all
    alike. `valid` is 1 for real steps. A single view lies in the x-z plane. If the points are the
    means of bunches, `count` is the hits in each, and `variance` that of the means. `shared` is
    a further variance along each axis, which only helps to choose the views.
    """

    def mean(x: Array) -> Array:
        return (x[0] + (x[1:] * valid).sum(0)).mean(0) / (1 + valid.sum(0))

    steps, span = points[1:] - points[:-1], hits_spanned(count)
    noise = mean(variance if count is None else variance * count)
    spacing, bending = _pace(points, valid, views * mean(variance), count)
    tension = (noise / (2 * ANGLE_NOISE * spacing) ** 2) ** (2 / 3)
    pull, base = _taut_string(steps, valid, tension, count)
    explained = 3 * jnp.sqrt(noise)

    def bend(carry: Any, inputs: Any) -> Any:
        """Find the curve's next step, and turn the frame at the hit between the two."""
        (before, offset, heading), (step, real, pull, base) = carry, inputs
        next_offset = base + pull * offset
        chord = _vector(step - next_offset + offset)
        arc = _norm(chord)
        tangent = tuple(
            jnp.where(real > 0, x / arc, y) for x, y in zip(chord, before.tangent, strict=True)
        )
        axes, turn = _transport(before.axes, before.tangent, tangent)
        after = Frames(tangent, axes, before.slope + turn)
        middle = jax.tree.map(lambda x, y: (x + y) / 2, before, after)
        along = dot(_vector(offset), middle.tangent)
        # An offset along the curve that hit errors can explain says nothing of where the hit lies.
        along = along - jnp.clip(along, -explained, explained)
        hit = along, dot(_vector(offset), middle.axes), turn * along / 2
        # The heading of the last few steps shows a turn that smoothing has spread out.
        turned = dot(heading, tangent) < TURNED_BACK
        # A hit far behind its place may only stall the curve, whose direction is then noise.
        behind = dot(heading, _vector(step)) < -3 * explained - 2 * spacing
        turned |= behind & (dot(heading, chord) < spacing / 2)
        heading = tuple((x + y) / 2 for x, y in zip(heading, tangent, strict=True))
        return (after, next_offset, heading), (arc, after, hit, middle.axes, turned[0])

    tangent = _vector(steps[0] - base[0])
    tangent = tuple(x / _norm(tangent) for x in tangent)
    axes = _first_axes(tangent, views)
    first = Frames(tangent, axes, 0 * axes[0])
    start = first, 0 * steps[0], tangent
    (last, _, _), outputs = jax.lax.scan(bend, start, (steps, valid, pull, base))
    arc, frames, at_hits, axes, turns_back = outputs

    # The last hit lies on the curve.
    along, across, corner = (jnp.concatenate([x[1:], 0 * x[:1]]) for x in at_hits)
    # Smoothing and averaging cut the corners of the path. What is left of the errors lengthens it.
    tension = tension / span**2
    damping = jax.lax.rsqrt(1 + 4 * tension) ** 3
    stretch = jnp.exp(bending * (tension * (2 + 6 * tension) * damping + 7 / 30 * (1 - span**-2)))
    excess = views * noise * damping / (spacing * span**2)
    length = jnp.maximum(arc * stretch - excess + along - at_hits[0], arc / 10)
    rise = frames.slope * length + across - at_hits[1] + corner + at_hits[2]
    ends = jax.tree.map(lambda *both: jnp.stack(both), first, last)
    track = Unrolled(length, rise, variance, frames, ends, turns_back, points)
    if variance.shape[1] == 1:
        return track
    axes = tuple(jnp.concatenate([x, y[None]]) for x, y in zip(axes, last.axes, strict=True))
    return _with_uneven_errors(track, axes, valid, shared)


def tangent_of(turn: Any) -> Any:
    """Angles along the views of axis 1, as the slopes that turn a frame's direction by them.

    The reference curve is tied to the end hits, so in a gas it may be 0.2 rad off there.
    """
    square = (turn * turn).sum(1, keepdims=True)
    return turn * (1 + square * (1 / 3 + square * (2 / 15)))


def hits_spanned(count: Array | None) -> Array | float:
    """By each step between the means of bunches with this many hits."""
    return 1.0 if count is None else (count[1:] + count[:-1]) / 2


def project(points: Array, variance: Array, valid: Array, *, views: int) -> Unrolled:
    """The paper's paraxial picture: x and y are the views, and z is the path."""
    steps = points[1:] - points[:-1]
    rise, depth = steps[:, :views], steps[:, 2:]
    forward, zero = jnp.sign(depth[:1]), jnp.zeros_like(valid[:1])
    axes = tuple(jnp.concatenate([zero + (i == j) for j in range(views)], 1) for i in range(3))
    frame = Frames((zero, zero, forward), axes, 0 * axes[0])
    frames, ends = (
        jax.tree.map(partial(jnp.repeat, repeats=n, axis=0), frame) for n in (len(rise), 2)
    )
    turns_back = ((depth * forward <= 0) & (valid > 0))[:, 0]
    return Unrolled(jnp.abs(depth), rise, variance[:, :views], frames, ends, turns_back, points)


def _pace(points: Array, valid: Array, noise: Array, count: Array | None) -> tuple[Array, Array]:
    """The mean distance between hits, and half the mean square of the angle by which a step turns.

    Both come from strides of several hits, since hit errors lengthen and turn single steps.
    """
    spans = valid * hits_spanned(count)
    overall = _norm(_vector(points[-1] - points[0])) / jnp.maximum(spans.sum(0), 1)
    whole, paired = valid[STRIDE - 1 :], valid[2 * STRIDE - 1 :]
    if not len(paired):
        return overall, 0 * overall
    strides = _vector(points[STRIDE:] - points[:-STRIDE], axis=1)
    lengths = _norm(strides)
    stride = (lengths * whole).sum(0) / jnp.maximum(whole.sum(0), 1) + 1e-15
    cosine = dot(tuple(x[STRIDE:] for x in strides), tuple(x[:-STRIDE] for x in strides))
    cosine /= lengths[STRIDE:] * lengths[:-STRIDE]
    alike = (cosine * paired).sum(0) / jnp.maximum(paired.sum(0), 1)
    bending = -jnp.log(jnp.maximum(alike, 0.3)) - 3 * noise / stride**2
    long = paired[0] > 0
    hits: Array | int = STRIDE
    if count is not None:
        place = running_sum(count) - count / 2
        hits = ((place[STRIDE:] - place[:-STRIDE]) * whole).sum(0) / jnp.maximum(whole.sum(0), 1)
    spacing = jnp.where(long, stride / hits, overall)
    return spacing, jnp.where(long, jnp.maximum(bending, -0.01) / (2 / 3 * STRIDE), 0)


def _taut_string(
    steps: Array, valid: Array, tension: Array, count: Array | None
) -> tuple[Array, Array]:
    """The curve is a string tied to the two end hits, and pulled toward the others.

    This is the first sweep of its tridiagonal system. The offset from the curve of the hit that
    ends a step is then `base + pull *` that of the hit that starts it.
    """

    def eliminate(carry: Any, inputs: Any) -> Any:
        (pull, base, next_step, next_real, next_tension), (step, real, bunches) = carry, inputs
        weight, span = bunches or (1, 1)
        own = tension / span
        share = next_real / (weight + own + next_tension * (1 - pull))
        pull, base = share * own, share * (own * step + next_tension * (base - next_step))
        return (pull, base, step, real, own), (pull, base)

    zero = 0 * valid[0] * tension
    start = zero, zero * steps[0], 0 * steps[0], 0 * valid[0], 0 * tension
    bunches = None if count is None else (count[1:], hits_spanned(count))
    return jax.lax.scan(eliminate, start, (steps, valid, bunches), reverse=True)[1]


def _transport(axes: Vector, before: Vector, after: Vector) -> tuple[Vector, Array]:
    """Turn the axes as little as takes one tangent to the next. Also the turn along each axis."""
    inverse, sine = 1 / jnp.maximum(1 + dot(before, after), 1e-3), dot(axes, after)
    tilt = sine * inverse
    axes = tuple(x - tilt * (y + z) for x, y, z in zip(axes, before, after, strict=True))
    # The angle, by a Padé form of arctan in the half-angle's squared tangent.
    half = 2 * inverse - 1
    return axes, tilt * ((30 + 8 * half) / (15 + 9 * half))


def _first_axes(tangent: Vector, views: int) -> Vector:
    x, y, z = tangent
    if views == 1:
        return z, 0 * y, -x
    sign = jnp.where(z < 0, -1.0, 1.0)
    shear = 1 / (sign + z)
    first = (1 - sign * x * x * shear, -sign * x * y * shear, -sign * x)
    second = (-x * y * shear, sign - y * y * shear, -y)
    return tuple(jnp.concatenate(pair) for pair in zip(first, second, strict=True))


def _with_uneven_errors(track: Unrolled, axes: Vector, valid: Array, shared: Any) -> Unrolled:
    """Project errors along x, y and z on the axes at each hit.

    Two views are first turned about the track, so that their errors are on the whole uncorrelated.
    """
    variance = _vector(track.variance, axis=1)
    if track.rise.shape[1] == 2:
        u, v = tuple(x[:, :1] for x in axes), tuple(x[:, 1:] for x in axes)
        present = jnp.concatenate([valid[:1], valid])
        weights = tuple(w * present for w in _vector(track.variance + shared, axis=1))
        uv = dot(weights, tuple(x * y for x, y in zip(u, v, strict=True))).sum(0)
        excess = dot(weights, tuple(x * x - y * y for x, y in zip(u, v, strict=True))).sum(0)
        # The small term settles the angle, and its gradient, if the errors are the same all round.
        angle = jnp.arctan2(2 * uv, excess + 1e-7 * track.variance[0].sum(0) * valid.sum(0)) / 2
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        of_u, of_v = jnp.concatenate([cos, -sin]), jnp.concatenate([sin, cos])

        def turned(arrays: Any) -> Any:
            return jax.tree.map(lambda x: of_u * x[:, :1] + of_v * x[:, 1:], arrays)

        frames, ends = (Frames(f.tangent, *turned(f[1:])) for f in (track.frames, track.end_frames))
        track = track._replace(rise=turned(track.rise), frames=frames, end_frames=ends)
        axes = turned(axes)
    return track._replace(variance=dot(variance, tuple(x * x for x in axes)))


def _vector(x: Array, axis: int = 0) -> Vector:
    return tuple(jax.lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(3))


def _norm(vector: Vector) -> Array:
    return jnp.sqrt(dot(vector, vector) + 1e-30)
