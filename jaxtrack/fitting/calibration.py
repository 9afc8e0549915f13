"""Hit errors measured from a sample of tracks, by the likelihood that measures their momenta.

The unknowns are an error for each axis, their correlation from hit to hit, and each track's
momentum. The Gaussian likelihood serves whatever the tails: they are white noise too. In a bulk,
the spread of those errors follows, and then the error that many hits share.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxtrack.detector.checks import BULK_ERRORS
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike
from jaxtrack.errors import InputError
from jaxtrack.fitting.error_problem import ErrorProblem, bounded, minimise, unbounded
from jaxtrack.fitting.estimating import cleaned
from jaxtrack.fitting.settings import Settings
from jaxtrack.fitting.shared_errors import measure_shared_errors
from jaxtrack.inference.local_errors import WINDOW, log_scatter
from jaxtrack.physics.models import get_model
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.convert import as_tracks
from jaxtrack.tracks.planes import with_plane_z

# More hits than these would not change any momentum by a tenth of its error.
_SAMPLE_HITS, _SHORTEST = 150_000, 8
_LONGEST = (1024, 256)  # hits of a track, in a small sample and in one that has enough anyway
_WHOLE_HITS, _MOST_HITS = 1_000_000, 100_000  # for the few long waves that a track has
_LEAST_SPREAD = 0.05
_SOME_BAD = 0.02  # of all hits: several times what chance marks as bad
_ROUNDS = 4  # of finding outliers and then errors
_AXES = {"xyz": [0, 1, 2], "xz": [0, 0, 2], "yz": [0, 0, 2]}  # a single view measures x for both
_NEGLIGIBLE = 0.1  # of a momentum's error


@dataclass(frozen=True)
class Calibration:
    """Measured hit errors, each with its standard deviation.

    Attributes:
        detector: with those errors. `detector.to_toml()` is its file.
        sigma, sigma_error: along x, y and z in cm. In a stack, the mean over active layers.
        tracks, hits: how many were used.
        shared_sigma_error: the uncertainty of `detector.shared_sigma`, if one was found.
    """

    detector: Detector
    sigma: np.ndarray
    sigma_error: np.ndarray
    correlation: float
    correlation_error: float
    tracks: int
    hits: int
    shared_sigma_error: np.ndarray | None = None

    def __repr__(self) -> str:
        axes = zip("xyz", self.sigma, self.sigma_error, strict=True)
        lines = [f"  {axis}: {value:.4g} +- {error:.2g} cm" for axis, value, error in axes if value]
        lines.append(f"  correlation: {self.correlation:.3f} +- {self.correlation_error:.3f}")
        detector = self.detector
        if detector.sigma_spread is not None:
            lines.append(f"  spread among stretches: {float(detector.sigma_spread):.0%}")
        if detector.mean_scale is not None:
            lines.append(f"  factor on the errors of means: {float(detector.mean_scale):.2f}")
        if self.shared_sigma_error is not None:
            axes = zip("xyz", detector.shared_sigma, self.shared_sigma_error, strict=True)
            sizes = ", ".join(f"{axis} {value:.3g} +- {error:.1g}" for axis, value, error in axes)
            lines.append(f"  shared over {float(detector.shared_length):.3g} cm: {sizes} cm")
        return "\n".join([f"Hit errors from {self.hits} hits on {self.tracks} tracks", *lines])


def calibrate(
    tracks: Any,
    detector: DetectorLike,
    *,
    columns: Any = None,
    units: str | None = None,
    **options: Any,
) -> Calibration:
    """Measure the hit errors of a detector from its tracks. The options are those of `fit`."""
    given = as_tracks(tracks, columns=columns, units=units)
    return measure_errors(given, Settings.of(detector, **options))[0]


def with_measured_errors(tracks: Tracks, settings: Settings) -> Settings:
    calibration, shifted = measure_errors(tracks, settings)
    return replace(
        settings, detector=calibration.detector, hit_errors="measured", shifted_errors=shifted
    )


def measure_errors(given: Tracks, settings: Settings) -> tuple[Calibration, Detector | None]:
    """Also the errors, one standard deviation off, that move momenta most, if that matters."""
    given = with_plane_z(given, settings.detector)
    settings = replace(settings, hit_errors="stated", precision="float64", stopping=False)
    start = _starting_errors(settings.detector.replace(**dict.fromkeys(BULK_ERRORS)))
    whole = _sample(given, replace(settings, detector=start), _WHOLE_HITS, _MOST_HITS)
    settings = replace(settings, unordered=False)
    longest = _LONGEST[int(np.minimum(whole.n_hits, _LONGEST[1]).sum() > _SAMPLE_HITS * 0.8)]
    tracks = _sample(whole, settings, _SAMPLE_HITS, longest)
    place = np.arange(len(tracks.points)) - np.repeat(tracks.offsets[:-1], tracks.n_hits)
    tracks = tracks.keep_hits(place < longest)
    values = np.array([0.0, 1e-3, -1e-3, unbounded(float(start.correlation)) + 1e-3])
    for _ in range(_ROUNDS):
        current = replace(settings, detector=_with_errors(start, values, given.axes))
        problem = ErrorProblem(tracks, current, values)
        ends = [minimise(problem.cost, guess, problem.scale) for guess in problem.starts()]
        best = min(ends, key=lambda end: problem.cost(end)[0])
        settled = np.abs(best[:4] - values).max() < 0.1
        values = best[:4]
        if settled:
            break

    covariance, response, curvature = problem.uncertainty(best)
    effect = np.mean(response * np.sqrt(curvature), axis=1)  # in each track's own errors
    size = np.sqrt(effect @ covariance @ effect)
    shifted = None
    if size > _NEGLIGIBLE or settings.beam:
        shifted = _with_errors(start, values + covariance @ effect / size, given.axes)
    detector, shared_error = _with_errors(start, values, given.axes), None
    # The paper's model has no cells, and a stack's planes share no error.
    if detector.is_bulk and get_model(settings.model).energy_loss:
        detector = detector.replace(sigma_spread=_spread(problem, given.views))
        detector, upper, share = measure_shared_errors(
            whole, replace(settings, detector=detector), weighted=problem.bad_share > _SOME_BAD
        )
        shared_error = None if detector.shared_sigma is None else share * detector.shared_sigma
        if shifted is not None or upper is not None:
            own = shifted or detector
            shifted = (upper or detector).replace(sigma=own.sigma, correlation=own.correlation)
    sigma = (
        detector.sigma if detector.is_bulk else detector.sigma[np.array(detector.active)].mean(0)
    )
    error, rho = np.sqrt(np.diag(covariance)), float(detector.correlation)
    sigma_error = sigma * error[_AXES[given.axes]]
    used = len(best) - 4, problem.hits, shared_error
    return Calibration(detector, sigma, sigma_error, rho, error[3] * (1 - rho**2), *used), shifted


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


def _sample(given: Tracks, settings: Settings, hits: int, longest: int) -> Tracks:
    """Cleaned tracks from all over the input, with about this many hits within `longest`."""
    long = np.flatnonzero(given.n_hits >= _SHORTEST)
    if not len(long):
        raise InputError(f"Measuring hit errors needs tracks of at least {_SHORTEST} hits.")
    stride = int(np.minimum(given.n_hits[long], longest).sum() / hits + 0.5) or 1
    return cleaned(given.take(long[::stride]), settings)


def _starting_errors(detector: Detector) -> Detector:
    if np.all(np.atleast_2d(detector.sigma).max(0)[: 3 if detector.is_bulk else 2] > 0):
        return detector
    return detector.with_sigma(float(np.max(detector.sigma)) or float(detector.pitch) / 30)


def _with_errors(start: Detector, values: np.ndarray, axes: str) -> Detector:
    correlation = bounded(values[3])
    return start.replace(sigma=start.sigma * np.exp(values[_AXES[axes]]), correlation=correlation)
