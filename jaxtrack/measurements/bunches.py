"""The one pass over the hits of a bulk: runs of a few become bunches, each with its own scatter.

Nothing here depends on the detector's hit errors but the chi-square. A track is held against its
own usual scatter, so its bunches stay as they are while those errors are varied. Traceable.

Arrays are (bunches, tracks), and a vector is a tuple of three of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.measurements.hits import FlatHits
from jaxtrack.measurements.vectors import Vector, added, cross, difference, dot, scaled, unit
from jaxtrack.numerics import computed_once, log

NEW_MODULE = 1e30  # in place of the square of a gap: the hits beyond may have stepped aside
MARKS = 32  # bits, which tell a bunch's strays apart
_PROBES, _CHORD = 64, 4  # hits at which a track is surveyed, and the reach of its direction there
# A stray lies 5.5 errors off the lines through its neighbours, as one good hit in 30,000 does.
_STRAY = 30.0
# Three second differences in a row that are under this many usual variances of a hit are no
# measurements, but a straight bridge over dead channels. Chance gives that once in 10^6.
_BRIDGE = 0.1
_SHUFFLED = 3.5, 0.1  # standard deviations of a step, and the share of steps
FINEST = 1e-4  # in the track's own pitch: hits that scatter less lie on an exact line
GAP = 5.0  # in the track's own pitch


class Survey(NamedTuple):
    """What is usual on each track.

    Attributes:
        pitch: the path from hit to hit, apart from gaps.
        variance: of a hit across the track, in each view.
        stated: the usual stated variance if hits have their own, and otherwise 1.
        behind: (probes, tracks) how far some hits lie behind those before them.
    """

    pitch: Array
    variance: Array
    stated: Any
    behind: Array


class Tally(NamedTuple):
    """Of all hits of a bunch.

    Attributes:
        good, first, last: how many are no strays, and the first and the last of those.
        marks: a bit for each stray, or for each 2, 4, 8 ... hits of a bunch of over `MARKS`.
        tested: how many have two neighbours on each side.
        near, far: over those, the sums of `_weighed` second differences at the lags 1 and 2.
    """

    good: Array
    first: Array
    last: Array
    marks: Array
    tested: Array
    near: Array
    far: Array


class Bunches(NamedTuple):
    """A bunch that holds a gap keeps the hits on its longer side.

    Attributes:
        origin, mean: a hit at its start, and the weighted mean from there.
        way: the track's direction.
        hits, weight: of the mean. A hit with the track's usual error weighs 1.
        scatter: the weighted sum of their squared distances from a line through the mean.
        variance: of the mean along each axis, if the hits have their own errors.
        before, after: the square of any gap in its first half, and in its second.
        correction: the weighted sum of the hits' own, if they have any.
    """

    origin: Vector
    mean: Vector
    way: Vector
    hits: Array
    weight: Array
    scatter: Array
    variance: Vector | None
    before: Array
    after: Array
    tally: Tally
    correction: Vector | None


def survey(hits: FlatHits, views: int, dtype: Any) -> Survey:
    """From a few hits along each track, by means that strays and gaps hardly move."""
    probes = 1 + jnp.arange(_PROBES, dtype=hits.n.dtype)[:, None] * (hits.n - 2) // _PROBES
    here = hits.at(probes)
    back, before, after, ahead = (
        difference(hits.at(probes + k).position, here.position, dtype)
        for k in (-_CHORD, -1, 1, _CHORD)
    )
    chord = difference(ahead, back)
    steps = jnp.minimum(probes + _CHORD, hits.n - 1) - jnp.maximum(probes - _CHORD, 0)
    pitch = typical(jnp.sqrt(dot(chord, chord)) / jnp.maximum(steps, 1).astype(dtype), 1.5)
    bend = cross(added(before, after), unit(chord))
    stated = 1.0 if here.sigma is None else typical(_size(here.sigma, dtype), 3)
    own = 1.0 if here.sigma is None else _size(here.sigma, dtype) / stated
    # Clipping an exponential at three times its mean takes 5% from that mean.
    squares = dot(bend, bend) / (6 * views * own)
    variance = 1.05 * typical(squares, 3, _measured(squares))
    first, last = (hits.at(probes + k * _CHORD**2).position for k in (-1, 1))
    behind = -dot(after, unit(difference(last, first, dtype)))
    return Survey(pitch, variance + (FINEST * pitch) ** 2, stated, behind)


def _measured(squares: Array) -> Array:
    """Without the probes on bridges, if there are more of them than chance gives."""
    upper = typical(squares, 3, log(squares + 1e-30) >= log(squares + 1e-30).mean(0))
    filled = squares < _BRIDGE / 25 * upper
    return ~filled | (filled.sum(0) < _PROBES // 10)


def is_shuffled(usual: Survey, sigma: Array | None) -> Array:
    """Whether many hits step back further than their errors explain. `sigma` is the detector's."""
    stated = 3 * usual.stated if sigma is None else jnp.max(sigma) ** 2
    far = usual.behind > _SHUFFLED[0] * jnp.sqrt(2 * jnp.maximum(stated, usual.variance))
    return far.sum(0) > _SHUFFLED[1] * _PROBES


def typical(values: Array, most: float, real: Any = None) -> Array:
    """Along the first axis, the mean of values that are clipped at `most` times that mean."""
    count = len(values) if real is None else jnp.maximum(real.sum(0), 1).astype(values.dtype)

    def mean(x: Array) -> Array:
        return (x if real is None else jnp.where(real, x, 0)).sum(0) / count

    level = 2 * jnp.exp(mean(log(values + 1e-6 * mean(values) + 1e-30)))
    for _ in range(2):
        level = mean(jnp.minimum(values, most * level))
    return level


def bunches(
    hits: FlatHits, edges: Array, most: Any, usual: Survey, sigma: Array, noise: Array
) -> Bunches:
    """Of the hits from each of `edges` to the next, which are at `most` so many.

    Hits that are far straighter than the variance `noise` allows have been filled in.
    """
    first, size = edges[:-1], edges[1:] - edges[:-1]
    halvings = computed_once(lambda: 32 - jax.lax.clz((jnp.maximum(size, 1) - 1) // MARKS))
    # An end hit that strays would turn every chord there.
    origin, dtype = hits.at(jnp.clip(first, 1, hits.n - 2)).position, sigma.dtype
    way = computed_once(lambda: _way(origin, dtype))
    stray_above, is_corrected = _STRAY * usual.variance, hits.values.correction is not None
    # Scattering may turn a sparse track by half a radian at a hit, and its hits may be uneven.
    turn, slack = (usual.pitch / 2) ** 2, GAP * usual.pitch + 6 * jnp.sqrt(2 * usual.variance)

    def hit(j: Any) -> Any:
        position, own, module, *_ = hits.at(first + j)
        own = None if own is None else tuple(x.astype(dtype) ** 2 / usual.stated for x in own)
        return difference(position, origin, dtype), own, module

    def bend(before: Any, here: Any, after: Any) -> Any:
        """The second difference across the track, and the square of all that is unusual in it."""
        second = tuple(x - 2 * y + z for x, y, z in zip(before[0], here[0], after[0], strict=True))
        across, along = cross(second, way), jnp.maximum(abs(dot(second, way)) - slack, 0)
        return across, dot(across, across) + along**2

    def visit(j: Any, carry: Any) -> Any:
        (behind, before, here, after), (left, middle), tally = carry
        ahead = computed_once(lambda: hit(j + 2))
        right = computed_once(lambda: bend(here, after, ahead))
        index, inside = first + j, j < size
        own = 1.0 if here[1] is None else sum(here[1]) / 3
        off = _stray(left[1], middle[1], right[1], index, hits.n)
        filled = jnp.maximum(jnp.maximum(left[1], right[1]), middle[1]) < _BRIDGE * noise * own
        good = computed_once(lambda: inside & ~filled & (off < stray_above * own + turn))
        aside = _step_aside(carry[0], way, added(left[0], middle[0]), stray_above * own + turn)
        gap = computed_once(lambda: _gap(behind, before, here, good, slack, aside))
        weight, across = good.astype(dtype) / own, cross(here[0], way)
        errors = None if here[1] is None else scaled(weight**2, here[1])
        terms = good.astype(dtype), weight, scaled(weight, here[0]), weight * dot(across, across)
        correction = hits.at(index).correction if is_corrected else None
        correction = correction and scaled(weight, correction)

        tested = inside & ~filled & (index > 1) & (index < hits.n - 2)
        far = tuple(x + 2 * y + z for x, y, z in zip(left[0], middle[0], right[0], strict=True))
        near = _weighed(middle[0], tuple(sigma**2), before, here, after)
        mark = jnp.left_shift(1, j >> halvings).astype(jnp.int32)
        tally = Tally(
            tally.good + good,
            jnp.where(good & (tally.good == 0), index, tally.first),
            jnp.where(good, index, tally.last),
            tally.marks | jnp.where(inside & ~good, mark, 0),
            tally.tested + tested,
            tally.near + jnp.where(tested, near, 0),
            tally.far + jnp.where(tested, _weighed(far, tuple(sigma**2), behind, here, ahead), 0),
        )
        carry = (before, here, after, ahead), (middle, right), tally
        return carry, (*terms, errors, correction), gap

    window = computed_once(lambda: tuple(hit(j) for j in range(-2, 2)))
    none, zero = jnp.zeros(size.shape, jnp.int32), jnp.zeros(size.shape, dtype)
    tally = Tally(none, first, first, none, none, zero, zero)
    start = window, (bend(*window[:3]), bend(*window[1:])), tally
    nothing = zero, zero, (zero,) * 3, zero, None if hits.values.sigma is None else (zero,) * 3
    unmoved = (zero,) * 4 if is_corrected else None
    (*_, tally), sums, before, after = longer_side(visit, start, (*nothing, unmoved), size, most)
    count, weight, total, squares, errors, correction = sums
    inverse = 1 / (weight + 1e-12)
    mean = scaled(inverse, total)
    off = cross(mean, way)
    scatter = jnp.maximum(squares - weight * dot(off, off), 0)
    variance = None if errors is None else scaled(inverse**2 * usual.stated, errors)
    return Bunches(
        origin, mean, way, count, weight, scatter, variance, before, after, tally, correction
    )


def longer_side(
    visit: Callable[[Any, Any], Any], carry: Any, nothing: Any, size: Array, most: Any
) -> Any:
    """Sum the terms of each group's `size` members, but only those on the longer side of a gap.

    `visit(j, carry)` gives the carry, the terms of member j and the square of any gap before it.
    The result is the carry, the sums, and the largest gap in each group's first and second half.
    """

    def add(j: Any, state: Any) -> Any:
        carry, sums, before, after = state
        carry, terms, gap = visit(j, carry)
        gap, early = jnp.where(j < size, gap, 0), 2 * j <= size
        before = jnp.where(early, jnp.maximum(before, gap), before)
        after = jnp.where(early, after, jnp.maximum(after, gap))
        anew, counts = early & (gap > 0), (j < size) & (after == 0)
        sums = jax.tree.map(
            lambda x, y: jnp.where(anew, 0, x) + jnp.where(counts, y, 0), sums, terms
        )
        return carry, sums, before, after

    zero = jax.tree.leaves(nothing)[0]
    first, start = jnp.int32(0) if isinstance(most, Array) else 0, (carry, nothing, zero, zero)
    return jax.lax.fori_loop(first, most, lambda j, x: add(jnp.int32(j), x), start)


def _way(origin: Vector, dtype: Any) -> Vector:
    """The mean of three chords' directions, of which one stray spoils at most one."""
    padded = computed_once(lambda: tuple(jnp.pad(x, ((4, 4), (0, 0)), mode="edge") for x in origin))

    def chord(back: int, ahead: int) -> Vector:
        end, start = ([x[4 + k : len(x) - 4 + k] for x in padded] for k in (ahead, back))
        return unit(difference(end, start, dtype))

    chords = computed_once(lambda: (chord(-1, 2), chord(-2, 3), chord(-3, 4)))
    return unit(tuple(x + y + z for x, y, z in zip(*chords, strict=True)))


def _stray(left: Array, middle: Array, right: Array, index: Array, n: Array) -> Array:
    """A hit's least squared distance from the lines through two of its nearest neighbours.

    A kink, a step or a gap leaves one of them small. At an end there is only one, and chance
    moves it further.
    """
    left, right = jnp.where(index > 1, left, jnp.inf), jnp.where(index < n - 2, right, jnp.inf)
    side, end = jnp.minimum(left, right), (index == 0) | (index == n - 1)
    return jnp.where(n < 5, 0, jnp.where(end, side / 2, jnp.minimum(side, middle / 4)))


def _step_aside(window: Any, way: Vector, turning: Vector, least: Array) -> Array:
    """Its square, if the last two of four hits lie beside the first two, and run the same way."""
    a, b, c, d = (hit[0] for hit in window)
    square = sum(x * x / 4 for x in cross(difference(added(c, d), added(a, b)), way))
    return jnp.where(square > jnp.maximum(2 * least, 4 * dot(turning, turning)), square, 0)


def _gap(behind: Any, before: Any, here: Any, good: Array, longest: Array, aside: Array) -> Array:
    """The square of the step to this hit if that is a gap, and not the way back from a stray."""
    last, earlier = (difference(here[0], x[0]) for x in (before, behind))
    square = jnp.minimum(dot(last, last), dot(earlier, earlier))
    gap = jnp.where(good, jnp.where(square > longest**2, square, aside), 0)
    return gap if here[2] is None else jnp.where(here[2] != before[2], NEW_MODULE, gap)


def _weighed(across: Vector, stated: Vector, before: Any, here: Any, after: Any) -> Array:
    """c Σ c / 6, for the cross product c of a second difference with the track's direction.

    Over the determinant of Σ across the track, that is its chi-square. With the hits' own errors,
    Σ has their proportions and a mean of 1.
    """
    if here[1] is None:
        return dot(stated, tuple(x * x for x in across)) / 6
    variance = tuple(x + 4 * y + z for x, y, z in zip(before[1], here[1], after[1], strict=True))
    return dot(variance, tuple(x * x for x in across)) / (sum(variance) / 3) ** 2


def _size(sigma: Any, dtype: Any) -> Array:
    return dot(sigma, sigma).astype(dtype) / 3
