"""`estimate/search.py`, which explains the method, for a curve that costs little.

Theta is the log of the momentum. The grid is in float32, and all that follows in float64.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.estimate.kernels import GRID_POINTS
from jaxtrack.estimate.native.compiling import LANES, inlined, records, routine
from jaxtrack.estimate.native.filter import log_likelihood, step_type, trial_type
from jaxtrack.estimate.native.interval import find_interval
from jaxtrack.estimate.search import DROP, MAX_STEPS, ROUNDING, SKEW, TOLERANCE

# The step of the differences in theta, and the tolerance, in float32 and in float64.
_ROUGH, _EXACT = (0.05, 0.1), (2e-3, TOLERANCE)
_LAST, _AT_ONCE = GRID_POINTS - 1, 3
_GRID_ERROR = 0.02  # far more than float32 moves a value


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
        def numbers(shape: Any, names: str) -> np.ndarray:
            return np.zeros(shape, [(name, float) for name in names.split()])

        return cls(
            numbers(LANES, "first last theta low high height curvature"),
            numbers(LANES, "wanted floor ceiling going low high theta height curvature"),
            numbers((2, LANES), "going inner outer theta z"),
            records(hits, step_type(np.float32)),
            records(GRID_POINTS, trial_type(np.float32)),
            records(3, trial_type(np.float32)),
            records(3, trial_type(float)),
        )


@routine
def search(steps: Any, views: int, alike: bool, doubts: Any, work: Search) -> None:
    """It leaves out the lanes with `doubts`, and adds one where float32 falls short."""
    rough = work.rough_steps[: len(steps)]
    exact, rounded = steps.view(np.float64), rough.view(np.float32)
    for i in range(len(exact)):
        rounded[i] = exact[i]
    _weigh_grid((rough, views, alike), work.found, doubts, work.grid)
    _find_peaks(work.grid, doubts)
    _highest_peak((rough, views, alike), (steps, views, alike), work)
    find_interval((steps, views, alike), work.grid, work.roots, work.trials[:2], work.found)


@routine
def _weigh_grid(tracks: Any, found: Any, doubts: Any, grid: Any) -> None:
    """The chi-square rises with the momentum. Once it alone rules a point out, all above are."""
    for lane in range(LANES):
        first, spacing = found[lane].first, (found[lane].last - found[lane].first) / _LAST
        strength, ratio = math.exp(-2 * first), math.exp(-2 * spacing)
        for point in range(GRID_POINTS):
            grid[point].theta[lane], grid[point].strength[lane] = first + spacing * point, strength
            grid[point].value[lane], strength = -np.inf, strength * ratio
        found[lane].height = -np.inf
    for start in range(0, GRID_POINTS, _AT_ONCE):
        trials, wanted = grid[start : start + _AT_ONCE], False
        log_likelihood(*tracks, trials)
        for lane in range(LANES):
            for trial in trials:
                found[lane].height = max(found[lane].height, trial.value[lane])
                doubts[lane] += not (trial.product[lane] > 0 and abs(trial.value[lane]) < np.inf)
            bound = -trials[-1].excess_chi2[lane] / 2
            wanted |= bound > found[lane].height - 2 * DROP and not doubts[lane]
        if not wanted:
            return


@routine
def _highest_peak(rough: Any, exact: Any, work: Search) -> None:
    grid, peaks = work.grid, work.peaks
    for lane in range(LANES):
        work.found[lane].theta, work.found[lane].height = np.nan, -np.inf
    while True:
        wanted = False
        for lane in range(LANES):
            peak = peaks[lane]
            point = _next_peak(grid, lane, work.found[lane].height)
            # At the last point the curve is too level for float32.
            peak.wanted, peak.going, peak.height = point >= 0, 0 <= point < _LAST, -np.inf
            if peak.wanted:
                _bracket(grid, lane, point, peak)
                grid[point].ceiling[lane] = -np.inf
                wanted = True
        if not wanted:
            return
        _climb(rough, peaks, work.rough_trials, *_ROUGH)
        for peak in peaks:
            peak.going = peak.wanted
        _climb(exact, peaks, work.trials, *_EXACT)
        for lane in range(LANES):
            peak, best = peaks[lane], work.found[lane]
            # The curve levels off toward the last point, and a peak must stand clear of that.
            level = grid[_LAST].theta[lane]
            margin = ROUNDING * ((best.theta == level) - (peak.theta == level))
            if peak.height > best.height + margin:
                best.theta, best.height, best.curvature = peak.theta, peak.height, peak.curvature


@routine
def _find_peaks(grid: Any, doubts: Any) -> None:
    """Fill in how high each peak may rise. The other points get minus infinity."""
    for point in range(_LAST):
        below, own, above = grid[abs(point - 1)], grid[point], grid[point + 1]
        for lane in range(LANES):
            value, left, right = own.value[lane], below.value[lane], above.value[lane]
            is_peak = (value >= left) & (value >= right) & (right > -np.inf) & (doubts[lane] == 0)
            own.ceiling[lane] = 2 * value - min(left, right) - ROUNDING if is_peak else -np.inf
    last = grid[_LAST]
    for lane in range(LANES):
        last.ceiling[lane] = -np.inf if doubts[lane] else last.value[lane] + _GRID_ERROR


@inlined
def _next_peak(grid: Any, lane: int, height: float) -> int:
    """The point with the highest ceiling above `height`, or -1."""
    best = -1
    for point in range(GRID_POINTS):
        if grid[point].ceiling[lane] > height:
            best, height = point, grid[point].ceiling[lane]
    return best


@inlined
def _bracket(grid: Any, lane: int, point: int, peak: Any) -> None:
    below, top, above = grid[max(point - 1, 0)], grid[point], grid[min(point + 1, _LAST)]
    peak.floor, peak.theta, peak.ceiling = below.theta[lane], top.theta[lane], above.theta[lane]
    if point == _LAST:  # a peak too slight for the grid may lie anywhere below
        peak.floor = grid[0].theta[lane]
    elif point > 0:
        rise, fall = top.value[lane] - below.value[lane], top.value[lane] - above.value[lane]
        spacing = peak.ceiling - peak.theta
        # How the bend grows from point to point gives the skew, which far apart is not SKEW.
        earlier_rise = below.value[lane] - grid[max(point - 2, 0)].value[lane]
        growth = (rise + fall) / (earlier_rise - rise)
        growth = growth if point > 1 and growth > 1.5 else math.exp(SKEW * spacing)
        skew = math.log(growth)
        top_at = math.log((growth - 1) * (rise + fall / growth) / (rise + fall) / skew) / skew
        start = peak.theta + top_at * spacing
        peak.theta = start if peak.floor < start < peak.ceiling else peak.theta


@routine
def _climb(tracks: Any, peaks: Any, trials: Any, step: float, tolerance: float) -> None:
    below, middle, above = trials[0], trials[1], trials[2]
    up, down, ratio = math.expm1(SKEW * step), math.expm1(-SKEW * step), math.exp(2 * step)
    for peak in peaks:
        peak.low, peak.high = peak.floor, peak.ceiling
    for _ in range(MAX_STEPS):
        for lane in range(LANES):
            middle.strength[lane] = strength = math.exp(-2 * peaks[lane].theta)
            below.strength[lane], above.strength[lane] = strength * ratio, strength / ratio
        log_likelihood(*tracks, trials)
        going = False
        for lane in range(LANES):
            if peaks[lane].going:
                low, value, high = below.value[lane], middle.value[lane], above.value[lane]
                bend = (high - 2 * value + low) / (up + down)
                slope = (high - low - bend * (up - down - 2 * SKEW * step)) / (2 * step)
                going |= _newton(peaks[lane], value, slope, bend, tolerance)
        if not going:
            return


@inlined
def _newton(peak: Any, value: float, slope: float, bend: float, tolerance: float) -> bool:
    peak.low, peak.high = (peak.theta, peak.high) if slope > 0 else (peak.low, peak.theta)
    move = math.log(1 - slope / (bend * SKEW)) / SKEW
    safe = bend < 0 and peak.low <= peak.theta + move <= peak.high
    move = min(max(move if safe else (peak.low + peak.high) / 2 - peak.theta, -1.0), 1.0)
    peak.theta += move
    peak.height, peak.curvature = value + slope * move / 2, bend * SKEW**2
    enough = tolerance * min(max(math.sqrt(abs(peak.curvature)) / 3, 0.4), 1.0)
    peak.going = going = abs(move) > (enough if safe else tolerance**2)
    return going
