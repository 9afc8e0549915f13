"""A curve that is slow to compute, from two passes of eight trials and polynomials between them.

The first pass spans every momentum, from a particle that stops to a straight line. The second
divides the two intervals around the best of those into five each. The trials' places are discrete
choices, so the maximum and the interval are smooth functions of their values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtrack.inference.posterior import THINNEST, Posterior
from jaxtrack.inference.search import DROP, ROUNDING, Curve, Found
from jaxtrack.measurements.rows import taken
from jaxtrack.numerics import choose, computed_once, pick, rounded_to

TRIALS = 8  # in each pass
OUTER_DROP = 2.5  # a broad curve may level off, and is followed until it has fallen this far
_PARTS, _STENCIL = 5, 5  # of a coarse interval; trials to a polynomial
_LAST = TRIALS - 1
_FINE = np.array([k / _PARTS for k in range(1 - _PARTS, _PARTS) if k])[:, None]
_SHARES, _NEWTON_STEPS = 4, 4  # points at which each piece is scanned, and steps from there
_LEVELS_OFF = 4.0  # the u below which a curve goes as 1 / p^2


class Scale(NamedTuple):
    """The place v of a trial runs from 0 to 7. It follows ln p, except where curves level off.

    Attributes:
        limits: of ln p at the last hit.
        slow, fast: the squares of the momenta below and above which it levels off too.
    """

    limits: Float[Array, "2 tracks"]
    slow: Array
    fast: Array

    @classmethod
    def of(cls, posterior: Posterior) -> "Scale":
        path, slowing = jax.lax.stop_gradient(posterior)
        low, high = posterior.limits()
        ends = zip(slowing.tables, slowing.total / path.valid.sum(0), strict=False)
        stopping = [table.momentum(step) for table, step in ends]
        slow = rounded_to(jnp.log(jnp.stack(stopping).max(0)) if stopping else low, 1 / 4)
        fast = jnp.maximum(high - 2 * np.log(_LEVELS_OFF / THINNEST).item(), slow + 1)
        return cls(jnp.stack([low, high]), jnp.exp(2 * slow), jnp.exp(2 * fast))

    def log_p(self, place: Array) -> Array:
        first, last = self._warped(self.limits)
        warped = first + (last - first) * place / _LAST
        square = (self.fast - self.slow) / jnp.expm1(warped) - self.slow
        inside = jnp.log(jnp.maximum(square, jnp.exp(2 * self.limits[0]))) / 2
        return jnp.where(place > _LAST - 1e-4, self.limits[1], inside)

    def place(self, log_p: Array) -> Array:
        first, last = self._warped(self.limits)
        return jnp.clip(_LAST * (self._warped(log_p) - first) / (last - first), 0, _LAST)

    def _warped(self, log_p: Array) -> Array:
        return jnp.log1p((self.fast - self.slow) / (jnp.exp(2 * log_p) + self.slow))


class Sampled(NamedTuple):
    """A curve against the place of a trial, as pieces that meet in value, slope and curvature.

    Attributes:
        middle: the coarse trial that the fine ones lie around.
        pieces: the start of each, its width, its coefficients in shares of that, and its bounds.
    """

    middle: Array
    pieces: Float[Array, "pieces 10 tracks"]

    @classmethod
    def through(cls, middle: Array, values: Array) -> "Sampled":
        """`values` holds those at the coarse trials, and then those at the fine ones."""
        number = jnp.arange(2 * TRIALS)[:, None]
        fine = number - (middle - 1)  # counted from the start of the finely divided part
        inside = (fine > 0) & (fine < 2 * _PARTS)
        coarse = jnp.where(fine <= 0, number, number - TRIALS)
        own = jnp.where(fine == _PARTS, middle, TRIALS + fine - 1 - (fine > _PARTS))
        places = jnp.where(inside, middle - 1 + fine / _PARTS, coarse).astype(values.dtype)
        source = jnp.where(inside, own, coarse)
        places, values = computed_once(lambda: (places, taken(values, source)))
        slope, bend = computed_once(lambda: _derivatives(places, values))
        width = jnp.diff(places, axis=0)
        c1, c2 = slope[:-1] * width, bend[:-1] * width**2
        a = jnp.diff(values, axis=0) - c1 - c2
        b, c = slope[1:] * width - c1 - 2 * c2, bend[1:] * width**2 - c2
        higher = 10 * a - 4 * b + c, 7 * b - 15 * a - 2 * c, 6 * a - 3 * b + c
        # Between coarse trials a cliff would make the polynomials ring, so they may not overshoot.
        free = jnp.where(width < 0.5, jnp.inf, 0)
        lowest = jnp.minimum(values[1:], values[:-1]) - free
        highest = jnp.maximum(values[1:], values[:-1]) + free
        pieces = places[:-1], width, values[:-1], c1, c2, *higher, lowest, highest
        return cls(middle, jnp.stack(pieces, 1))

    def __call__(self, place: Array) -> Array:
        within = jnp.clip(place - (self.middle - 1), 0, 2)
        piece = jnp.clip((place + (_PARTS - 1) * within).astype(jnp.int32), 0, 2 * TRIALS - 2)
        own = computed_once(lambda: taken(self.pieces, piece)).swapaxes(0, 1)
        return _polynomial(own, (place - own[0]) / own[1])

    def maximum(self, log_prior: Curve) -> Found:
        """Of the curve plus the prior, as places. NaN if any trial gave none."""
        still = jax.lax.stop_gradient(self)
        shares = jnp.arange(_SHARES, dtype=self.pieces.dtype)[:, None] / _SHARES
        columns = still.pieces[:, :, None].swapaxes(0, 1)
        end = _LAST + 0 * still.pieces[:1, 0]
        scan = jnp.concatenate([(columns[0] + shares * columns[1]).reshape(-1, end.shape[1]), end])
        values = _polynomial(columns, shares).reshape(-1, end.shape[1])
        scan, values = computed_once(
            lambda: (scan, jnp.concatenate([values, still(end)]) + log_prior(scan))
        )

        def curve(of: "Sampled") -> Curve:
            return lambda place: of(place) + log_prior(place)

        def slope(of: "Sampled") -> Curve:
            return lambda place: jax.jvp(curve(of), (place,), (jnp.ones_like(place),))[1]

        best = values.argmax(0)
        low, start, high = taken(scan, best + jnp.arange(-1, 2)[:, None])[:, None]
        peak = _root(slope, self, start, low, high)
        # A prior with a wall has no level top, and a curve that levels off has no peak.
        top = pick(values, best)
        peak = jnp.where(curve(still)(peak) < top - ROUNDING, start, peak)
        peak = jnp.where(values[-1] > top - ROUNDING, _LAST, peak)
        height = curve(self)(peak)[0]

        # The ends lie beyond every point that is high enough, so they span a second peak too.
        drops = jnp.array([DROP, DROP, OUTER_DROP, OUTER_DROP], height.dtype)[:, None]
        floors, centre = jax.lax.stop_gradient((height - drops, peak[0]))
        above, upper = values >= floors[:, None], jnp.arange(4)[:, None] % 2 == 1
        first = jnp.minimum(jnp.where(above, scan, jnp.inf).min(1), centre)
        last = jnp.maximum(jnp.where(above, scan, -jnp.inf).max(1), centre)
        beyond = (scan <= last[:, None]).sum(1), (scan < first[:, None]).sum(1) - 1
        inner, outer = jnp.where(upper, last, first), taken(scan, jnp.where(upper, *beyond))

        def fall(of: "Sampled") -> Curve:
            return lambda place: curve(of)(place) - (height - drops if of is self else floors)

        ends = _root(fall, self, (inner + outer) / 2, inner, outer)
        found = Found(peak[0], ends[0], ends[1], height, values[0], ends[2:])
        sound = jnp.isfinite(values.sum(0)) & (floors[0] > -1e11)
        return jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), found)


def sampled(
    terms: Callable[[Array], Any], total: Callable[[Any], Array], log_prior: Curve, like: Array
) -> tuple[Array, Any]:
    """The `middle` of a `Sampled`, and a curve's terms at all trials, as `through` takes them."""
    coarse = jnp.arange(TRIALS, dtype=like.dtype)[:, None] + jnp.zeros_like(like)

    def one_pass(places: Array, _: None) -> tuple[Array, Any]:
        found = terms(places)
        middle = _best(jax.lax.stop_gradient(total(found)), log_prior)
        return (middle + _FINE).astype(like.dtype), (middle, found)

    middle, found = jax.lax.scan(one_pass, coarse, length=2)[1]
    return middle[0], jax.tree.map(lambda x: x.reshape(-1, len(like)), found)


def _best(values: Array, log_prior: Curve) -> Array:
    """The inner coarse trial that is nearest to the peak. A narrow prior may lie between two."""
    shares = jnp.arange(2 * _PARTS, dtype=values.dtype)[:, None] / (2 * _PARTS)
    starts = jnp.arange(_LAST, dtype=values.dtype)[:, None, None]
    places = (starts + shares + 0 * values[0]).reshape(-1, values.shape[1])
    between = (values[:-1, None] + shares * jnp.diff(values, axis=0)[:, None]).reshape(places.shape)
    best = (between + log_prior(places)).argmax(0)
    return jnp.clip((best + _PARTS) // (2 * _PARTS), 1, _LAST - 1).astype(jnp.int32)


def _derivatives(places: Array, values: Array) -> tuple[Array, Array]:
    """The slope and half the curvature at each trial, from Newton's form through its nearest."""
    start = np.clip(np.arange(len(places)) - _STENCIL // 2, 0, len(places) - _STENCIL)
    nodes, terms = ([x[start + k] for k in range(_STENCIL)] for x in (places, values))
    for order in range(1, _STENCIL):
        for k in reversed(range(order, _STENCIL)):
            terms[k] = (terms[k] - terms[k - 1]) / (nodes[k] - nodes[k - order])
    value, slope, bend = terms[-1], jnp.zeros_like(places), jnp.zeros_like(places)
    for node, term in zip(nodes[-2::-1], terms[-2::-1], strict=True):
        away = places - node
        value, slope, bend = term + away * value, value + away * slope, slope + away * bend
    return slope, bend


def _polynomial(piece: Array, share: Array) -> Array:
    _, _, *coefficients, lowest, highest = piece
    value: Any = 0
    for coefficient in reversed(coefficients):
        value = coefficient + share * value
    return jnp.where(value < lowest, lowest, jnp.where(value > highest, highest, value))


def _root(
    function: Callable[[Sampled], Curve],
    of: Sampled,
    start: Array,
    positive: Array,
    negative: Array,
) -> Array:
    """By Newton's steps within a bracket. The last gives it the derivatives of the implicit
    function theorem, unless it lies at an edge or a wall."""

    def newton(of: Sampled, root: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(function(of), (root,), (jnp.ones_like(root),))
        steep = abs(slope) > 1e-6
        return value, jnp.where(steep, value / jnp.where(steep, slope, 1), jnp.inf)

    def step(_: Any, carry: Any) -> Any:
        root, *bracket = carry
        value, move = newton(still, root)
        positive, negative = choose(value > 0, (root, bracket[1]), (bracket[0], root))
        inside = (root - move - positive) * (negative - root + move) >= 0
        return jnp.where(inside, root - move, (positive + negative) / 2), positive, negative

    still, bracket = jax.lax.stop_gradient((of, (start, positive, negative)))
    root = jax.lax.fori_loop(0, _NEWTON_STEPS, step, bracket)[0]
    move = newton(of, root)[1]
    inside = (abs(move) < 0.01) & (abs(root - move - _LAST / 2) < _LAST / 2)
    return root - jnp.where(inside, move, 0)
