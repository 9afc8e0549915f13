"""The unknowns that stand for a detector's hit errors. Each starts at 0, and is of order 1."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from jaxtrack.detector.geometry import Detector
from jaxtrack.tracks.container import Tracks

_MOST_CORRELATED = 0.97  # errors that wander further than this look like scattering
_LONG_ENOUGH = 8  # hits: on shorter tracks a correlation cannot be told from scattering
_STEEP = 0.02  # the rms slope below which no error that grows with it is sought


class BulkErrors:
    """They are chosen so that each is measured apart from the others.

    SCATTER is the log of the scatter from hit to hit, and NOISE that of the error of a long mean.
    POWER is that of the shared error's power where the cells see it, over the power of that noise.
    """

    SCATTER, CORRELATION, SPREAD, NOISE, POWER, LENGTH = range(6)
    SHAPE, SHARED_SHAPE = (6, 7), (8, 9)
    STEP_RATE, STEP_SIZE = 10, 11
    widths = np.array([3, 1, 3, 1, 6, 1.5, 1, 1, 0.4, 0.4, 1, 1])
    LEAST_SPREAD = 0.04  # so that no track's scatter counts as better known than any model of it
    _USUAL_PITCHES = 20
    _USUAL_STEPS = 0.005, 2.0  # for each hit, and in hit errors: too small to be found one by one

    def __init__(self, start: Detector, tracks: Tracks) -> None:
        self.start, self._shapes = start, _shapes(tracks)
        self.stated = [*range(self.POWER), *self.SHAPE[: tracks.views]]
        if start.smoothing_length:  # such hits have no scatter of their own
            self.stated = [self.SCATTER, *self.SHAPE[: tracks.views]]
        self.shared_shape = self.SHARED_SHAPE[: tracks.views]
        self.cell_length, self.is_shared, self.has_steps = float(start.pitch), False, False

    def detector(self, values: np.ndarray, free: Any = ()) -> Detector:
        start = self.start
        before = float(start.correlation)
        rho = _correlation(before, values[self.CORRELATION])
        # Second differences have the variance 6 sigma^2 (1 - rho) (1 - rho / 3).
        size = np.sqrt((1 - before) * (3 - before) / (1 - rho) / (3 - rho))
        log_factor = values[self.SCATTER] + values.take(self.SHAPE) @ self._shapes
        sigma = start.sigma * size * np.exp(log_factor)
        lasting = (1 + rho) / (1 - rho)
        changes = {
            "sigma": sigma,
            "correlation": rho,
            "sigma_spread": np.hypot(self.LEAST_SPREAD, 0.15 * (1 + values[self.SPREAD])),
            "mean_scale": np.exp(values[self.NOISE]),
            "cell_length": self.cell_length,
        }
        if self.has_steps:
            rate, size = self._USUAL_STEPS * np.exp(values[[self.STEP_RATE, self.STEP_SIZE]])
            changes |= {
                "step_rate": rate / float(start.pitch),
                "step_size": size * np.median(sigma),
            }
        if self.is_shared:
            pitches = 1 + self._USUAL_PITCHES * np.exp(values[self.LENGTH])
            phase = pitches * float(start.pitch) / self.cell_length
            power = np.median(sigma) ** 2 * lasting * np.exp(values[self.POWER]) * (1 + phase**2)
            shape = np.exp(values.take(self.SHARED_SHAPE) @ self._shapes)
            changes["shared_sigma"] = np.sqrt(power / (2 * pitches)) * shape
            changes["shared_length"] = pitches * float(start.pitch)
        return replace(start, **changes)


def _shapes(tracks: Tracks) -> np.ndarray:
    """Two changes of ln sigma along x, y and z, which these tracks measure apart from each other
    and from a common factor. One that they cannot measure, as along a beam, is then one of them."""
    first, last = tracks.points.take([tracks.offsets[:-1], tracks.offsets[1:] - 1], 0, mode="clip")
    way = np.nan_to_num(last - first)[:, ["xyz".index(axis) for axis in tracks.axes]]
    way /= np.linalg.norm(way, axis=1, keepdims=True) + 1e-30
    information = ((np.eye(way.shape[1]) - way[:, None] * way[..., None]) ** 2).mean(0)
    basis = null_space(information.sum(0)[None])
    shapes = (basis @ np.linalg.eigh(basis.T @ information @ basis)[1]).T
    return shapes if tracks.views == 2 else np.r_[shapes[:, [0, 0, 1]], np.zeros((1, 3))]


class StackErrors:
    """The logs of factors on the errors of all layers. Those that are `optional` are not stated.

    Args:
        direction: (3, tracks) at the first hit.
    """

    SIZE, RATIO, DEPTH, SLOPE, ALONG, ACROSS, CORRELATION = range(7)
    widths = np.array([2.0, 0.5, 2, 2, 2, 2, 1])  # weak: what a sample cannot measure stays put

    def __init__(
        self,
        start: Detector,
        tracks: Tracks,
        direction: np.ndarray,
        *,
        has_slopes: bool,
        paraxial: bool,
    ) -> None:
        self.start, active, (*across, along) = start, np.array(start.active), direction
        steepness = float(np.sqrt(np.median(np.sum(np.square(across), 0) / along**2)))
        sigma = float(np.median(start.sigma[active, :2].min(1)))
        # Hit errors tilt each step, and that tilt would pass for a large error in depth.
        steep = steepness > max(_STEEP, 5 * sigma / float(start.pitch))
        self._depth = start.sigma[:, 2]
        self._growth = np.zeros(2) if start.slope_growth is None else start.slope_growth
        possible = {
            self.DEPTH: (steep and not paraxial, self._depth.any()),
            self.ALONG: (steep and has_slopes, self._growth[0] > 0),
            self.ACROSS: (steep and has_slopes and tracks.views == 2, self._growth[1] > 0),
            self.CORRELATION: (may_correlate(start, tracks, has_slopes), start.correlation != 0),
        }
        self.optional = [name for name, (seen, stated) in possible.items() if seen and not stated]
        self.stated = [
            self.SIZE,
            *[self.RATIO] * (tracks.views == 2 and not start.strips),
            *[self.SLOPE] * has_slopes,
            *(name for name, (seen, stated) in possible.items() if seen and stated),
        ]
        self._growth_unit = (np.max(start.sigma_slope) if has_slopes else 0) / (steepness + 1e-9)
        self._depth_unit = self._depth if self._depth.any() else active * sigma / (steepness + 1e-9)

    def detector(self, values: np.ndarray, free: Any) -> Detector:
        start, factor = self.start, np.exp(values)
        depth = self._depth_unit * factor[self.DEPTH] if self.DEPTH in free else self._depth
        across = start.sigma[:, :2] * factor[self.SIZE] * factor[self.RATIO] ** np.array([1, -1])
        changes: dict[str, Any] = {"sigma": np.column_stack([across, depth])}
        if self.SLOPE in free:
            changes["sigma_slope"] = start.sigma_slope * factor[self.SLOPE]
        if (grows := np.isin([self.ALONG, self.ACROSS], free)).any():
            units = np.where(self._growth > 0, self._growth, self._growth_unit)
            growth = units * factor[[self.ALONG, self.ACROSS]]
            changes["slope_growth"] = np.where(grows, growth, self._growth)
        if self.CORRELATION in free:
            before = float(start.correlation)
            changes["correlation"] = _correlation(before, values[self.CORRELATION])
        return replace(start, **changes)


def may_correlate(stack: Detector, tracks: Tracks, has_slopes: bool) -> bool:
    plain = not (has_slopes or (tracks.views == 2 and stack.couples_views))
    return bool(plain and np.median(tracks.n_hits) >= _LONG_ENOUGH)


def _correlation(start: float, change: float) -> np.float64:
    unbounded = np.arctanh(np.clip(start / _MOST_CORRELATED, -0.99, 0.99))
    return np.float64(_MOST_CORRELATED * np.tanh(unbounded + change))
