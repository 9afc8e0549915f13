"""The filter of `kalman/step.py` for scattering at the hits only, in either precision."""

import math
from typing import Any

import numpy as np

from jaxtrack.estimate.native.compiling import LANES, fields, inlined, routine
from jaxtrack.estimate.native.elementary import exp, log


def step_type(dtype: Any) -> np.dtype:
    """`weight` is that of the kick at a step's start, and `variance` that of the hit at its end.

    Step 0 only holds the errors of the first hit. A track's real steps follow, and then padding.
    """
    return np.dtype(fields("real length weight", 1, dtype) + fields("rise variance", 2, dtype))


def trial_type(dtype: Any) -> np.dtype:
    """The determinant of the innovations is _RESCALE ** scalings / product."""
    sums = fields("strength excess_chi2 product scalings", 1, dtype)
    state = fields("offset slope aa ab bb", 2, dtype)
    return np.dtype(fields("theta value bound") + sums + state)


# `with_a` and `with_b` are the covariance of the first step's slope with the present state.
ENDS = np.dtype(fields("chi2 with_a with_b first_slope last_slope first_bb last_bb", 2))
_ONE, _RESCALE = np.float32(1), np.float32(2**60)  # plain numbers would turn float32 into float64


@routine
def weigh(tracks: tuple[Any, int, bool], trials: Any) -> None:
    """Fill in the `value` of each trial: the log-likelihood at its `theta`, less a constant.

    `tracks` are the steps, the number of views, and whether their errors are alike. If there is
    one view, the second is empty.
    """
    steps, views, alike = tracks
    _begin(steps, trials)
    expected = np.float32(views)
    for i in range(2, len(steps)):
        step = steps[i]
        for number in range(len(trials)):
            trial = trials[number]
            if alike:
                for lane in range(LANES):
                    gains = _advance_covariance(step, trial, 0, lane)
                    _add(step, trial, lane, gains, gains, gains[1], expected)
            else:
                for lane in range(LANES):
                    one = _advance_covariance(step, trial, 0, lane)
                    other = _advance_covariance(step, trial, 1, lane)
                    _add(step, trial, lane, one, other, one[1] * other[1], expected)
    for number in range(len(trials)):
        trial = trials[number]
        for lane in range(LANES):
            logs = trial.scalings[lane] * math.log(2.0**60) - log(np.float64(trial.product[lane]))
            trial.value[lane] = -(trial.excess_chi2[lane] + (views if alike else 1) * logs) / 2


@routine
def describe(steps: Any, trials: Any, ends: Any) -> None:
    """For one trial: the chi-square, and the smoothed slopes of the first and the last step."""
    _begin(steps, trials)
    trial = trials[0]
    for view in range(2):
        for lane in range(LANES):
            at = view, lane
            ends.chi2[at], ends.with_a[at] = 0.0, trial.ab[at]
            ends.with_b[at] = ends.first_bb[at] = ends.last_bb[at] = trial.bb[at]
            ends.first_slope[at] = ends.last_slope[at] = trial.slope[at]
    for i in range(2, len(steps)):
        step = steps[i]
        for lane in range(LANES):
            _smooth(step, trial, ends, 0, lane)
            _smooth(step, trial, ends, 1, lane)


@routine
def _begin(steps: Any, trials: Any) -> None:
    first, step = steps[0], steps[1]
    for number in range(len(trials)):
        trial = trials[number]
        for lane in range(LANES):
            trial.strength[lane] = exp(-2 * trial.theta[lane])
        for lane in range(LANES):
            trial.excess_chi2[lane], trial.product[lane], trial.scalings[lane] = 0, 1, 0
            inverse = _ONE / step.length[lane]
            for view in range(2):
                at = view, lane
                trial.offset[at], trial.slope[at] = 0, step.rise[at] * inverse
                trial.aa[at], trial.ab[at] = step.variance[at], step.variance[at] * inverse
                trial.bb[at] = (first.variance[at] + step.variance[at]) * inverse * inverse


@inlined
def _advance_covariance(step: Any, trial: Any, view: int, lane: int) -> Any:
    """The innovation's precision, the share of it that is left as offset, and the slope's gain."""
    at, length = (view, lane), step.length[lane]
    bb = trial.bb[at] + trial.strength[lane] * step.weight[lane]
    ab = trial.ab[at] + length * bb
    aa = trial.aa[at] + length * (trial.ab[at] + ab)
    precision = _ONE / (aa + step.variance[at])
    left, gain = step.variance[at] * precision, ab * precision
    trial.aa[at], trial.ab[at], trial.bb[at] = aa * left, ab * left, bb - gain * ab
    return precision, left, gain


@inlined
def _advance_mean(step: Any, trial: Any, view: int, lane: int, gains: Any) -> Any:
    """How far the prediction misses the hit."""
    at, (_, left, gain) = (view, lane), gains
    miss = trial.offset[at] + step.length[lane] * trial.slope[at] - step.rise[at]
    trial.offset[at], trial.slope[at] = miss * left, trial.slope[at] - gain * miss
    return miss


@inlined
def _add(step: Any, trial: Any, lane: int, one: Any, other: Any, factor: Any, chi2: Any) -> None:
    """Advance both views with their gains, and add to the sums. `chi2` is what is expected."""
    first = _advance_mean(step, trial, 0, lane, one)
    second = _advance_mean(step, trial, 1, lane, other)
    excess = first * first * one[0] - chi2 + second * second * other[0]
    trial.excess_chi2[lane] += step.real[lane] * excess
    product = trial.product[lane] * (factor if step.real[lane] else _ONE)
    small = product < _ONE / _RESCALE
    trial.product[lane] = product * _RESCALE if small else product
    trial.scalings[lane] = trial.scalings[lane] + _ONE if small else trial.scalings[lane]


@inlined
def _smooth(step: Any, trial: Any, ends: Any, view: int, lane: int) -> None:
    precision, left, gain = gains = _advance_covariance(step, trial, view, lane)
    at, miss = (view, lane), _advance_mean(step, trial, view, lane, gains)
    with_a = (ends.with_a[at] + step.length[lane] * ends.with_b[at]) * step.real[lane]
    ends.with_a[at], ends.with_b[at] = with_a * left, ends.with_b[at] - gain * with_a
    ends.first_slope[at] -= with_a * precision * miss
    ends.first_bb[at] -= with_a * precision * with_a
    ends.chi2[at] += miss * miss * precision * step.real[lane]
    if step.real[lane]:
        ends.last_slope[at], ends.last_bb[at] = trial.slope[at], trial.bb[at]
