"""The maximum of a log-posterior over theta = ln p, and its interval, for many tracks at once.

A grid finds the peaks, and safeguarded Newton steps climb each of them. A track stops when it has
converged, so its result does not depend on its neighbours.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# From (trials, *batch) values of theta to the same shape.
Curve = Callable[[Array], Array]
Derivatives = Callable[[Array], tuple[Array, Array, Array]]

# A variance's log-likelihood is close to A + B theta - C exp(k theta), with k from 1 (hits much
# closer than the scattering length) to 2. Steps that allow for this converge sooner.
_SKEW = 1.5
_MAX_STEPS = 40
_DROP = 0.5


class Peak(NamedTuple):
    theta: Array
    height: Array
    curvature: Array


class Found(NamedTuple):
    """The maximum and where the curve is 1/2 below it. Each is on the grid's edge if unbounded."""

    theta: Array
    low: Array
    high: Array
    height: Array
    first_value: Array  # of the curve, at the grid's lowest point


def by_autodiff(curve: Curve) -> Derivatives:
    def with_slope(theta: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: curve(x[None])[0], (theta,), (jnp.ones_like(theta),))

    def derivatives(theta: Array) -> tuple[Array, Array, Array]:
        (value, slope), (_, curvature) = jax.jvp(with_slope, (theta,), (jnp.ones_like(theta),))
        return value, slope, curvature

    return derivatives


def by_differences(curve: Curve, step: float = 0.05) -> Derivatives:
    """For a curve that is dear to differentiate. The differences are exact for the skewed form."""
    up, down = math.expm1(_SKEW * step), math.expm1(-_SKEW * step)

    def derivatives(theta: Array) -> tuple[Array, Array, Array]:
        below, value, above = curve(jnp.stack([theta - step, theta, theta + step]))
        bend = (above - 2 * value + below) / (up + down)
        slope = (above - below - bend * (up - down - 2 * _SKEW * step)) / (2 * step)
        return value, slope, bend * _SKEW**2

    return derivatives


def search(curve: Curve, derivatives: Derivatives, grid: Array, tolerance: float = 8e-3) -> Found:
    """`grid` is (points, *batch), rising. A last Newton step of `tolerance` leaves its square."""
    values = curve(grid)
    peak = highest_peak(derivatives, grid, values, tolerance)
    low, high = _interval(curve, peak, grid, values)
    return Found(peak.theta, low, high, peak.height, values[0])


def highest_peak(derivatives: Derivatives, grid: Array, values: Array, tolerance: float) -> Peak:
    rising = values[1:] > values[:-1]
    edge = jnp.ones_like(rising[:1])
    peaks = jnp.concatenate([edge, rising]) & jnp.concatenate([~rising, edge])
    # A peak may stand above its grid point, but by less than the fall to its neighbours.
    around = jnp.concatenate([values[1:2], values, values[-2:-1]])
    ceiling = 2 * values - jnp.minimum(around[:-2], around[2:])
    place = jnp.arange(len(grid)).reshape(-1, *[1] * (grid.ndim - 1))

    def climb_next(carry: tuple[Array, Peak]) -> tuple[Array, Peak]:
        left, best = carry
        index, wanted = jnp.argmax(jnp.where(left, values, -jnp.inf), axis=0), left.any(0)
        peak = _climb(derivatives, *_bracket(grid, values, index), wanted, tolerance)
        best = _choose(wanted & (peak.height > best.height), peak, best)
        return left & (place != index) & (ceiling > best.height), best

    unknown = Peak(grid[0] * jnp.nan, jnp.full_like(values[0], -jnp.inf), 0 * values[0])
    return jax.lax.while_loop(lambda carry: carry[0].any(), climb_next, (peaks, unknown))[1]


def _bracket(grid: Array, values: Array, index: Array) -> tuple[Array, Array, Array]:
    """The neighbours of a grid point, and the top of the skewed curve through all three."""
    near = jnp.clip(jnp.stack([index - 1, index, index + 1]), 0, len(grid) - 1)
    (low, middle, high), (below, top, above) = _at(grid, near), _at(values, near)
    left, right = middle - low, high - middle
    bend_left, bend_right = -jnp.expm1(-_SKEW * left) / left, jnp.expm1(_SKEW * right) / right
    c = ((top - below) / left - (above - top) / right) / (bend_right - bend_left)
    start = middle + jnp.log(((top - below) / left / c + bend_left) / _SKEW) / _SKEW
    return low, jnp.where((start > low) & (start < high), start, middle), high


def _climb(
    derivatives: Derivatives, low: Array, start: Array, high: Array, wanted: Array, tolerance: float
) -> Peak:
    def step(carry: Any) -> Any:
        count, going, low, high, peak = carry
        height, slope, curvature = derivatives(peak.theta)
        low, high = jnp.where(slope > 0, peak.theta, low), jnp.where(slope > 0, high, peak.theta)
        move = jnp.log1p(-_SKEW * slope / curvature) / _SKEW
        safe = (curvature < 0) & (peak.theta + move >= low) & (peak.theta + move <= high)
        move = jnp.where(safe, move, (low + high) / 2 - peak.theta)
        peak = _choose(going, Peak(peak.theta + move, height + slope * move / 2, curvature), peak)
        going &= jnp.abs(move) > jnp.where(safe, tolerance, tolerance**2)
        return count + 1, going, low, high, peak

    first = (0, wanted, low, high, Peak(start, 0 * start, 0 * start))
    return jax.lax.while_loop(lambda c: c[1].any() & (c[0] < _MAX_STEPS), step, first)[-1]


def _interval(curve: Curve, peak: Peak, grid: Array, values: Array) -> Array:
    """Solve z = 1 on both sides, where z = sqrt(2 * fall) is nearly linear in theta."""

    def root_of_fall(value: Array) -> Array:
        return jnp.sqrt(jnp.maximum(peak.height - value, 1e-12) / _DROP)

    # The ends lie beyond every grid point that is high enough, so they span a second peak too.
    inside = values >= peak.height - _DROP
    first = jnp.minimum(jnp.where(inside, grid, jnp.inf).min(0), peak.theta)
    last = jnp.maximum(jnp.where(inside, grid, -jnp.inf).max(0), peak.theta)
    beyond = jnp.stack([(grid < first).sum(0) - 1, (grid <= last).sum(0)])
    bounded = (beyond >= 0) & (beyond < len(grid))
    beyond = jnp.clip(beyond, 0, len(grid) - 1)
    inner, outer = jnp.stack([first, last]), _at(grid, beyond)

    def step(carry: Any) -> Any:
        count, going, theta, inner, outer = carry
        z = root_of_fall(curve(theta))
        inner, outer = _choose(z < 1, (theta, z), inner), _choose(z < 1, outer, (theta, z))
        share = jnp.clip((1 - inner[1]) / (outer[1] - inner[1]), 0.1, 0.9)
        between = inner[0] + share * (outer[0] - inner[0])
        scaled = peak.theta + (theta - peak.theta) / z
        close = jnp.abs(z - 1) < 0.02
        trusted = _between(scaled, inner[0], outer[0]) & (close | (count == 0))
        moved = jnp.where(trusted, scaled, jnp.where(close, theta, between))
        going_on = going & ~close & (jnp.abs(outer[0] - inner[0]) > 1e-5)
        return count + 1, going_on, jnp.where(going, moved, theta), inner, outer

    width = jax.lax.rsqrt(-peak.curvature)
    guess = peak.theta + jnp.stack([-width, width]) - _SKEW * width**2 / 6
    guess = jnp.where(_between(guess, inner, outer), guess, (inner + outer) / 2)
    ends = (inner, 0 * inner), (outer, root_of_fall(_at(values, beyond)))
    start = (0, bounded, jnp.where(bounded, guess, outer), *ends)
    return jax.lax.while_loop(lambda c: c[1].any() & (c[0] < _MAX_STEPS), step, start)[2]


def _between(x: Array, one: Array, other: Array) -> Array:
    return (x - one) * (other - x) >= 0


def _at(table: Array, index: Array) -> Array:
    return jnp.take_along_axis(table, index, axis=0, mode="clip")


def _choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)
