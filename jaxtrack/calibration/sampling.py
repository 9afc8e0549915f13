"""Choosing the tracks and the hits that a calibration uses."""

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.inference.pilot import Pilot
from jaxtrack.inference.preparation import Judgement
from jaxtrack.inference.status import Status
from jaxtrack.runtime.blocks import Lanes, blocks
from jaxtrack.runtime.estimating import cleaned
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

LONGEST = 1024  # hits of a track that are used to measure each hit's own error
WHOLE_TRACK = 100_000  # the same where a track's few long waves are needed
NEGLIGIBLE_EFFECT = 0.1  # of the sample's uncertainty on a momentum, in that momentum's own error
_SHORTEST = {False: 4, True: 8}  # hits of a track, in a stack and in a bulk
_BAD_SCALE = 2  # a hit whose `scale` is above this lies in a bad stretch


def sample_of(
    given: Tracks, settings: Settings, hits: int, longest: int, tracks: float = np.inf
) -> Tracks:
    """Cleaned tracks from all over the input, with about this many hits within `longest`."""
    shortest = _SHORTEST[settings.detector.is_bulk]
    long = np.flatnonzero(given.n_hits >= shortest)
    if not len(long):
        raise InputError(f"Calibration needs tracks of at least {shortest} hits.")
    excess = max(np.minimum(given.n_hits[long], longest).sum() / hits, len(long) / tracks)
    return cleaned(given.take(long[:: int(excess + 0.5) or 1]), settings)


def first_hits(tracks: Tracks, count: int) -> Tracks:
    place = np.arange(len(tracks.points)) - np.repeat(tracks.offsets[:-1], tracks.n_hits)
    return tracks.keep_hits(place < count)


def usable_tracks(pilot: Pilot) -> np.ndarray:
    """The indices of those that the pilot has fitted under every hypothesis."""
    return np.flatnonzero((pilot.status == Status.ok) & np.isfinite(pilot.log_p).all(0))


def good_hits(judged: Judgement) -> np.ndarray:
    """Those that are neither outliers nor in a bad stretch."""
    kept, _, scale = judged
    return np.asarray(kept if scale is None else kept & (scale <= _BAD_SCALE))


def blocks_by_hypothesis(
    hypothesis: np.ndarray, counts: np.ndarray, lengths: np.ndarray, platform: str
) -> list[tuple[Lanes, np.int32]]:
    """Like `blocks`, but the tracks of each share one hypothesis, whose index comes with it."""
    return [
        (lanes._replace(tracks=members[lanes.tracks]), np.int32(number))
        for number in np.unique(hypothesis)
        for members in [np.flatnonzero(hypothesis == number)]
        for lanes in blocks(counts[members], lengths, platform)
    ]
