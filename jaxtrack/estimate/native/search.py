"""`estimate/search.py`, which explains the method, for a curve that costs little.

Theta is the log of the momentum. The grid is in float32, and all that follows in float64.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.estimate.kernels import GRID_POINTS
from jaxtrack.estimate.native.compiling import LANES, fields, inlined, records, routine
from jaxtrack.estimate.native.elementary import log
from jaxtrack.estimate.native.filter import step_type, trial_type, weigh
from jaxtrack.estimate.native.interval import ROOT, find_interval
from jaxtrack.estimate.search import DROP, MAX_STEPS, ROUNDING, SKEW, TOLERANCE

# The step of the differences in theta, and the tolerance, in float32 and in float64.
_ROUGH, _EXACT = (0.05, 0.1), (2e-3, TOLERANCE)
_LAST, _AT_ONCE = GRID_POINTS - 1, 3
_GRID_ERROR = 0.02  # far more than float32 moves a value
_FOUND = np.dtype(fields("first last theta low high height curvature"))
_PEAK = np.dtype(fields("point bound floor ceiling going low high theta height curvature"))


class Search(NamedTuple):
    """Its working arrays. It takes the grid's `first` and `last` from `found`, and fills that."""

    found: np.ndarray
    peaks: np.ndarray
    roots: np.ndarray
    rough_steps: np.ndarray
    grid: np.ndarray
    rough_trials: np.ndarray
    trials: np.ndarray

    @classmethod
    def for_hits(cls, hits: int) -> "Search":
        return cls(
            records(1, _FOUND),
            records(1, _PEAK),
            records(2, ROOT),
            records(hits, step_type(np.float32)),
            records(GRID_POINTS, trial_type(np.float32)),
            records(3, trial_type(np.float32)),
            records(3, trial_type(float)),
        )


@routine
def search(steps: Any, views: int, alike: bool, doubts: Any, work: Search) -> None:
    """It leaves out the lanes with `doubts`, and adds one where float32 falls short."""
    rough, found = work.rough_steps[: len(steps)], work.found[0]
    exact, rounded = steps.view(np.float64), rough.view(np.float32)
    for i in range(len(exact)):
        rounded[i] = exact[i]
    _weigh_grid((rough, views, alike), found, doubts, work.grid)
    _find_peaks(work.grid, doubts)
    peak = work.peaks[0]
    for lane in range(LANES):
        found.theta[lane], found.height[lane] = np.nan, -np.inf
    while _next_peaks(work.grid, found, peak):
        for lane in range(LANES):  # at the last point the curve is too level for float32
            peak.going[lane] = 0 <= peak.point[lane] < _LAST
        _climb((rough, views, alike), peak, work.rough_trials, *_ROUGH)
        for lane in range(LANES):
            peak.going[lane] = peak.point[lane] >= 0
        _climb((steps, views, alike), peak, work.trials, *_EXACT)
        _keep_highest(work.grid[_LAST].theta, peak, found)
    find_interval((steps, views, alike), work.grid, work.roots, work.trials[:2], found)


@routine
def _weigh_grid(tracks: Any, found: Any, doubts: Any, grid: Any) -> None:
    """The chi-square rises with the momentum. Once it alone rules a point out, all above are."""
    for point in range(GRID_POINTS):
        trial = grid[point]
        for lane in range(LANES):
            first, last = found.first[lane], found.last[lane]
            trial.theta[lane], trial.value[lane] = first + (last - first) * (point / _LAST), -np.inf
            found.height[lane] = -np.inf
    for start in range(0, GRID_POINTS, _AT_ONCE):
        trials, wanted = grid[start : start + _AT_ONCE], False
        weigh(tracks, trials)
        for number in range(len(trials)):
            trial = trials[number]
            for lane in range(LANES):
                found.height[lane] = max(found.height[lane], trial.value[lane])
                doubts[lane] += 0.0 if abs(trial.value[lane]) < np.inf else 1.0
        for lane in range(LANES):
            bound = -trials[-1].excess_chi2[lane] / 2
            wanted |= (bound > found.height[lane] - 2 * DROP) & (doubts[lane] == 0)
        if not wanted:
            return


@routine
def _find_peaks(grid: Any, doubts: Any) -> None:
    """Fill in how high each peak may rise. The other points get minus infinity."""
    for point in range(_LAST):
        below, own, above = grid[abs(point - 1)], grid[point], grid[point + 1]
        for lane in range(LANES):
            value, left, right = own.value[lane], below.value[lane], above.value[lane]
            is_peak = (value >= left) & (value >= right) & (right > -np.inf) & (doubts[lane] == 0)
            own.bound[lane] = 2 * value - min(left, right) - ROUNDING if is_peak else -np.inf
    last = grid[_LAST]
    for lane in range(LANES):
        last.bound[lane] = -np.inf if doubts[lane] else last.value[lane] + _GRID_ERROR


@routine
def _next_peaks(grid: Any, found: Any, peak: Any) -> bool:
    """Bracket the peak that may rise highest above what was found. False if no lane has one."""
    for lane in range(LANES):
        peak.point[lane], peak.bound[lane], peak.height[lane] = -1.0, found.height[lane], -np.inf
    for point in range(GRID_POINTS):
        trial = grid[point]
        for lane in range(LANES):
            higher = trial.bound[lane] > peak.bound[lane]
            peak.point[lane] = point if higher else peak.point[lane]
            peak.bound[lane] = trial.bound[lane] if higher else peak.bound[lane]
    wanted = False
    for lane in range(LANES):
        if peak.point[lane] >= 0:
            _bracket(grid, lane, int(peak.point[lane]), peak)
            wanted = True
    return wanted


@inlined
def _bracket(grid: Any, lane: int, point: int, peak: Any) -> None:
    below, top, above = grid[max(point - 1, 0)], grid[point], grid[min(point + 1, _LAST)]
    floor, theta, ceiling = below.theta[lane], top.theta[lane], above.theta[lane]
    if point == _LAST:  # a peak too slight for the grid may lie anywhere below
        floor = grid[0].theta[lane]
    elif point > 0:
        rise, fall = top.value[lane] - below.value[lane], top.value[lane] - above.value[lane]
        # How the bend grows from point to point gives the skew, which far apart is not SKEW.
        earlier_rise = below.value[lane] - grid[max(point - 2, 0)].value[lane]
        growth, spacing = (rise + fall) / (earlier_rise - rise), ceiling - theta
        growth = growth if point > 1 and growth > 1.5 else math.exp(SKEW * spacing)
        skew = math.log(growth)
        shift = math.log((growth - 1) * (rise + fall / growth) / (rise + fall) / skew) / skew
        theta += shift * spacing if abs(shift) < 1 else 0.0
    peak.floor[lane], peak.theta[lane], peak.ceiling[lane] = floor, theta, ceiling
    top.bound[lane] = -np.inf


@routine
def _climb(tracks: Any, peak: Any, trials: Any, step: float, tolerance: float) -> None:
    up, down = math.expm1(SKEW * step), math.expm1(-SKEW * step)
    for lane in range(LANES):
        peak.low[lane], peak.high[lane] = peak.floor[lane], peak.ceiling[lane]
    for _ in range(MAX_STEPS):
        for number in range(3):
            for lane in range(LANES):
                trials[number].theta[lane] = peak.theta[lane] + (number - 1) * step
        weigh(tracks, trials)
        going = False
        for lane in range(LANES):
            below, value, above = (
                trials[0].value[lane],
                trials[1].value[lane],
                trials[2].value[lane],
            )
            bend = (above - 2 * value + below) / (up + down)
            slope = (above - below - bend * (up - down - 2 * SKEW * step)) / (2 * step)
            going |= _newton(peak, lane, value, slope, bend, tolerance)
        if not going:
            return


@inlined
def _newton(
    peak: Any, lane: int, value: float, slope: float, bend: float, tolerance: float
) -> bool:
    theta, going = peak.theta[lane], peak.going[lane] > 0
    low, high = (theta, peak.high[lane]) if slope > 0 else (peak.low[lane], theta)
    move = log(1 - slope / (bend * SKEW)) / SKEW
    safe = (bend < 0) & (low <= theta + move) & (theta + move <= high)
    move = min(max(move if safe else (low + high) / 2 - theta, -1.0), 1.0)
    if going:
        peak.low[lane], peak.theta[lane], peak.high[lane] = low, theta + move, high
        peak.height[lane], peak.curvature[lane] = value + slope * move / 2, bend * SKEW**2
    enough = tolerance * min(max(math.sqrt(abs(bend)) * SKEW / 3, 0.4), 1.0)
    peak.going[lane] = going = going & (abs(move) > (enough if safe else tolerance**2))
    return going


@routine
def _keep_highest(level: Any, peak: Any, found: Any) -> None:
    """The curve levels off toward the grid's last theta, and a peak must stand clear of that."""
    for lane in range(LANES):
        margin = ROUNDING * ((found.theta[lane] == level[lane]) - (peak.theta[lane] == level[lane]))
        if peak.height[lane] > found.height[lane] + margin:
            found.theta[lane], found.height[lane] = peak.theta[lane], peak.height[lane]
            found.curvature[lane] = peak.curvature[lane]
