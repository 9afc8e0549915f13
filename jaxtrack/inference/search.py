"""The maximum of a log-posterior over ln p, and its interval, for many tracks at once.

A grid finds the peaks, and safeguarded Newton steps climb each of them. A track stops when it has
converged, so its result does not depend on its neighbours.
A search that meets a NaN, or does not converge, gives NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.measurements.rows import taken
from jaxtrack.numerics import choose

# From log_p, (trials, tracks), to values of that shape.
Curve = Callable[[Array], Array]
Derivatives = Callable[[Array], tuple[Array, Array, Array]]

# A variance's log-likelihood is close to A + B log_p - C exp(k log_p), with k from 1 (hits much
# closer than the scattering length) to 2. Steps that allow for this converge sooner.
SKEW = 1.5
MAX_STEPS = 64
TOLERANCE = 8e-3  # of the last Newton step, which leaves log_p good to about 2e-5
EDGE = 1e-3  # in log_p: a maximum this close to an end of the search lies on it
DROP = 0.5
ROUNDING = 5e-4


class Peak(NamedTuple):
    log_p: Array
    height: Array
    curvature: Array


class Found(NamedTuple):
    """The maximum and where the curve is 1/2 below it. Each is on the grid's edge if unbounded."""

    log_p: Array
    low: Array
    high: Array
    height: Array
    at_lower_limit: Array  # the curve's value for a particle that stops
    outer: Array | None = None  # both ends of a wider interval: see `trials.OUTER_DROP`


def by_autodiff(curve: Curve) -> Derivatives:
    def with_slope(log_p: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: curve(x[None])[0], (log_p,), (jnp.ones_like(log_p),))

    def derivatives(log_p: Array) -> tuple[Array, Array, Array]:
        (value, slope), (_, bend) = jax.jvp(with_slope, (log_p,), (jnp.ones_like(log_p),))
        return value, slope, bend

    return derivatives


def by_differences(curve: Curve, step: float = 0.05) -> Derivatives:
    """Half the cost of `by_autodiff`. The differences are exact for the skewed form."""
    up, down = math.expm1(SKEW * step), math.expm1(-SKEW * step)

    def derivatives(log_p: Array) -> tuple[Array, Array, Array]:
        below, value, above = curve(jnp.stack([log_p - step, log_p, log_p + step]))
        bend = (above - 2 * value + below) / (up + down)
        slope = (above - below - bend * (up - down - 2 * SKEW * step)) / (2 * step)
        return value, slope, bend * SKEW**2

    return derivatives


def search(
    curve: Curve,
    derivatives: Derivatives,
    rough: Curve,
    grid: Array,
    tolerance: float = TOLERANCE,
) -> Found:
    """Find the highest peak of a cheap likeness of the curve, and polish it on the curve itself.

    `grid` is (points, *batch) and rises.
    """
    values = rough(grid)
    start = rough_peak(rough, grid, values)
    bracket = grid[0], start.log_p, grid[-1]
    peak = _climb(derivatives, bracket, jnp.isfinite(start.log_p), tolerance)
    values += peak.height - start.height
    low, high = _interval(curve, peak, grid, values)
    return Found(peak.log_p, low, high, peak.height, values[0])


def rough_peak(rough: Curve, grid: Array, values: Array) -> Peak:
    """The curve levels off toward an edge, and there a peak must stand clear of rounding."""
    peak = _highest_peak(by_differences(rough, step=0.1), grid, values, 0.15)
    for edge in (0, -1):
        on_edge = Peak(grid[edge], values[edge], 0 * values[edge])
        peak = choose(values[edge] > peak.height - ROUNDING, on_edge, peak)
    return _unknown_if(~jnp.isfinite(values.sum(0) + peak.height), peak)


def _highest_peak(derivatives: Derivatives, grid: Array, values: Array, tolerance: float) -> Peak:
    """Newton's steps end with one below `tolerance`, which leaves an error near its square."""
    rising = values[1:] > values[:-1]
    edge = jnp.ones_like(rising[:1])
    peaks = jnp.concatenate([edge, rising]) & jnp.concatenate([~rising, edge])
    # A peak may stand above its grid point, but by less than the fall to its neighbours.
    around = jnp.concatenate([values[1:2], values, values[-2:-1]])
    ceiling = 2 * values - jnp.minimum(around[:-2], around[2:])
    place = jnp.arange(len(grid)).reshape(-1, *[1] * (grid.ndim - 1))

    def climb_next(carry: Any) -> Any:
        left, best = carry
        index, wanted = jnp.argmax(jnp.where(left, values, -jnp.inf), axis=0), left.any(0)
        peak = _climb(derivatives, _bracket(grid, values, index), wanted, tolerance)
        best = choose(wanted & ~(peak.height <= best.height), peak, best)
        return left & (place != index) & (ceiling > best.height + ROUNDING), best

    unknown = Peak(grid[0] * jnp.nan, jnp.full_like(values[0], -jnp.inf), 0 * values[0])
    left, best = _repeat(climb_next, peaks, unknown)
    return _unknown_if(left.any(0), best)


def _bracket(grid: Array, values: Array, index: Array) -> tuple[Array, Array, Array]:
    """The neighbours of a grid point, and between them the top of the skewed curve through all."""
    near = jnp.clip(jnp.stack([index - 1, index, index + 1]), 0, len(grid) - 1)
    (low, middle, high), (below, top, above) = taken(grid, near), taken(values, near)
    left, right = middle - low, high - middle
    bend_left, bend_right = -jnp.expm1(-SKEW * left) / left, jnp.expm1(SKEW * right) / right
    c = ((top - below) / left - (above - top) / right) / (bend_right - bend_left)
    start = middle + jnp.log(((top - below) / left / c + bend_left) / SKEW) / SKEW
    return low, jnp.where((start > low) & (start < high), start, middle), high


def _climb(derivatives: Derivatives, bracket: Any, wanted: Array, tolerance: float) -> Peak:
    low, start, high = bracket

    def step(carry: Any) -> Any:
        going, low, high, peak = carry
        height, slope, curvature = derivatives(peak.log_p)
        low, high = jnp.where(slope > 0, peak.log_p, low), jnp.where(slope > 0, high, peak.log_p)
        move = jnp.log1p(-SKEW * slope / curvature) / SKEW
        safe = (curvature < 0) & (peak.log_p + move >= low) & (peak.log_p + move <= high)
        move = jnp.clip(jnp.where(safe, move, (low + high) / 2 - peak.log_p), -1, 1)
        peak = choose(going, Peak(peak.log_p + move, height + slope * move / 2, curvature), peak)
        # A broad peak lies near a level edge, where the skewed form fits less well.
        enough = tolerance * jnp.clip(jnp.sqrt(jnp.abs(curvature)) / 3, 0.4, 1)
        going &= jnp.abs(move) > jnp.where(safe, enough, max(tolerance**2, 1e-7))
        return going & ~jnp.isnan(peak.height), low, high, peak

    left, *_, peak = _repeat(step, wanted, low, high, Peak(start, 0 * start, 0 * start))
    return _unknown_if(left | jnp.isnan(peak.height), peak)


def _unknown_if(condition: Array, peak: Peak) -> Peak:
    return jax.tree.map(lambda x: jnp.where(condition, jnp.nan, x), peak)


def _interval(curve: Curve, peak: Peak, grid: Array, values: Array) -> Array:
    """Solve z = 1 on both sides, where z = sqrt(2 * fall) is nearly linear in log_p."""

    def root_of_fall(value: Array) -> Array:
        return jnp.sqrt(jnp.maximum(peak.height - value, 1e-12) / DROP)

    # The ends lie beyond every grid point that is high enough, so they span a second peak too.
    inside = values >= peak.height - DROP
    first = jnp.minimum(jnp.where(inside, grid, jnp.inf).min(0), peak.log_p)
    last = jnp.maximum(jnp.where(inside, grid, -jnp.inf).max(0), peak.log_p)
    beyond = jnp.stack([(grid < first).sum(0) - 1, (grid <= last).sum(0)])
    bounded = (beyond >= 0) & (beyond < len(grid))
    beyond = jnp.clip(beyond, 0, len(grid) - 1)
    inner, outer = jnp.stack([first, last]), taken(grid, beyond)

    def step(carry: Any) -> Any:
        going, log_p, inner, outer, last = carry
        z = root_of_fall(curve(log_p))
        inner, outer = choose(z < 1, (log_p, z), inner), choose(z < 1, outer, (log_p, z))
        secant = log_p + (1 - z) * (log_p - last[0]) / (z - last[1])
        between = jnp.where(_between(secant, inner[0], outer[0]), secant, (inner[0] + outer[0]) / 2)
        # Near a narrow peak z is a parabola, whose first slope the curvature gives.
        linear = jnp.abs(log_p - peak.log_p) / width
        regular = (jnp.abs(linear - z) < 0.3 * z) & (width < 0.35)
        scale = 2 / (linear + jnp.sqrt(linear**2 + 4 * (z - linear)))
        scaled = peak.log_p + (log_p - peak.log_p) * scale
        close = jnp.abs(z - 1) < jnp.where(regular, 0.08, 0.005)
        trusted = regular & _between(scaled, inner[0], outer[0]) & (jnp.abs(z - 1) < 0.3)
        cautious = jnp.where(close, log_p, between)
        moved = jnp.where(going, jnp.where(trusted, scaled, cautious), log_p)
        going = going & ~close & ~jnp.isnan(z) & (jnp.abs(outer[0] - inner[0]) > 1e-4)
        return going, jnp.where(jnp.isnan(z), z, moved), inner, outer, (log_p, z)

    width = 1 / jnp.sqrt(-peak.curvature)
    guess = peak.log_p + jnp.stack([-width, width]) - SKEW * width**2 / 6
    guess = jnp.where(_between(guess, inner, outer), guess, (inner + outer) / 2)
    ends = (inner, 0 * inner), (outer, root_of_fall(taken(values, beyond)))
    first_trial = jnp.where(bounded, guess, outer)
    bounded &= jnp.isfinite(peak.height)
    left, log_p, *_, last = _repeat(step, bounded, first_trial, *ends, ends[1])
    return jnp.where(left | jnp.isnan(last[1] + peak.height), jnp.nan, log_p)


def _repeat(step: Callable[[Any], Any], going: Array, *state: Any) -> Any:
    """Apply `step` to (going, *state) while tracks are going. Those left did not converge."""
    return jax.lax.while_loop(
        lambda counted: counted[1][0].any() & (counted[0] < MAX_STEPS),
        lambda counted: (counted[0] + 1, step(counted[1])),
        (0, (going, *state)),
    )[1]


def _between(x: Array, one: Array, other: Array) -> Array:
    return (x - one) * (other - x) >= 0
