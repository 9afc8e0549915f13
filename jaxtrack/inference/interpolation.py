"""The search of a curve that is slow to compute: a few samples, and polynomials between them.

Samples begin on a grid that is finest near a pilot's peak, go outward until the curve has fallen,
and fill in where it is too rough to interpolate. Their places are discrete choices, so the maximum
and the interval are smooth functions of the sampled values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtrack.inference.search import DROP, ROUNDING, Curve, Found
from jaxtrack.measurements.rows import taken
from jaxtrack.numerics import choose, pick, rounded_to

STENCIL = 5  # samples to a polynomial
UNSEEN = -1e30  # the curve counts as this low where it was not worth sampling
_GRID_POINTS, _MOST_SAMPLES = 15, 24
_FOCUS = 2.5  # the grid's points are closest within this many of the pilot's errors
_FALL = 1.0  # of the curve below its best value, where the grid is explored no further
# A broad curve may level off, and is followed until it has fallen by this much: a 97% interval.
OUTER_DROP, _BROAD = 2.5, 0.5
_SMOOTH = 0.03  # the most that a stencil's last point may change the polynomial by
_HALVINGS = 12


class Request(NamedTuple):
    """`side` is -1 or 1 if the sample extends the span of the grid, and 0 if it fills in."""

    wanted: Bool[Array, " tracks"]
    log_p: Float[Array, " tracks"]
    side: Int[Array, " tracks"]


class Samples(NamedTuple):
    """The first `n` rows of `log_p` rise, and `value` is the curve there.

    Attributes:
        start: the point of the grid that is nearest to the pilot's peak.
        first, last: the span of the grid that has been sampled.
        request: the next sample.
    """

    grid: Float[Array, "points tracks"]
    start: Int[Array, " tracks"]
    first: Int[Array, " tracks"]
    last: Int[Array, " tracks"]
    n: Int[Array, " tracks"]
    log_p: Float[Array, "samples tracks"]
    value: Float[Array, "samples tracks"]
    request: Request

    @classmethod
    def around(cls, pilot: Array, curvature: Array, limits: Array) -> "Samples":
        """None yet, on the grid for a peak of this curvature."""
        focus = jnp.clip(_FOCUS / jnp.sqrt(jnp.fmax(-curvature, 0)), 0.05, 1.5)
        focus = jnp.exp(rounded_to(jnp.log(focus), 1 / 8))
        low, high = jnp.arcsinh((limits - pilot) / focus)
        grid = pilot + focus * jnp.sinh(jnp.linspace(low, high, _GRID_POINTS, dtype=low.dtype))
        reach = STENCIL // 2
        start = jnp.abs(grid - pilot).argmin(0).clip(reach, _GRID_POINTS - 1 - reach)
        blank = jnp.zeros((_MOST_SAMPLES, *pilot.shape), grid.dtype)
        request = Request(jnp.isfinite(grid[0]), pick(grid, start), 0 * start - 1)
        return cls(grid, start, start + 1, start, 0 * start, blank, blank, request)

    @property
    def real(self) -> Array:
        return jnp.arange(_MOST_SAMPLES)[:, None] < self.n

    def _next_request(self, log_prior: Curve) -> Request:
        height = jnp.where(self.real, self.value + log_prior(self.log_p), UNSEEN)
        top, reach = height.max(0), STENCIL // 2
        summit = pick(self.log_p, height.argmax(0))

        def still_high(end: Array) -> Array:
            broad = jnp.abs(pick(self.log_p, end) - summit) > _BROAD
            return pick(height, end) > top - jnp.where(broad, OUTER_DROP, _FALL)

        left = (self.first > self.start - reach) | still_high(0 * self.n)
        right = (self.last < self.start + reach) | still_high(self.n - 1)
        left, right = left & (self.first > 0), right & (self.last < _GRID_POINTS - 1)
        # The first five come before all else, as until then nothing is known of the top.
        left &= (self.first > self.start - reach) | (self.last >= self.start + reach)
        side = jnp.where(left, -1, jnp.where(right, 1, 0))

        middle, (nodes, terms) = (self.log_p[1:] + self.log_p[:-1]) / 2, self._stencils()
        ordered = jnp.abs(jnp.stack(nodes)[:, :-1] - middle)
        error = jnp.abs(terms[-1][:-1]) * ordered.prod(0) / ordered.max(0)
        matters = self.real[1:] & (jnp.maximum(height[1:], height[:-1]) > top - 1.5 * DROP)
        error = jnp.where(matters, error, 0)
        outward = pick(self.grid, jnp.where(left, self.first - 1, self.last + 1))
        place = jnp.where(side != 0, outward, pick(middle, error.argmax(0)))
        wanted = jnp.isfinite(height.sum(0)) & ((side != 0) | (error.max(0) > _SMOOTH))
        return Request(wanted, place, side.astype(self.n.dtype))

    def extended(self, curve: Callable[[Array], Array], log_prior: Curve, usable: Array) -> Any:
        """With a few more samples, and whether each track would like still more."""

        def going(samples: Samples) -> Array:
            return samples.request.wanted & usable & (samples.n < _MOST_SAMPLES)

        def sample(carry: Any) -> Any:
            done, samples = carry
            _, place, side = samples.request
            row = jnp.arange(_MOST_SAMPLES)[:, None]
            at = (samples.real & (samples.log_p < place)).sum(0)

            def inserted(rows: Array, new: Array) -> Array:
                return jnp.where(row < at, rows, jnp.where(row == at, new, jnp.roll(rows, 1, 0)))

            more = samples._replace(
                first=samples.first - (side < 0),
                last=samples.last + (side > 0),
                n=samples.n + 1,
                log_p=inserted(samples.log_p, place),
                value=inserted(samples.value, curve(place)),
            )
            more = more._replace(request=more._next_request(log_prior))
            return done + 1, choose(going(samples), more, samples)

        # Some tracks need one sample more than a stencil, and few need more than that. They come
        # back among their like, so that the others do not wait for them.
        so_far = self.n.max()
        most = jnp.where(so_far == STENCIL, 1, STENCIL)
        _, more = jax.lax.while_loop(lambda x: (x[0] < most) & going(x[1]).any(), sample, (0, self))
        return more, going(more)

    def maximum(self, log_prior: Curve) -> Found:
        """Of the interpolated curve plus the prior. NaN if the samples did not suffice."""
        through, still = self.polynomials(), jax.lax.stop_gradient(self)
        fixed = jax.lax.stop_gradient(through)

        def curve(log_p: Array, of: Any = fixed) -> Array:
            return of(log_p) + log_prior(log_p)

        nodes = taken(still.log_p, jnp.minimum(jnp.arange(_MOST_SAMPLES)[:, None], self.n - 1))
        shares = jnp.arange(4, dtype=nodes.dtype)[:, None] / 4
        fine = nodes[:-1, None] + shares * jnp.diff(nodes, axis=0)[:, None]
        fine = jnp.concatenate([fine.reshape(-1, *self.n.shape), nodes[-1:]])
        values = curve(fine)
        best = values.argmax(0)
        around = pick(fine, jnp.maximum(best - 1, 0)), pick(fine, best + 1)
        peak, reach = _climb(curve, pick(fine, best), *around)
        level = (self.last == _GRID_POINTS - 1) & (values[-1] > curve(peak[None])[0] - ROUNDING)
        peak, reach = jnp.where(level, fine[-1], peak), jnp.where(level, 0, reach)
        peak = _polished(_slope_of(lambda x: curve(x, through)), peak[None], reach)
        height = curve(peak, through)[0]

        # The ends lie beyond every point that is high enough, so they span a second peak too.
        drops = jnp.array([DROP, DROP, OUTER_DROP, OUTER_DROP], height.dtype)[:, None]
        floors, centre = jax.lax.stop_gradient((height - drops, peak[0]))
        high, upper = values >= floors[:, None], jnp.arange(4)[:, None] % 2 == 1
        first = jnp.minimum(jnp.where(high, fine, jnp.inf).min(1), centre)
        last = jnp.maximum(jnp.where(high, fine, -jnp.inf).max(1), centre)
        beyond = (fine <= last[:, None]).sum(1), (fine < first[:, None]).sum(1) - 1
        inner, outer = jnp.where(upper, last, first), taken(fine, jnp.where(upper, *beyond))
        ends, reach = _bisect(lambda x: curve(x) >= floors, inner, outer)
        ends = _polished(lambda x: curve(x, through) - height + drops, ends, reach)

        at_rest = jnp.where(self.first == 0, values[0], UNSEEN)
        converged = (self.n >= STENCIL) & ~self.request.wanted & (floors[0] > -1e11)
        converged &= jnp.isfinite(jnp.where(self.real, self.value, 0).sum(0))
        found = Found(peak[0], ends[0], ends[1], height, at_rest, ends[2:])
        return jax.tree.map(lambda x: jnp.where(converged, x, jnp.nan), found)

    def polynomials(self) -> "Quintics":
        """They meet at each sample with the slope and the curvature of its own stencil."""
        nodes, terms = self._stencils()
        value, slope, bend = terms[-1], jnp.zeros_like(self.log_p), jnp.zeros_like(self.log_p)
        for node, term in zip(nodes[-2::-1], terms[-2::-1], strict=True):
            away = self.log_p - node
            value, slope, bend = term + away * value, value + away * slope, slope + away * bend
        real = self.real
        width = jnp.where(real[1:], jnp.diff(self.log_p, axis=0), 1)
        value, slope, bend = (jnp.where(real, x, 0) for x in (self.value, slope, bend))
        c1, c2 = slope[:-1] * width, bend[:-1] * width**2
        a = jnp.diff(value, axis=0) - c1 - c2
        b, c = slope[1:] * width - c1 - 2 * c2, bend[1:] * width**2 - c2
        higher = 10 * a - 4 * b + c, 7 * b - 15 * a - 2 * c, 6 * a - 3 * b + c
        starts = jnp.where(real[1:], self.log_p[:-1], jnp.inf)
        return Quintics(jnp.stack([starts, width, value[:-1], c1, c2, *higher], axis=1))

    def _stencils(self) -> tuple[list[Array], list[Array]]:
        """For each sample, Newton's form of the polynomial through those nearest to it."""
        start = jnp.minimum(jnp.arange(_MOST_SAMPLES)[:, None] - STENCIL // 2, self.n - STENCIL)
        index = start.clip(0) + jnp.arange(STENCIL)[:, None, None]
        rows = taken(jnp.stack([self.log_p, self.value], 1), index.reshape(-1, len(self.n)))
        nodes, terms = (list(rows[:, k].reshape(index.shape)) for k in (0, 1))
        for order in range(1, STENCIL):
            for k in reversed(range(order, STENCIL)):
                terms[k] = (terms[k] - terms[k - 1]) / (nodes[k] - nodes[k - order])
        return nodes, terms


class Quintics(NamedTuple):
    """A row for each piece of a curve: its start, its width, and coefficients in shares of that."""

    table: Float[Array, "pieces 8 tracks"]

    def __call__(self, log_p: Array) -> Array:
        piece = (log_p[:, None] >= self.table[1:, 0]).sum(1, dtype=jnp.int32)
        start, width, *coefficients = taken(self.table, piece).swapaxes(0, 1)
        value, share = 0, (log_p - start) / width
        for coefficient in reversed(coefficients):
            value = coefficient + share * value
        return jnp.asarray(value)


def _climb(curve: Curve, start: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The highest point near `start`, by ever shorter steps, and how far off it may still be."""

    def step(_: Any, carry: Any) -> Any:
        best, reach = carry
        trials = jnp.clip(jnp.stack([best, best - reach / 2, best + reach / 2]), low, high)
        return pick(trials, curve(trials).argmax(0)), reach / 2

    reach = jnp.maximum(high - start, start - low)
    return jax.lax.fori_loop(0, _HALVINGS, step, (start, reach))


def _bisect(inside: Curve, inner: Array, outer: Array) -> tuple[Array, Array]:
    def step(_: Any, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        return choose(inside(middle), (middle, ends[1]), (ends[0], middle))

    inner, outer = jax.lax.fori_loop(0, _HALVINGS, step, (inner, outer))
    return inner, jnp.abs(outer - inner)


def _slope_of(curve: Curve) -> Curve:
    return lambda x: jax.jvp(curve, (x,), (jnp.ones_like(x),))[1]


def _polished(function: Curve, root: Array, reach: Array) -> Array:
    """Newton's steps, which also give a root its derivatives. One at an edge or a wall stays."""

    def step(root: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
        near = jnp.abs(value) < 2 * reach * jnp.abs(slope)
        return root - jnp.where(near, value / jnp.where(near, slope, 1), 0), None

    return jax.lax.scan(step, root, length=2)[0]
