"""The two halves of a track measure its momentum apart. How far they differ needs no truth."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.conclusion import Result
from jaxtrack.inference.posterior import Interval
from jaxtrack.runtime.running import TRIALS, Runner, own_row
from jaxtrack.tracks.container import Tracks, offsets_of

# A momentum's likelihood is nearest to a Gaussian in the cube root of the kicks' variance.
POWER = -2 / 3
STRAIGHT = 4.0  # the relative error in that power of a track with no scattering to see
# The error in ln p of a whole track, beyond which its halves say too little to be compared.
_VAGUEST = 0.3
_CLIPPED, _CLIPPED_SQUARE = 2.0, 0.9205  # pulls, and the mean square of a unit Gaussian then
WIDTH_ERROR = 0.8  # of that width from one pull


class Halves(NamedTuple):
    """What each half says of the momentum at its track's start. NaN where it has no fit."""

    first: Interval
    second: Interval

    @classmethod
    def of(cls, run: Runner, whole: Result, detector: Detector | None = None) -> "Halves":
        """`whole` is the fit of the runner's tracks, which tells their particles and directions."""
        early, late = (run.of_pieces(x) for x in halves_of(run, whole))
        second = momenta(late, whole, detector)
        with np.errstate(all="ignore"):
            trials = np.nan_to_num(np.log(second), posinf=99)[np.arange(TRIALS) % 3]
        result, carried = early.run(lambda x: (x.result, x.at_trials.p), detector, trials)  # type: ignore[union-attr]
        carried = own_row(carried[:, :3], whole.hypothesis)
        return cls(_of_its_particle(early, result, whole), Interval(*np.maximum(carried, second)))

    def log_ratio(self) -> np.ndarray:
        """Of the first momentum to the second. NaN if both halves are straight."""
        with np.errstate(all="ignore"):
            return np.asarray(np.log(np.divide(self.first.p, self.second.p)))

    def pulls(self) -> np.ndarray:
        """That difference, over the errors on the sides that face each other."""
        first, second = (np.array(x, float) ** POWER for x in self)
        higher = first[0] < second[0]
        facing = np.where(higher, [first[1], second[2]], [first[2], second[1]])
        return np.asarray((second[0] - first[0]) / np.hypot(*(facing - [first[0], second[0]])))


def halves_of(run: Runner, whole: Result) -> tuple[Tracks, Tracks]:
    """In order of travel. They share the middle hit, so that no matter lies between them."""
    tracks = run.tracks
    backward = np.array([way for _, way in run.hypotheses])[whole.hypothesis]
    n, middle = tracks.n_hits, tracks.n_hits // 2
    start = np.where(backward, tracks.offsets[1:] - 1, tracks.offsets[:-1])

    def part(first: Any, counts: np.ndarray) -> Tracks:
        offsets = offsets_of(counts)
        number = np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], counts)
        rows = start.repeat(counts) + np.where(backward.repeat(counts), -number, number)
        return replace(tracks, stops=None, leaves=None).with_rows(rows, offsets)

    return part(0, np.minimum(middle + 1, n)), part(middle, n - middle)


def momenta(run: Runner, whole: Result, detector: Detector | None) -> Interval:
    """Of pieces of tracks, each as the particle that its `whole` track was."""
    return _of_its_particle(run, run.run(lambda found: found.result, detector), whole)


def can_be_halved(whole: Result) -> np.ndarray:
    """Which tracks are measured well enough. Their halves' difference hardly depends on that."""
    p, low, high = whole.numbers.by_scattering
    with np.errstate(invalid="ignore"):
        return np.asarray(np.log(np.divide(high, low)) / 2 < _VAGUEST) & np.isfinite(p)


def relative_errors(momentum: Interval) -> np.ndarray:
    """Half of each interval in p^POWER, over that. It is at most `STRAIGHT`."""
    p, low, high = np.array(momentum, float) ** POWER
    return np.asarray(STRAIGHT / np.maximum(2 * p * STRAIGHT / (low - high), 1))


def pull_width(pulls: np.ndarray) -> tuple[float, float]:
    """Huber's robust rms of finite pulls, and its statistical error."""
    width = np.abs(pulls).mean()
    for _ in range(20):
        width = np.sqrt(np.minimum(pulls**2, (_CLIPPED * width) ** 2).mean() / _CLIPPED_SQUARE)
    return float(width), float(width * WIDTH_ERROR / np.sqrt(len(pulls)))


def _of_its_particle(run: Runner, result: Result, whole: Result) -> Interval:
    particle = whole.hypothesis // (1 + run.options.both_directions)
    own: list[Any] = [own_row(x, particle) for x in result.numbers.particles.momentum]
    return Interval(*own)
