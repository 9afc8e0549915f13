"""Measuring the hit errors of a bulk.

The unknowns are an error for each axis, their correlation from hit to hit, and each track's
momentum. The spread of those errors follows, and then the error that many hits share.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxtrack.calibration.error_problem import ErrorProblem, bounded, minimise, unbounded
from jaxtrack.calibration.sampling import (
    LONGEST,
    NEGLIGIBLE_EFFECT,
    WHOLE_TRACK,
    first_hits,
    sample_of,
)
from jaxtrack.calibration.shared_errors import measure_shared_errors
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.inference.local_errors import WINDOW, log_scatter
from jaxtrack.physics.models import get_model
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_SAMPLE_HITS = 150_000  # more would not change any momentum by a tenth of its error
_SHORTER = 256  # in place of LONGEST, in a sample that has enough hits anyway
_WHOLE_HITS = 1_000_000  # for the few long waves that a track has
_FIRST_TRACKS = 100
_LEAST_SPREAD = 0.05
_SOME_BAD = 0.02  # of all hits: several times what chance marks as bad
_ROUNDS = 4  # of finding outliers and then errors
_AXES = {"xyz": [0, 1, 2], "xz": [0, 0, 2], "yz": [0, 0, 2]}  # a single view measures x for both


class BulkErrors(NamedTuple):
    """The detector with its measured errors, and their standard deviations.

    Attributes:
        shifted: with the errors one standard deviation off, or None if that hardly matters.
        relative_error: of `sigma`, along x, y and z.
        tracks, hits: how many were used.
    """

    detector: Detector
    shifted: Detector | None
    relative_error: np.ndarray
    atanh_correlation_error: float
    shared_sigma_error: np.ndarray | None
    tracks: int
    hits: int


def measure_bulk_errors(given: Tracks, settings: Settings) -> BulkErrors:
    """From a sample of these tracks, starting at the errors of `settings.detector`."""
    start = settings.detector
    whole = sample_of(given, settings, _WHOLE_HITS, WHOLE_TRACK)
    settings = replace(settings, unordered=False)
    has_enough = np.minimum(whole.n_hits, _SHORTER).sum() > _SAMPLE_HITS * 0.8
    longest = _SHORTER if has_enough else LONGEST
    tracks = first_hits(sample_of(whole, settings, _SAMPLE_HITS, longest), longest)
    values = np.array([0.0, 1e-3, -1e-3, unbounded(float(start.correlation)) + 1e-3])
    if (stride := len(tracks) // _FIRST_TRACKS) > 1:  # a few tracks come close, and cheaply
        with suppress(InputError):  # others may still be fitted
            values = _settled(tracks.take(slice(None, None, stride)), settings, values)[1][:4]
    problem, best = _settled(tracks, settings, values)
    values = best[:4]

    covariance, response, curvature = problem.uncertainty(best)
    effect = np.mean(response * np.sqrt(curvature), axis=1)  # in each track's own errors
    size = np.sqrt(effect @ covariance @ effect)
    shifted = None
    if size > NEGLIGIBLE_EFFECT or settings.beam:
        shifted = _with_errors(start, values + covariance @ effect / size, given.axes)
    detector, shared_error = _with_errors(start, values, given.axes), None
    if get_model(settings.model).energy_loss:  # the paper's model has no cells
        detector = detector.replace(sigma_spread=_spread(problem, given.views))
        detector, upper, share = measure_shared_errors(
            whole, replace(settings, detector=detector), weighted=problem.bad_share > _SOME_BAD
        )
        shared_error = None if detector.shared_sigma is None else share * detector.shared_sigma
        if shifted is not None or upper is not None:
            own = shifted or detector
            shifted = (upper or detector).replace(sigma=own.sigma, correlation=own.correlation)
    error, used = np.sqrt(np.diag(covariance)), (len(best) - 4, problem.hits)
    return BulkErrors(detector, shifted, error[_AXES[given.axes]], error[3], shared_error, *used)


def _settled(
    tracks: Tracks, settings: Settings, values: np.ndarray
) -> tuple[ErrorProblem, np.ndarray]:
    """Outliers and errors are found in turn. It gives the last problem, and its minimum."""
    for _ in range(_ROUNDS):
        detector = _with_errors(settings.detector, values, tracks.axes)
        problem = ErrorProblem(tracks, replace(settings, detector=detector), values)
        ends = [minimise(problem.cost, guess, problem.scale) for guess in problem.starts()]
        best = min(ends, key=lambda end: problem.cost(end)[0]) if len(ends) > 1 else ends[0]
        if np.abs(best[:4] - values).max() < 0.1:
            break
        values = best[:4]
    return problem, best


def _spread(problem: ErrorProblem, views: int) -> float | None:
    """The rms of ln(error) among stretches of bunches, beyond chance. None if there is none."""
    if problem.prepared.hits.values.count is None:
        return None
    with jax.enable_x64(True):
        value, weight = map(
            np.asarray, jax.jit(log_scatter, static_argnums=1)(problem.prepared.hits, views)
        )
    stretches = np.arange(0, len(value), 2 * WINDOW)
    value, weight = (np.add.reduceat(x, stretches).ravel() for x in (weight * value, weight))
    if (weight > 10).sum() < 10:
        return None
    value, chance = value[weight > 10] / weight[weight > 10], 1 / weight[weight > 10]
    excess = np.var(value) - chance.mean() * (1 + 4 * np.sqrt(2 / len(value)))
    return float(np.sqrt(excess) / 2) if excess > (2 * _LEAST_SPREAD) ** 2 else None


def _with_errors(start: Detector, values: np.ndarray, axes: str) -> Detector:
    correlation = bounded(values[3])
    return start.replace(sigma=start.sigma * np.exp(values[_AXES[axes]]), correlation=correlation)
