"""The errors of a stack's positions, slopes and depths, from a sample of tracks of any length.

Errors that the detector does not state are added one by one, and only if the tracks demand them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.calibration.error_problem import bounded, unbounded
from jaxtrack.calibration.linearised import Errors
from jaxtrack.calibration.linearised_sample import LinearisedSample, Marginal
from jaxtrack.detector.geometry import Detector
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

# The unknowns: logs of factors on the errors, and the correlation as `unbounded` gives it.
X, Y, DEPTH, SLOPE, ALONG, ACROSS, CORRELATION = range(7)
_ROUNDS, _SETTLED = 5, 0.15  # of finding outliers and then errors
_STEP = 0.03  # for derivatives
_WORTH_TRYING, _SIGNIFICANT = 0.5, 6.0  # gains in ln L: before the other errors follow, and after
_LONG_ENOUGH = 8  # hits: on shorter tracks a correlation cannot be told from scattering
_STEEP = 0.02  # the rms slope below which no error that grows with it is sought
_PRIOR_WIDTHS = np.array([2.0, 2, 2, 2, 2, 2, 1])  # weak: what a sample cannot measure stays put
_BETWEEN_AXES = 1.0  # and so does the ratio of the errors along x and y


class StackErrors(NamedTuple):
    """`uncertainty` is the standard deviation of each unknown, and 0 if it was not measured.

    `shifted` has the errors, one standard deviation off, that move the momenta most. `effect` is
    how far they move them, in each track's own errors.
    """

    detector: Detector
    uncertainty: np.ndarray
    shifted: Detector
    effect: float
    tracks: Tracks


def measure_stack_errors(tracks: Tracks, settings: Settings) -> StackErrors:
    """From cleaned tracks. The detector's errors, which must not be 0, are the start."""
    sample = LinearisedSample(tracks, settings)
    model = _ErrorModel(sample, paraxial=settings.paraxial)
    values, free = model.start, model.stated
    for number in range(_ROUNDS):
        if number:
            sample = LinearisedSample(
                tracks, replace(settings, detector=model.detector(values, free))
            )
        cost = _Cost(model, sample)
        before, had = values, free
        values, lowest, covariance = _minimum(cost, values, free)
        for unknown in (x for x in model.optional if x not in free):
            wider = (*free, unknown)
            ladder = (-0.1, -0.02, 0.02, 0.1) if unknown == CORRELATION else (-4, -2.5, -1)
            starts = [np.where(np.arange(7) == unknown, x, values) for x in ladder]
            costs = [cost(start, wider) for start in starts]
            if min(costs) < lowest - _WORTH_TRYING:
                found = _minimum(cost, starts[np.argmin(costs)], wider)
                if found[1] < lowest - _SIGNIFICANT:
                    (values, lowest, covariance), free = found, wider
        if free == had and np.abs(values - before).max() < _SETTLED:
            break

    response = cost.momentum_response(values, free)
    effect = float(np.sqrt(response @ covariance @ response))
    shifted = model.detector(values + covariance @ response / (effect + 1e-30), free)
    uncertainty = np.sqrt(np.diag(covariance))
    uncertainty[Y] = uncertainty[Y if Y in free else X]
    return StackErrors(model.detector(values, free), uncertainty, shifted, effect, sample.tracks)


def errors_of(detector: Detector, sample: LinearisedSample) -> Errors:
    """As a trial for tracks that were linearised with other errors."""
    now, then = (np.asarray(x.sigma)[:, :2].sum(0) for x in (detector, sample.detector))
    factors = (now / then)[[1, 0] if sample.tracks.axes == "yz" else [0, 1]] ** 2
    slopes = sample.blocks[0].tracks.hits.slopes is not None
    growth = np.zeros(2) if detector.slope_growth is None else detector.slope_growth
    correlated = sample.options.correlated or _may_correlate(sample)
    rho = np.float64(detector.correlation) if correlated else None
    own: Any = factors, detector.sigma[:, 2], detector.sigma_slope, growth if slopes else None, rho
    return Errors(*own)


def _may_correlate(sample: LinearisedSample) -> bool:
    plain = not sample.options.coupled and sample.blocks[0].tracks.hits.slopes is None
    return bool(plain and np.median(sample.tracks.n_hits) >= _LONG_ENOUGH)


class _ErrorModel:
    """Which errors are `stated`, which are `optional`, and the detector that has given ones."""

    def __init__(self, sample: LinearisedSample, *, paraxial: bool) -> None:
        self.given = given = sample.detector
        active, (*across, along) = np.array(given.active), sample.direction
        steepness = float(np.sqrt(np.median(np.sum(np.square(across), 0) / along**2)))
        sigma = float(np.median(given.sigma[active, :2].min(1)))
        # Hit errors tilt each step, and that tilt would pass for a large error in depth.
        steep = steepness > max(_STEEP, 5 * sigma / float(given.pitch))
        has_slopes = sample.blocks[0].tracks.hits.slopes is not None

        self.depth, self.growth = given.sigma[:, 2], np.zeros(2)
        self.growth = self.growth if given.slope_growth is None else given.slope_growth
        possible = {
            DEPTH: (steep and not paraxial, self.depth.any()),
            ALONG: (steep and has_slopes, self.growth[0] > 0),
            ACROSS: (steep and has_slopes and sample.tracks.views == 2, self.growth[1] > 0),
            CORRELATION: (_may_correlate(sample), given.correlation != 0),
        }
        self.optional = [name for name, (seen, stated) in possible.items() if seen and not stated]
        self.stated: tuple[int, ...] = (
            X,
            *[Y] * (sample.tracks.views == 2 and not given.strips),
            *[SLOPE] * has_slopes,
            *(name for name, (seen, stated) in possible.items() if seen and stated),
        )
        self.start = np.append(np.zeros(6), unbounded(float(given.correlation)))
        self.units = np.full(2, np.max(given.sigma_slope) if has_slopes else 0) / (steepness + 1e-9)
        self.depth_unit = self.depth if self.depth.any() else active * sigma / (steepness + 1e-9)

    def detector(self, values: np.ndarray, free: tuple[int, ...]) -> Detector:
        given, factor = self.given, np.exp(values)
        depth = self.depth_unit * factor[DEPTH] if DEPTH in free else self.depth
        across = given.sigma[:, :2] * factor[[X, Y if Y in free else X]]
        changes: dict[str, Any] = {"sigma": np.column_stack([across, depth])}
        if SLOPE in free:
            changes["sigma_slope"] = given.sigma_slope * factor[SLOPE]
        if (grows := np.isin([ALONG, ACROSS], free)).any():
            units = np.where(self.growth > 0, self.growth, self.units)
            changes["slope_growth"] = np.where(grows, units * factor[[ALONG, ACROSS]], self.growth)
        if CORRELATION in free:
            changes["correlation"] = np.float64(bounded(values[CORRELATION]))
        return replace(given, **changes)


class _Cost:
    """Minus the log-posterior of the unknowns, of which only the `free` ones count."""

    def __init__(self, model: _ErrorModel, sample: LinearisedSample) -> None:
        self.model, self.sample, self.marginal = model, sample, Marginal(sample)

    def __call__(self, values: np.ndarray, free: tuple[int, ...], *, near: bool = False) -> float:
        """It is faster `near` the values of the last call that was not."""
        pulls = (values / _PRIOR_WIDTHS)[list(free)]
        apart = (values[X] - values[Y]) / _BETWEEN_AXES * (Y in free)
        likelihood = self.marginal.near if near else self.marginal.at
        return float(pulls @ pulls + apart**2) / 2 - likelihood(self._errors(values, free))

    def momentum_response(self, values: np.ndarray, free: tuple[int, ...]) -> np.ndarray:
        """How each unknown moves the momenta, on average and in each track's own errors."""

        def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            curves, trials = self.marginal.curves(self._errors(values, free)), self.marginal.trials
            weight = np.exp(curves - curves.max(0))
            mean = (weight * trials).sum(0) / weight.sum(0)
            variance = (weight * (trials - mean) ** 2).sum(0) / weight.sum(0)
            return mean, np.sqrt(variance + (trials[1] - trials[0]) ** 2 / 12)

        self(values, free)
        (mean, width), response = moments(values), np.zeros(len(values))
        for unknown in free:
            moved = moments(values + _STEP * (np.arange(len(values)) == unknown))[0]
            response[unknown] = np.mean((moved - mean) / width) / _STEP
        return response

    def _errors(self, values: np.ndarray, free: tuple[int, ...]) -> Errors:
        return errors_of(self.model.detector(values, free), self.sample)


def _minimum(
    cost: Callable[..., float], start: np.ndarray, free: tuple[int, ...]
) -> tuple[np.ndarray, float, np.ndarray]:
    """By Newton's method with differences: the place, the value, and the covariance there."""
    axes, near = np.eye(len(start))[list(free)], partial(cost, free=free, near=True)
    best, lowest = start, cost(start, free)
    for _ in range(15):
        up, down = (np.array([near(best + h * x) for x in axes]) for h in (_STEP, -_STEP))
        middle = near(best)
        curvature = np.diag(up + down - 2 * middle)
        for i, j in zip(*np.triu_indices(len(free), 1), strict=True):
            both = near(best + _STEP * (axes[i] + axes[j]))
            curvature[i, j] = curvature[j, i] = both - up[i] - up[j] + middle
        size, modes = np.linalg.eigh(curvature / _STEP**2)
        covariance = modes / np.maximum(np.abs(size), _PRIOR_WIDTHS.max() ** -2) @ modes.T
        step = -(covariance @ (up - down) / (2 * _STEP)) @ axes
        step /= max(np.abs(step).max(), 1)
        while (value := cost(best + step, free)) > lowest and np.abs(step).max() > 1e-3:
            step /= 3
        gain = lowest - value
        if gain > 0:
            best, lowest = best + step, value
        if gain < 0.1 or np.abs(step).max() < _STEP / 2:
            break
    return best, lowest, axes.T @ covariance @ axes
