"""The interval of `estimate/search.py`: solve z = 1 on both sides, where z = sqrt(2 * fall)."""

import math
from typing import Any

from jaxtrack.estimate.native.compiling import LANES, inlined, routine
from jaxtrack.estimate.native.filter import log_likelihood
from jaxtrack.estimate.search import DROP, MAX_STEPS, SKEW


@routine
def find_interval(tracks: Any, grid: Any, roots: Any, trials: Any, found: Any) -> None:
    """`roots` and `trials` have a row for each side."""
    for side in range(2):
        trial = trials[side]
        for lane in range(LANES):
            trial.theta[lane] = _first_trial(grid, lane, side, found[lane], roots[side, lane])
    for _ in range(MAX_STEPS):
        for trial in trials:
            for lane in range(LANES):
                trial.strength[lane] = math.exp(-2 * trial.theta[lane])
        log_likelihood(*tracks, trials)
        going = False
        for side in range(2):
            for lane in range(LANES):
                trial, root = trials[side], roots[side, lane]
                if root.going:
                    z = _root_of_fall(found[lane], trial.value[lane])
                    trial.theta[lane] = _next_trial(found[lane], root, trial.theta[lane], z)
                    going |= root.going > 0
        if not going:
            break
    for lane in range(LANES):
        found[lane].low, found[lane].high = trials[0].theta[lane], trials[1].theta[lane]


@inlined
def _root_of_fall(peak: Any, value: float) -> float:
    return math.sqrt(max(peak.height - value, 1e-12) / DROP)


@inlined
def _first_trial(grid: Any, lane: int, side: int, peak: Any, root: Any) -> float:
    """Walk in from an end of the grid, up to the peak or a point that is high enough."""
    last = len(grid) - 1
    outward, end = 2 * side - 1, side * last
    point = end
    while (grid[point].theta[lane] - peak.theta) * outward > 0 and point != last - end:
        if grid[point].value[lane] >= peak.height - DROP:
            break
        point -= outward
    root.going = point != end
    if point == end:
        return grid[end].theta[lane]
    inner, outer = grid[point].theta[lane], grid[point + outward]
    root.inner = inner if (inner - peak.theta) * outward > 0 else peak.theta
    root.outer = root.theta = outer.theta[lane]
    root.z = _root_of_fall(peak, outer.value[lane])
    width = 1 / math.sqrt(-peak.curvature)
    return _inside(root, peak.theta + outward * width - SKEW * width**2 / 6)


@inlined
def _inside(root: Any, theta: float) -> float:
    between = (theta - root.inner) * (root.outer - theta) >= 0
    return theta if between else (root.inner + root.outer) / 2


@inlined
def _next_trial(peak: Any, root: Any, theta: float, z: float) -> float:
    root.inner, root.outer = (theta, root.outer) if z < 1 else (root.inner, theta)
    secant = theta + (1 - z) * (theta - root.theta) / (z - root.z)
    root.theta, root.z = theta, z
    linear = abs(theta - peak.theta) * math.sqrt(-peak.curvature)
    regular = abs(linear - z) < 0.3 * z and peak.curvature < -8
    close = abs(z - 1) < (0.08 if regular else 0.005)
    root.going = not close and abs(root.outer - root.inner) > 1e-4
    scale = 2 / (linear + math.sqrt(linear**2 + 4 * (z - linear)))
    scaled = peak.theta + (theta - peak.theta) * scale
    if regular and abs(z - 1) < 0.3 and _inside(root, scaled) == scaled:
        return scaled
    return theta if close else _inside(root, secant)
