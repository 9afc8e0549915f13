"""The fit's own likelihood of a sample against the hit errors, with each momentum integrated out.

It comes from the fit's compiled code, which gives every track's curve at trials that all share.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxtrack.calibration.sampling import usable_tracks
from jaxtrack.calibration.spectrum import best_spectrum
from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.estimator import Estimate
from jaxtrack.runtime.running import TRIALS, Runner
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_WILD = 0.005  # the share of tracks at either end that the spectrum need not reach
_BELOW, _ABOVE = 0.7, 1.7  # how far it reaches beyond the others, in ln p
_MOVED = 0.3  # in ln p: momenta that move further need other trials


class Evaluation(NamedTuple):
    """For each track: its ln L, that of its scatter, and the mean and the rms of its ln p."""

    log_likelihood: np.ndarray
    scatter: np.ndarray
    log_p: np.ndarray
    width: np.ndarray


class Marginal:
    """Of cleaned tracks, for detectors of the same kind as that of the settings.

    Attributes:
        result, usable: the fit with the errors of the last `centre`, and the tracks that have one.
        only_scatter: whether to leave out all but the scatter from hit to hit within cells.
    """

    def __init__(self, tracks: Tracks, settings: Settings, **options: Any) -> None:
        self.run = Runner(tracks, settings, isotropic=False, **options)
        self._blocks = [self.run.block(lanes) for _, lanes in self.run.tasks]
        self.only_scatter = False

    def centre(self, detector: Detector) -> None:
        """Choose the trials that suit these errors. Only evaluations since then compare."""
        self.result, peak = self.run.run(lambda x: (x.result, x.peak), detector, ready=self._blocks)
        self.usable = usable_tracks(self.result)
        middle = np.minimum(peak.log_p, peak.low + 1)[self.usable]  # a straight track has none
        low, high = np.quantile(middle, [_WILD, 1 - _WILD])
        trials = np.linspace(low - _BELOW, high + _ABOVE, TRIALS)
        self._trials = np.tile(trials[:, None], len(peak.low))
        self.restart()

    def restart(self) -> None:
        """Keep the trials, for a detector that divides the tracks into other cells."""
        self._first: Any = None
        self._log_p: list[np.ndarray] = []
        self._spectrum: np.ndarray | None = None

    def is_centred(self) -> bool:
        """Whether the momenta of the latest evaluation are near those that chose the trials."""
        return bool(np.median(abs(self._log_p[1] - self._log_p[0])) < _MOVED)

    def __call__(self, detector: Detector) -> Evaluation:
        def wanted(found: Estimate) -> Any:
            assert found.at_trials is not None
            points, cells = np.asarray(found.workings.kept).sum(0), found.workings.cells
            scatter = cells.scatter.log_likelihood if cells else 0 * points
            return *found.at_trials[:2], points, scatter

        found = self.run.run(wanted, detector, self._trials, self._blocks)
        p, curves, points, scatter = (x[..., self.usable] for x in found)
        with np.errstate(invalid="ignore", divide="ignore"):
            curves = logsumexp(curves, axis=0) if len(curves) > 1 else curves[0]
            now = np.log(p[0]), curves, points
        self._first = self._first or tuple(map(np.nan_to_num, now))
        # A track that has lost a point has a likelihood of other data. It must not vote.
        same = (points == self._first[2]) & np.isfinite((now[0] + curves).sum(0))
        log_p, curves = (np.where(same, x, y) for x, y in zip(now[:2], self._first, strict=False))
        each, self._spectrum, _ = best_spectrum(curves, self._spectrum)
        each = (scatter := np.nan_to_num(scatter)) + (0 if self.only_scatter else each)
        weight = np.exp(curves - curves.max(0))
        weight /= weight.sum(0)
        mean = (weight * log_p).sum(0)
        self._log_p = [*self._log_p[:1], mean] if self._log_p else [mean, mean]
        # The straggling of a range keeps any momentum from being better than 2%.
        width = np.sqrt((weight * (log_p - mean) ** 2).sum(0) + 0.02**2)
        return Evaluation(each, scatter, mean, width)
