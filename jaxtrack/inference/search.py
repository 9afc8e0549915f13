"""The maximum of a log-posterior over theta = ln p, and its interval, for many tracks at once.

A grid finds the peaks, and safeguarded Newton steps climb each of them. A track stops when it has
converged, so its result does not depend on its neighbours. With JAX arrays the search is
traceable. With NumPy arrays it runs on the host, and asks a dear curve only for what it needs.

On a device all lanes wait for the slowest. So a loop may give up on its last few `stragglers`,
whose results are then NaN, to be searched again among their like.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

Array = Any  # NumPy's or JAX's
# From theta, (trials, *batch), to values of that shape. A NaN theta needs no answer.
Curve = Callable[[Array], Array]
Derivatives = Callable[[Array], tuple[Array, Array, Array]]

# A variance's log-likelihood is close to A + B theta - C exp(k theta), with k from 1 (hits much
# closer than the scattering length) to 2. Steps that allow for this converge sooner.
SKEW = 1.5
MAX_STEPS = 40
TOLERANCE = 8e-3  # of the last Newton step, which leaves theta good to about 2e-5
EDGE = 1e-3  # in theta: a maximum this close to an end of the search lies on it
DROP = 0.5
ROUNDING = 5e-4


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
        return jax.jvp(lambda x: curve(x[None])[0], (theta,), (jax.numpy.ones_like(theta),))

    def derivatives(theta: Array) -> tuple[Array, Array, Array]:
        (value, slope), (_, bend) = jax.jvp(with_slope, (theta,), (jax.numpy.ones_like(theta),))
        return value, slope, bend

    return derivatives


def by_differences(curve: Curve, step: float = 0.05) -> Derivatives:
    """Half the cost of `by_autodiff`. The differences are exact for the skewed form."""
    up, down = math.expm1(SKEW * step), math.expm1(-SKEW * step)

    def derivatives(theta: Array) -> tuple[Array, Array, Array]:
        below, value, above = curve(_namespace(theta).stack([theta - step, theta, theta + step]))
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
    stragglers: Array = 0,
) -> Found:
    """Find the highest peak of a cheap likeness of the curve, and polish it on the curve itself.

    `grid` is (points, *batch) and rises.
    """
    xp, values = _namespace(grid), rough(grid)
    start = rough_peak(rough, grid, values, stragglers)
    bracket = grid[0], start.theta, grid[-1]
    peak = _climb(derivatives, bracket, xp.isfinite(grid[0]), tolerance, stragglers)
    return with_interval(curve, peak, grid, values + (peak.height - start.height), stragglers)


def rough_peak(rough: Curve, grid: Array, values: Array, stragglers: Array = 0) -> Peak:
    peak = highest_peak(by_differences(rough, step=0.1), grid, values, 0.15, stragglers)
    for edge in (0, -1):
        peak = peak_or_edge(peak, grid[edge], values[edge])
    return peak


def peak_or_edge(peak: Peak, edge: Array, value: Array) -> Peak:
    """The curve levels off toward an edge, and there a peak must stand clear of rounding."""
    return _choose(value > peak.height - ROUNDING, Peak(edge, value, 0 * value), peak)


def with_interval(
    curve: Curve, peak: Peak, grid: Array, values: Array, stragglers: Array = 0
) -> Found:
    low, high = _interval(curve, peak, grid, values, stragglers)
    return Found(peak.theta, low, high, peak.height, values[0])


def highest_peak(
    derivatives: Derivatives, grid: Array, values: Array, tolerance: float, stragglers: Array = 0
) -> Peak:
    """Newton's steps end with one below `tolerance`, which leaves an error near its square."""
    xp = _namespace(values)
    rising = values[1:] > values[:-1]
    edge = xp.ones_like(rising[:1])
    peaks = xp.concatenate([edge, rising]) & xp.concatenate([~rising, edge])
    # A peak may stand above its grid point, but by less than the fall to its neighbours.
    around = xp.concatenate([values[1:2], values, values[-2:-1]])
    ceiling = 2 * values - xp.minimum(around[:-2], around[2:])
    place = xp.arange(len(grid)).reshape(-1, *[1] * (grid.ndim - 1))

    def climb_next(carry: Any) -> Any:
        left, best = carry
        index, wanted = xp.argmax(xp.where(left, values, -xp.inf), axis=0), left.any(0)
        peak = _climb(derivatives, _bracket(grid, values, index), wanted, tolerance, stragglers)
        best = _choose(wanted & (peak.height > best.height), peak, best)
        return left & (place != index) & (ceiling > best.height + ROUNDING), best

    unknown = Peak(grid[0] * xp.nan, xp.full_like(values[0], -xp.inf), 0 * values[0])
    left, best = _repeat(climb_next, stragglers, peaks, unknown)
    return _given_up(left.any(0), best)


def _bracket(grid: Array, values: Array, index: Array) -> tuple[Array, Array, Array]:
    """The neighbours of a grid point, and between them the top of the skewed curve through all."""
    xp = _namespace(values)
    near = xp.clip(xp.stack([index - 1, index, index + 1]), 0, len(grid) - 1)
    (low, middle, high), (below, top, above) = _at(grid, near), _at(values, near)
    left, right = middle - low, high - middle
    bend_left, bend_right = -xp.expm1(-SKEW * left) / left, xp.expm1(SKEW * right) / right
    c = ((top - below) / left - (above - top) / right) / (bend_right - bend_left)
    start = middle + xp.log(((top - below) / left / c + bend_left) / SKEW) / SKEW
    return low, xp.where((start > low) & (start < high), start, middle), high


def _climb(
    derivatives: Derivatives, bracket: Any, wanted: Array, tolerance: float, stragglers: Array
) -> Peak:
    low, start, high = bracket
    xp = _namespace(start)

    def step(carry: Any) -> Any:
        going, low, high, peak = carry
        height, slope, curvature = derivatives(xp.where(going, peak.theta, xp.nan))
        low, high = xp.where(slope > 0, peak.theta, low), xp.where(slope > 0, high, peak.theta)
        move = xp.log1p(-SKEW * slope / curvature) / SKEW
        safe = (curvature < 0) & (peak.theta + move >= low) & (peak.theta + move <= high)
        move = xp.clip(xp.where(safe, move, (low + high) / 2 - peak.theta), -1, 1)
        peak = _choose(going, Peak(peak.theta + move, height + slope * move / 2, curvature), peak)
        # A broad peak lies near a level edge, where the skewed form fits less well.
        enough = tolerance * xp.clip(xp.sqrt(xp.abs(curvature)) / 3, 0.4, 1)
        return going & (xp.abs(move) > xp.where(safe, enough, tolerance**2)), low, high, peak

    left, *_, peak = _repeat(step, stragglers, wanted, low, high, Peak(start, 0 * start, 0 * start))
    return _given_up(left, peak)


def _given_up(left: Array, peak: Peak) -> Peak:
    """No other peak may take its place."""
    return _choose(left, Peak(np.nan, np.inf, np.nan), peak)


def _interval(curve: Curve, peak: Peak, grid: Array, values: Array, stragglers: Array) -> Array:
    """Solve z = 1 on both sides, where z = sqrt(2 * fall) is nearly linear in theta."""
    xp = _namespace(values)

    def root_of_fall(value: Array) -> Array:
        return xp.sqrt(xp.maximum(peak.height - value, 1e-12) / DROP)

    # The ends lie beyond every grid point that is high enough, so they span a second peak too.
    inside = values >= peak.height - DROP
    first = xp.minimum(xp.where(inside, grid, xp.inf).min(0), peak.theta)
    last = xp.maximum(xp.where(inside, grid, -xp.inf).max(0), peak.theta)
    beyond = xp.stack([(grid < first).sum(0) - 1, (grid <= last).sum(0)])
    bounded = (beyond >= 0) & (beyond < len(grid))
    beyond = xp.clip(beyond, 0, len(grid) - 1)
    inner, outer = xp.stack([first, last]), _at(grid, beyond)

    def step(carry: Any) -> Any:
        going, theta, inner, outer, last = carry
        z = root_of_fall(curve(xp.where(going, theta, xp.nan)))
        inner, outer = _choose(z < 1, (theta, z), inner), _choose(z < 1, outer, (theta, z))
        secant = theta + (1 - z) * (theta - last[0]) / (z - last[1])
        between = xp.where(_between(secant, inner[0], outer[0]), secant, (inner[0] + outer[0]) / 2)
        # Near a narrow peak z is a parabola, whose first slope the curvature gives.
        linear = xp.abs(theta - peak.theta) / width
        regular = (xp.abs(linear - z) < 0.3 * z) & (width < 0.35)
        scale = 2 / (linear + xp.sqrt(linear**2 + 4 * (z - linear)))
        scaled = peak.theta + (theta - peak.theta) * scale
        close = xp.abs(z - 1) < xp.where(regular, 0.08, 0.005)
        trusted = regular & _between(scaled, inner[0], outer[0]) & (xp.abs(z - 1) < 0.3)
        moved = xp.where(going, xp.where(trusted, scaled, xp.where(close, theta, between)), theta)
        going = going & ~close & (xp.abs(outer[0] - inner[0]) > 1e-4)
        return going, moved, inner, outer, (theta, z)

    width = 1 / xp.sqrt(-peak.curvature)
    guess = peak.theta + xp.stack([-width, width]) - SKEW * width**2 / 6
    guess = xp.where(_between(guess, inner, outer), guess, (inner + outer) / 2)
    ends = (inner, 0 * inner), (outer, root_of_fall(_at(values, beyond)))
    first_trial = xp.where(bounded, guess, outer)
    left, theta, *_ = _repeat(step, stragglers, bounded, first_trial, *ends, ends[1])
    return xp.where(left, xp.nan, theta)


def _repeat(step: Callable[[Any], Any], stragglers: Array, going: Array, *state: Any) -> Any:
    """Apply `step` to (going, *state) while tracks are going. Then `going` marks the stragglers."""
    carry = (going, *state)
    if _namespace(going) is np:
        for _ in range(MAX_STEPS):
            carry = step(carry) if carry[0].any() else carry
    else:
        carry = jax.lax.while_loop(
            lambda counted: (counted[1][0].sum() > stragglers) & (counted[0] < MAX_STEPS),
            lambda counted: (counted[0] + 1, step(counted[1])),
            (0, carry),
        )[1]
    return carry[0] & (stragglers > 0), *carry[1:]


def _namespace(x: Array) -> Any:
    return np if isinstance(x, np.ndarray) else jax.numpy


def _between(x: Array, one: Array, other: Array) -> Array:
    return (x - one) * (other - x) >= 0


def _at(table: Array, index: Array) -> Array:
    return _namespace(table).take_along_axis(table, index, axis=0)


def _choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda x, y: _namespace(y).where(condition, x, y), chosen, otherwise)
