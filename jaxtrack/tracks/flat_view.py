"""A single view that is stored with a column of zeros for the other."""

import numpy as np

from jaxtrack.tracks.container import Tracks

FEWEST_FLAT_HITS = 10  # fewer may well lie in one row of pixels


def flat_views(tracks: Tracks) -> np.ndarray:
    """(tracks, 2) whether x is 0 at every hit while y varies, and the reverse."""
    flat = np.zeros((len(tracks), 2), bool)
    long = np.flatnonzero((tracks.n_hits >= FEWEST_FLAT_HITS) & (tracks.views == 2))
    second = tracks.points[tracks.offsets[long] + 1, :2] == 0
    for index in long[second.any(1)]:
        across = tracks[index][:, :2]
        flat[index] = (across == 0).all(0) & (np.ptp(across, axis=0) != 0)[::-1]
    return flat
