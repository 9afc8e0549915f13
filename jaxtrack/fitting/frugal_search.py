"""The search of a curve that is dear: a few values near a pilot's peak, and a polynomial between.

It runs on the host. Where the values are too rough to interpolate, it climbs the curve itself.
"""

from collections.abc import Callable

import numpy as np

from jaxtrack.inference.search import (
    Curve,
    Found,
    by_differences,
    highest_peak,
    peak_or_edge,
    with_interval,
)

_GRID_POINTS = 15
_FOCUS = 2.5  # the grid's points are closest within this many of the pilot's errors
_STENCIL = 5
_FALL = 1.5  # of the curve below its best value, where the grid is explored no further
_SMOOTH = 0.03  # the most that a stencil's last point may change the polynomial by


def frugal_search(
    curve: Curve, pilot: np.ndarray, curvature: np.ndarray, limits: np.ndarray
) -> Found:
    with np.errstate(all="ignore"):  # a NaN fails its safeguard
        focus = np.clip(_FOCUS / np.sqrt(np.fmax(-curvature, 0)), 0.05, 1.5)
        low, high = np.arcsinh((limits - pilot) / focus)
        grid = pilot + focus * np.sinh(np.linspace(low, high, _GRID_POINTS))
        values, seen = _explore(curve, grid, np.abs(grid - pilot).argmin(0))
        between = _interpolated(curve, grid, values, seen)
        # Differences across two polynomials would read the small jump between them as a bend.
        derivatives = by_differences(lambda theta: between(theta, theta[1:2]))
        peak = highest_peak(derivatives, grid, values, tolerance=0.06)
        peak = peak_or_edge(peak, grid[-1], values[-1])
        return with_interval(lambda theta: between(theta, theta), peak, grid, values)


def _explore(curve: Curve, grid: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve on the grid outward from `start` until it has fallen, and which points those are.

    The rest count as very low: the cells suit only momenta near the pilot's.
    """
    values, reach = np.full(grid.shape, np.nan), _STENCIL // 2
    start = np.clip(start, reach, len(grid) - 1 - reach)
    wanted = np.abs(np.arange(len(grid))[:, None] - start) <= reach
    seen = np.zeros_like(wanted)
    while wanted.any():
        values[wanted] = curve(np.where(wanted, grid, np.nan))[wanted]
        seen |= wanted
        high = np.pad(values > np.fmax.reduce(values) - _FALL, ((1, 1), (0, 0)))
        wanted = (high[:-2] | high[2:]) & ~seen
    return np.where(seen, values, -1e30), seen


def _interpolated(
    curve: Curve, grid: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """For smooth tracks, Newton's polynomial at `theta` through the points seen around `near`."""
    differences = [values]
    for order in range(1, _STENCIL):
        differences.append(np.diff(differences[-1], axis=0) / (grid[order:] - grid[:-order]))
    first, last = seen.argmax(0), seen.argmax(0) + seen.sum(0) - _STENCIL
    tracks = np.arange(grid.shape[1])

    def polynomial(theta: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its value, and about what its highest term adds between its middle points."""
        nearest = (near[:, None] > (grid[1:] + grid[:-1]) / 2).sum(1)
        start = np.clip(nearest - _STENCIL // 2, first, last)
        value = highest = differences[-1][start, tracks]
        for order in reversed(range(_STENCIL - 1)):
            value = differences[order][start, tracks] + value * (
                theta - grid[start + order, tracks]
            )
        spacing = (grid[start + _STENCIL - 1, tracks] - grid[start, tracks]) / (_STENCIL - 1)
        return value, np.abs(highest) * spacing ** (_STENCIL - 1) / 2

    near_top = values > values.max(0) - _FALL
    smooth = ((polynomial(grid, grid)[1] < _SMOOTH) | ~near_top).all(0)

    def between(theta: np.ndarray, near: np.ndarray) -> np.ndarray:
        return np.where(smooth, polynomial(theta, near)[0], curve(np.where(smooth, np.nan, theta)))

    return between
