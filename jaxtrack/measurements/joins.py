"""Where another particle is joined to an end of a track in a bulk. Traceable.

A decay electron may follow a muon that stops, and a proton may leave the vertex at which it starts.
Either leaves a kink. But so does a hard scatter, and so the scattering on both sides decides: one
particle slows down smoothly through its kinks, and two need not. Like the cells, this needs no fit.

The hits near an end become points that run outward, toward its tip. A profile is the variance of
the kick at each of them. Arrays are (points, tracks), or (points, profiles, tracks).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.measurements.bunches import Survey, typical
from jaxtrack.measurements.hits import FlatHits
from jaxtrack.measurements.vectors import Vector, difference, dot, scaled, unit
from jaxtrack.numerics import computed_once, log, pad, pick

_POINTS, _MOST_HITS = 48, 4  # at each end, and in each point
_INWARD: Any = np.arange(_POINTS, dtype=np.int32)[::-1, None]  # from the tip
_REACH = 2  # points on each side of a vertex that its kink may spoil
_LEAST_KINK = 25.0  # in mean squares of those that hit errors give: most ends have none to judge
_ALTERNATION = 25.0  # third differences have 20 times a point's variance, and scattering adds some
# What may be left of a single particle's range, in points: beyond this tip, or beyond the other.
_BEYOND, _BEYOND_OTHER, _NEARLY_STOPS = (0, 4, 16, 64, 300, 2000), (0, 16), 100
_SAME = len(_BEYOND) + len(_BEYOND_OTHER)
# Another particle stops at the tip, and scatters this many times as much as the track's own would:
# a proton beside a muon, one of the same kind, and two electrons.
_OTHERS = (1 / 6, 1, 6, 24)
_RUTHERFORD = 0.15  # chi_c^2, over the variance of the core that goes with it
_FORWARD = 0.05  # rad^2: half of all vertices are isotropic, and half peak forward with this width
# The chances that another particle, a decay or a stretch of bad hits begins at a point. They were
# chosen so that about one clean end in a hundred is trimmed.
_JOINED, _KINKED, _BAD = 2e-3, 1e-4, 5e-4

# From the range that is left in cm, to the variance that 1 cm adds to the angle.
Strength = Callable[[Array], Array]


class End(NamedTuple):
    """The points near one end.

    Attributes:
        turns, kinks: the change of direction at each, and its square over a longer base.
        real, possible: where there is a turn, and where a vertex could be.
        noise: the variance of a point's error, over the square of the `step` between two.
        whole: how many steps the whole track has.
    """

    turns: Vector
    kinks: Array
    real: Array
    possible: Array
    noise: Array
    step: Array
    whole: Array


class Segment(NamedTuple):
    """The innovations algorithm, for turns that correlate over two points.

    Attributes:
        last, earlier, precisions: the two latest innovations, and theirs.
        lead: the share of the earlier one that the last has repeated.
    """

    last: Vector
    earlier: Vector
    precisions: tuple[Array, Array]
    lead: Array
    log_likelihood: Array

    def after(self, turn: Vector, real: Array, noise: Array, kick: Array) -> "Segment":
        """With Student's density of four degrees of freedom, for tails and for delta rays."""
        far = noise * self.precisions[1]
        covariance = 13 / 60 * kick - 4 * noise - self.lead * noise
        near = covariance * self.precisions[0]
        variance = jnp.maximum(11 / 20 * kick + 6 * noise - near * covariance - far * noise, noise)
        each = zip(turn, self.last, self.earlier, strict=True)
        new, precision = tuple(x - near * y - far * z for x, y, z in each), real / variance
        value = self.log_likelihood - real * log(
            variance * (1 + dot(new, new) * precision / 4) ** 3
        )
        return Segment(new, self.last, (precision, self.precisions[0]), near, value)


def joined_hits(
    hits: FlatHits, usual: Survey, strength: Strength, leaves: Array, views: int
) -> Array:
    """(2, tracks) how many hits at the first end and at the last belong to another particle.

    `leaves` has the same shape, and marks the tips at which the particle is known not to stop.
    """
    pitch = usual.pitch
    natural = (usual.variance / (strength(32 * pitch[None])[0] * pitch**3)) ** 0.25
    size = jnp.clip(jnp.round(1.5 * jnp.nan_to_num(natural)), 1, _MOST_HITS).astype(hits.n.dtype)

    def at_one_end(which: tuple[Array, Array]) -> Array:
        is_first, leaves = which
        end = computed_once(lambda: _end(hits, is_first, size, usual, views))

        def searched() -> Array:
            vertex, joined = _vertex(end, lambda left: strength(left) * views / 2, leaves)
            beyond = 1 + (_POINTS - 1 - vertex) * size + size // 2
            return jnp.where(joined, beyond, 0).astype(size.dtype)

        return jax.lax.cond(end.possible.any(), searched, lambda: 0 * size)  # type: ignore[no-any-return]

    return jax.lax.map(at_one_end, (jnp.array([True, False]), leaves))  # type: ignore[no-any-return]


def _end(hits: FlatHits, is_first: Array, size: Array, usual: Survey, views: int) -> End:
    """Each point is the mean of `size` hits. The very last is in none, as it may be a stray."""
    dtype, whole = usual.pitch.dtype, hits.n // size

    def at(from_tip: Array) -> Any:
        return hits.at(jnp.where(is_first, from_tip, hits.n - 1 - from_tip)).position

    def summed() -> Vector:
        origin = at(0 * size[None] + 1)
        each = (difference(at(1 + _INWARD * size + j), origin, dtype) for j in range(_MOST_HITS))
        return tuple(map(sum, zip(*(scaled(j < size, x) for j, x in enumerate(each)), strict=True)))  # type: ignore[arg-type]

    points = computed_once(summed)
    turns, kinks = computed_once(lambda: (_turn(points, 1, 0), _turn(points, 3, 1)))
    real, step = (_INWARD > 0) & (jnp.minimum(whole, _POINTS) - 2 > _INWARD), size * usual.pitch
    # Errors that hits share do not average away, and show in how the turns alternate.
    wobble = tuple(jnp.diff(x, axis=0) for x in turns)
    shown = typical(dot(wobble, wobble), 3, real[1:] & real[:-1]) / (2 * _ALTERNATION)
    noise = jnp.maximum(usual.variance / (size * step**2) * views / 2, shown)
    possible = (_INWARD > _REACH) & (jnp.minimum(whole // 2, _POINTS - 3 * _REACH) > _INWARD)
    # A sideways step turns the track and then turns it back. A kink lasts.
    lasting = computed_once(lambda: _turn(points, 8, 4))
    square = jnp.minimum(dot(kinks, kinks), 4 * dot(lasting, lasting))
    possible &= (possible & (square > _LEAST_KINK * 2 * noise)).any(0)
    return End(turns, dot(kinks, kinks), real.astype(dtype), possible, noise, step, whole)


def _turn(points: Vector, far: int, near: int) -> Vector:
    """At each point, the turn between the chords from `near` to `far` on each side."""
    padded = [jnp.pad(x, ((far, far), (0, 0)), mode="edge") for x in points]
    chords = computed_once(
        lambda: unit(tuple(x[far - near :] - x[: len(x) - far + near] for x in padded))
    )
    return tuple(x[far + near :] - x[:_POINTS] for x in chords)


def _vertex(end: End, strength: Strength, leaves: Array) -> tuple[Array, Array]:
    """The likeliest point for a vertex, and whether two particles are likelier there than one."""

    def profile(left: Any) -> Array:
        ranges = (jnp.maximum(left, 0) + 0.5).astype(end.step.dtype) * end.step
        return jnp.minimum(strength(ranges) * end.step, 1)

    lefts = [_INWARD + x + 0 * end.whole for x in _BEYOND]
    lefts += [end.whole - _INWARD + x for x in _BEYOND_OTHER]
    same = computed_once(lambda: profile(jnp.stack(lefts, 1)))
    inner, stops, outer = _on_each_side(end, same)
    goes_on = np.array([x >= _NEARLY_STOPS for x in _BEYOND] + [False] * len(_BEYOND_OTHER))
    inner = jnp.where(leaves & ~goes_on[:, None], -1e9, inner)
    stops, before = jnp.where(leaves, -1e9, stops), _log_mean(inner)
    hadron, electron = (_log_mean(x) for x in jnp.split(outer[:, _SAME:], 2, axis=1))

    # These are densities in the square of the kink.
    square, core = end.kinks[:, None], 2 * (end.noise + 3 * same)
    scattered = jnp.exp(-square / core) / core + _RUTHERFORD * 3 * same / (square + core) ** 2
    any_kink = 1 / 8 + 1 / (2 * math.log(1 + 4 / _FORWARD) * (end.kinks + _FORWARD))
    one = _log_mean(inner + outer[:, :_SAME] + log(scattered + _KINKED * any_kink[:, None]))

    # An electron follows a particle that stops. Bad hits can pass for either, but leave the
    # direction as it was. The cells take their weight away, so only a leaving track is trimmed.
    another = jnp.logaddexp(hadron, electron)
    two = jnp.logaddexp(before + jnp.where(leaves, another, hadron), stops + another)
    two += log(_JOINED / 2 * any_kink)
    bad = jnp.logaddexp(before, stops) + jnp.logaddexp(electron, outer[:, len(_BEYOND) - 1])
    bad += log(_BAD * _FORWARD / (end.kinks + _FORWARD) ** 2)
    one = jnp.where(leaves, one, jnp.logaddexp(one, bad))
    vertex = jnp.where(end.possible, two, -jnp.inf).argmax(0)
    return vertex, pick(end.possible & (two > one), vertex)


def _on_each_side(end: End, same: Array) -> tuple[Array, Array, Array]:
    """ln L of the turns, for a vertex at each point.

    Those inside it under the profiles `same`, the same turns if the particle stops there, and those
    outside it under `same` and then under `_OTHERS`.
    """
    others = np.array(_OTHERS, same.dtype)[:, None] * same[:, :1]
    outward = jnp.concatenate([same, others], 1)
    stopping = pad(same[:, 0], 0, _POINTS - 1)[::-1]  # each profile that stops is a part of this

    def after(segment: Segment, index: Array, kicks: Array) -> Segment:
        return segment.after(tuple(x[index] for x in end.turns), end.real[index], end.noise, kicks)

    def visit(carry: tuple[Segment, Segment], index: Array) -> Any:
        back = _POINTS - 1 - index
        kicks = jnp.concatenate(
            [same[index], jax.lax.dynamic_slice_in_dim(stopping, back, _POINTS)]
        )
        inner = after(carry[0], index, computed_once(lambda: kicks))
        outer, so_far = after(carry[1], back, outward[back]), inner.log_likelihood
        stops = so_far[_SAME + jnp.minimum(index + _REACH, _POINTS - 1)]
        return (inner, outer), (so_far[:_SAME], stops, outer.log_likelihood)

    def start(profiles: int) -> Segment:
        zero = jnp.zeros((profiles, len(end.step)), same.dtype)
        return Segment((zero,) * 3, (zero,) * 3, (zero, zero), zero, zero)

    segments = start(_SAME + _POINTS), start(_SAME + len(_OTHERS))
    inner, stops, outer = jax.lax.scan(visit, segments, jnp.arange(_POINTS))[1]
    inner, stops = (pad(x[:-_REACH], _REACH, 0) for x in (inner, stops))
    return inner, stops, pad(outer[::-1][_REACH:], 0, _REACH)


def _log_mean(values: Array) -> Array:
    """Over the profiles, which are equally likely."""
    return computed_once(lambda: jax.nn.logsumexp(values, axis=1) - math.log(values.shape[1]))
