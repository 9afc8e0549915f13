"""The interval of `estimate/search.py`: solve z = 1 on both sides, where z = sqrt(2 * fall)."""

import math
from typing import Any

import numpy as np

from jaxtrack.estimate.native.compiling import LANES, fields, inlined, routine
from jaxtrack.estimate.native.filter import weigh
from jaxtrack.estimate.search import DROP, MAX_STEPS, SKEW

# Of one side: the bracket, the last trial, and whether the walk in from the grid's end goes on.
ROOT = np.dtype(fields("going inner outer theta z walking"))


@routine
def find_interval(tracks: Any, grid: Any, roots: Any, trials: Any, found: Any) -> None:
    """`roots` and `trials` have a row for each side."""
    for side in range(2):
        _begin(grid, side, found, roots[side], trials[side])
    for _ in range(MAX_STEPS):
        weigh(tracks, trials)
        if not _narrow(found, roots[0], trials[0]) | _narrow(found, roots[1], trials[1]):
            break
    for lane in range(LANES):
        found.low[lane], found.high[lane] = trials[0].theta[lane], trials[1].theta[lane]


@routine
def _begin(grid: Any, side: int, found: Any, root: Any, trial: Any) -> None:
    """Walk in from an end of the grid, up to the peak or a point that is high enough."""
    outward, end = 2 * side - 1, side * (len(grid) - 1)
    for lane in range(LANES):
        root.going[lane], root.walking[lane] = 0.0, 1.0
        root.inner[lane], root.outer[lane] = found.theta[lane], grid[end].theta[lane]
    for distance in range(len(grid)):
        point = grid[end - outward * distance]
        for lane in range(LANES):
            theta, value = point.theta[lane], point.value[lane]
            outside = (root.walking[lane] > 0) & ((theta - found.theta[lane]) * outward > 0)
            low = outside & (value < found.height[lane] - DROP)
            root.walking[lane], root.going[lane] = low, max(root.going[lane], low)
            root.inner[lane] = theta if outside & ~low else root.inner[lane]
            root.outer[lane] = theta if low else root.outer[lane]
            root.z[lane] = value if low else root.z[lane]
    for lane in range(LANES):
        inner, outer = root.inner[lane], root.outer[lane]
        root.theta[lane], root.z[lane] = outer, _root_of_fall(found.height[lane], root.z[lane])
        width = 1 / math.sqrt(-found.curvature[lane])
        guess = _inside(inner, outer, found.theta[lane] + outward * width - SKEW * width**2 / 6)
        trial.theta[lane] = guess if root.going[lane] else outer


@routine
def _narrow(found: Any, root: Any, trial: Any) -> bool:
    """Choose the next trials. False if no lane needs one."""
    wanted = False
    for lane in range(LANES):
        theta, peak, curvature = trial.theta[lane], found.theta[lane], found.curvature[lane]
        z, going = _root_of_fall(found.height[lane], trial.value[lane]), root.going[lane] > 0
        inner, outer = (theta, root.outer[lane]) if z < 1 else (root.inner[lane], theta)
        secant = theta + (1 - z) * (theta - root.theta[lane]) / (z - root.z[lane])
        linear = abs(theta - peak) * math.sqrt(-curvature)
        regular = (abs(linear - z) < 0.3 * z) & (curvature < -8)
        scaled = peak + (theta - peak) * 2 / (linear + math.sqrt(linear**2 + 4 * (z - linear)))
        close = abs(z - 1) < (0.08 if regular else 0.005)
        trusted = regular & (abs(z - 1) < 0.3) & (_inside(inner, outer, scaled) == scaled)
        moved = scaled if trusted else theta if close else _inside(inner, outer, secant)
        trial.theta[lane] = moved if going else theta
        root.inner[lane], root.outer[lane], root.theta[lane], root.z[lane] = inner, outer, theta, z
        root.going[lane] = going = going & ~close & (abs(outer - inner) > 1e-4)
        wanted |= going
    return wanted


@inlined
def _root_of_fall(height: float, value: float) -> float:
    return math.sqrt(max(height - value, 1e-12) / DROP)


@inlined
def _inside(inner: float, outer: float, theta: float) -> float:
    return theta if (theta - inner) * (outer - theta) >= 0 else (inner + outer) / 2
