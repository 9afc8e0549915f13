"""`jaxtrack.calibrate`: hit errors and alignment, from the likelihood that measures the momenta."""

import warnings
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from jaxtrack.calibration.alignment import Aligner, Alignment
from jaxtrack.calibration.hit_errors import measure_hit_errors
from jaxtrack.calibration.layer_positions import placed_on_hits
from jaxtrack.calibration.measured import Measured
from jaxtrack.calibration.sampling import Progress, sample_of
from jaxtrack.detector.checks import BULK_ERRORS
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.measurements.layer_checks import SLOPES_IGNORED, unused_slopes
from jaxtrack.physics.checks import HUGE
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.planes import with_plane_z

_NEGLIGIBLE_EFFECT = 0.1  # of the sample's uncertainty on a momentum, in that momentum's own error
_ALIGNING_HITS, _ALIGNING_TRACKS = 300_000, 20_000
_SAME_ERRORS = 0.2  # a change of the hit errors that leaves the alignment as it is
_SAME_ALL_ROUND = 0.03  # errors this close become one, which changes no momentum and fits sooner
_ROUNDS = 4  # of measuring errors and then the alignment
_FURTHER = {
    "smoothing_length": "points smoothed over {} cm",
    "sigma_spread": "spread among tracks: {}",
    "mean_scale": "factor on the errors of means: {}",
    "step_rate": "sideways steps: {} in a cm",
    "step_size": "their size: {} cm",
    "interval_scale": "factor on the intervals, from the halves of the tracks: {}",
}


@dataclass(frozen=True)
class Calibration:
    """Measured hit errors, each with its standard deviation.

    Attributes
    ----------
    detector : Detector
        With those errors. `detector.to_toml()` is its file.
    sigma, sigma_error : (3,) array
        Along x, y and z in cm. In a stack, the mean over active layers.
    correlation, correlation_error : float
        Of the errors of neighbouring hits.
    tracks, hits : int
        How many were used.
    shared_sigma_error : (3,) array or None
        The uncertainty of `detector.shared_sigma` in cm, if one was found.
    slope, slope_error : (3,) array or None
        If the hits give slopes, the mean `sigma_slope` and its growth along and across the azimuth.
    alignment : Alignment or None
        Its errors and residuals, if it was measured.
    """

    detector: Detector
    sigma: np.ndarray
    sigma_error: np.ndarray
    correlation: float
    correlation_error: float
    tracks: int
    hits: int
    shared_sigma_error: np.ndarray | None = None
    slope: np.ndarray | None = None
    slope_error: np.ndarray | None = None
    alignment: Alignment | None = None

    def __repr__(self) -> str:
        axes = zip("xyz", self.sigma, self.sigma_error, strict=True)
        lines = [f"  {axis}: {value:.4g} +- {error:.2g} cm" for axis, value, error in axes if value]
        if self.correlation_error:
            lines.append(f"  correlation: {self.correlation:.3f} +- {self.correlation_error:.3f}")
        if self.slope is not None and self.slope_error is not None:
            names = "slope", "its growth along the azimuth", "its growth across the azimuth"
            slopes = zip(names, self.slope, self.slope_error, strict=True)
            lines += [f"  {name}: {x:.4g} +- {error:.2g}" for name, x, error in slopes if x]
        detector = self.detector
        for name, label in _FURTHER.items():
            if (value := getattr(detector, name)) is not None:
                error = (
                    f" +- {detector.uncertainty[name]:.2g}" if name in detector.uncertainty else ""
                )
                lines.append(f"  {label.format(f'{float(value):.3g}{error}')}")
        if self.shared_sigma_error is not None:
            axes = zip("xyz", detector.shared_sigma, self.shared_sigma_error, strict=True)
            sizes = ", ".join(f"{axis} {value:.3g} +- {error:.1g}" for axis, value, error in axes)
            lines.append(f"  shared over {float(detector.shared_length):.3g} cm: {sizes} cm")
        if detector.cell_length is not None:
            lines.append(f"  cells of at least {float(detector.cell_length):.3g} cm")
        if self.alignment is not None:
            lines.append(self.alignment.table(detector))
        return "\n".join([f"Hit errors from {self.hits} hits on {self.tracks} tracks", *lines])


def calibrate(
    tracks: Any,
    detector: DetectorLike,
    *,
    align: bool = False,
    progress: Progress | None = None,
    columns: Any = None,
    units: str | None = None,
    **options: Any,
) -> Calibration:
    """Measure the hit errors of a detector from its tracks and, if asked, its alignment.

    Parameters
    ----------
    tracks, detector, columns, units
        As for `fit`. Tracks need four hits in a stack, and eight in a bulk.
    align : bool
        Also measure each layer's shift, rotation and z, or each module's shift.
    progress : callable, optional
        It is called with the name of each stage and, within one, the steps done and their number.
    **options
        `particle`, `model`, `radiation`, `direction`, `unordered`, `paraxial`, `bunching` and
        `device`, as for `fit`. `sigma` is where the measurement starts.

    Returns
    -------
    Calibration
        Its `detector` is for later fits. Lengths are in cm.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 300.0, tracks=200, model="paper")
    >>> found = jt.calibrate(tracks, "silicon", model="paper", sigma=0.02)
    >>> bool(abs(found.sigma[0] / jt.get_detector("silicon").sigma[0, 0] - 1) < 0.05)
    True
    """
    given = as_tracks(tracks, columns=columns, units=units)
    settings = Settings.of(detector, **options)
    if np.ndim(align) or align not in (True, False):
        raise InputError("align is True or False.")
    return calibrated(given, settings, align=align, show=progress or (lambda *_: None))


def calibrated(given: Tracks, settings: Settings, *, align: bool, show: Progress) -> Calibration:
    if unused_slopes(given, settings.detector):
        warnings.warn(SLOPES_IGNORED, InputWarning, stacklevel=3)
    if align:
        return _aligned(with_plane_z(given, settings.detector), settings, show)
    return measure_errors(given, settings, show)[0]


def with_measured_errors(tracks: Tracks, settings: Settings, show: Progress) -> Settings:
    calibration, shifted = measure_errors(tracks, settings, show)
    return replace(
        settings, detector=calibration.detector, hit_errors="measured", shifted_errors=shifted
    )


def measure_errors(
    given: Tracks, settings: Settings, show: Progress
) -> tuple[Calibration, Detector | None]:
    """Also the errors, one standard deviation off, that move momenta most, if that matters."""
    found = measure_hit_errors(with_plane_z(given, settings.detector), _at_start(settings), show)
    detector = found.detector
    if detector.is_bulk and np.ptp(np.log(detector.sigma)) < _SAME_ALL_ROUND:
        detector = detector.replace(sigma=np.median(detector.sigma))

    def sigma(one: Detector) -> np.ndarray:
        return np.asarray(one.sigma if one.is_bulk else one.sigma[np.array(one.active)].mean(0))

    def slope(one: Detector) -> np.ndarray:
        growth = np.zeros(2) if one.slope_growth is None else one.slope_growth
        return np.append(one.sigma_slope[one.sigma_slope > 0].mean(), growth)

    correlation = float(detector.correlation), float(found.error_of(lambda one: one.correlation))
    calibration = Calibration(
        detector, sigma(detector), found.error_of(sigma), *correlation, found.tracks, found.hits
    )
    if detector.shared_sigma is not None:
        error = found.error_of(lambda one: one.shared_sigma)
        calibration = replace(calibration, shared_sigma_error=error)
    if np.any(detector.sigma_slope) and (error := found.error_of(slope)).any():
        calibration = replace(calibration, slope=slope(detector), slope_error=error)
    detector = detector.replace(uncertainty=_uncertainty(calibration, found))
    calibration = replace(calibration, detector=detector)
    matters = found.effect > _NEGLIGIBLE_EFFECT or settings.beam
    return calibration, found.shifted if matters else None


def _uncertainty(calibration: Calibration, found: Measured) -> dict[str, Any]:
    """Of all that was measured. A stack's layers are scaled together, and give their mean."""
    names = [x for x in ("correlation", *BULK_ERRORS) if getattr(found.detector, x) is not None]
    errors = {"sigma": calibration.sigma_error} | {x: found.error_of(attrgetter(x)) for x in names}
    if calibration.slope_error is not None:
        errors |= {
            "sigma_slope": calibration.slope_error[0],
            "slope_growth": calibration.slope_error[1:],
        }
    return {**found.detector.uncertainty, **_rounded(errors)}


def _rounded(errors: dict[str, Any]) -> dict[str, Any]:
    """To three digits, and without those of attributes that did not move."""
    digits = np.vectorize(lambda x: float(f"{min(x, HUGE):.3g}"))
    return {
        name: digits(x)
        for name, x in errors.items()
        if x is not None and np.any(x) and not np.isnan(x).any()
    }


def _at_start(settings: Settings) -> Settings:
    start = _starting_errors(settings.detector.replace(**dict.fromkeys(BULK_ERRORS)))
    return replace(settings, detector=start, hit_errors="stated")


def _aligned(given: Tracks, settings: Settings, show: Progress) -> Calibration:
    """Errors and alignment each need the other, so they are measured in turn."""
    settings, is_bulk = _at_start(settings), settings.detector.is_bulk
    tracks = sample_of(given, settings, _ALIGNING_HITS, _ALIGNING_TRACKS)
    if is_bulk:
        aligner = Aligner(tracks, replace(settings, unordered=False), show)
        # Until modules are placed, a fit allows for any step between them.
        unplaced = settings.detector.replace(modules=(), shift=None)
        found = measure_errors(given, replace(settings, detector=unplaced), show)[0]
        aligner.detector = found.detector.replace(
            modules=aligner.given.modules, shift=aligner.given.shift
        )
        aligner.settle(tracks, judged=False)
        aligner.settle(tracks, judged=True)
    else:
        detector = placed_on_hits(settings.detector, tracks)
        settings = replace(settings, detector=detector, unordered=False)
        aligner = Aligner(tracks, settings, show)
        aligner.settle(tracks, judged=False)
        for _ in range(_ROUNDS):
            before = aligner.detector
            found = measure_errors(tracks, replace(settings, detector=before), show)[0]
            aligner.detector = found.detector
            aligner.settle(tracks, judged=True)
            if np.allclose(found.detector.sigma, before.sigma, rtol=_SAME_ERRORS, atol=0):
                break
    if not aligner.result.converged:
        warnings.warn(
            "The alignment has not settled. Calibrate again from its result, and check the order"
            " of the layers and the direction of their axes.",
            InputWarning,
            stacklevel=4,
        )
    moves = {"shift": aligner.result.shift_error, "rotation": aligner.result.rotation_error}
    detector = aligner.detector.replace(uncertainty=found.detector.uncertainty | _rounded(moves))
    return replace(found, detector=detector, alignment=aligner.result)


def _starting_errors(detector: Detector) -> Detector:
    if np.all(np.atleast_2d(detector.sigma).max(0)[: 3 if detector.is_bulk else 2] > 0):
        return detector
    return detector.with_sigma(float(np.max(detector.sigma)) or float(detector.pitch) / 30)
