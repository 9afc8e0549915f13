"""Choosing the tracks that a calibration uses."""

from collections.abc import Callable

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.inference.conclusion import Result
from jaxtrack.inference.status import ADVICE, WORDS, Status
from jaxtrack.runtime.estimating import cleaned
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

# It takes the name of a stage and, within one, perhaps the steps done and their number.
Progress = Callable[..., None]
_SHORTEST = {False: 4, True: 8}  # hits of a track, in a stack and in a bulk


def sample_of(given: Tracks, settings: Settings, hits: int, tracks: int) -> Tracks:
    """Cleaned tracks from all over the input: at most so many, with about this many hits."""
    shortest = _SHORTEST[settings.detector.is_bulk]
    long = np.flatnonzero(given.n_hits >= shortest)
    if not len(long):
        raise InputError(f"Calibration needs tracks of at least {shortest} hits.")
    number = max(min(len(long), tracks, int(hits / given.n_hits[long].mean())), 1)
    return cleaned(given.take(long[np.arange(number) * len(long) // number]), settings)


def usable_tracks(result: Result) -> np.ndarray:
    """The indices of those that have a fit. It is an error if none has."""
    if not result.fitted.any():
        word = WORDS[np.bincount(result.status, minlength=1).argmax() or Status.failed]
        raise InputError(f"No track can be fitted, and most are {word}. {ADVICE[word]}")
    return np.flatnonzero(result.fitted)
