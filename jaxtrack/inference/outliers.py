"""Hits that lie off their track, as those of delta rays do."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.kalman.smoother import Backward, hit_residuals
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.path import Path

# A good hit has a squared pull above this once in 10^4 times, with one view and with two. It is
# also where a 1% chance of lying anywhere within ten errors becomes the likelier explanation.
_THRESHOLD = {1: 15.1, 2: 18.4}
_KINK = 100  # a hit is no stray if a kick of this many times the usual variance explains as much


def stray_hits(path: Path, backward: Backward, strength: Array) -> Array:
    """(hits, *batch) the worst strays. Ones that these hide show when the track is fitted again."""
    present = jnp.concatenate([path.valid[:1], path.valid])[:, 0]
    score, precision = hit_residuals(backward)
    views = score.shape[1]
    misfit = (score**2 / (precision + 1e-30)).sum(1) * present

    # Not the local variance: a fit explains a stray last hit by a particle that stops there.
    usual = jnp.where(path.valid > 0, strength, jnp.inf).min(0) * path.radiation_lengths

    def kink_gain(place: Array) -> Array:
        pull, extra = backward.on_kick.drifted_back(place), _KINK * usual
        return (extra * pull.b**2 / (1 + extra * pull.bb)).sum(1)

    reach = jnp.sqrt(3 * path.spread)
    places = (jnp.clip(path.lever + side * reach, 0, path.length) for side in (-1, 1))
    kink = jnp.pad(jnp.maximum(*map(kink_gain, places)), ((1, 1), (0, 0)))
    rival = jnp.pad(misfit, ((1, 1), (0, 0)))

    # If the stated hit error is too small, every pull is large: judge against the track's own.
    typical = jnp.minimum(misfit, 5 * views).sum(0) / (views * present.sum(0))
    stray = misfit > _THRESHOLD[views] * jnp.maximum(typical, 1)
    stray &= misfit > jnp.maximum(kink[:-1], kink[1:]) + _THRESHOLD[views] / 4
    return stray & (misfit > 0.6 * jnp.maximum(rival[:-2], rival[2:]))


def spikes(tracks: Tracks, counts: np.ndarray | None, which: np.ndarray) -> np.ndarray:
    """The rows of the few points, if few, at which the tracks `which` seem to double back.

    `counts` are the hits in each point, if the points are bunches.
    """
    rows = [np.empty(0, int)]
    for index in which[tracks.n_hits[which] >= 10]:
        points, start = tracks[index], tracks.offsets[index]
        size = np.ones(len(points)) if counts is None else counts[start : start + len(points)]
        # The median of five neighbours stays on the track beside one or two spikes.
        padded = np.pad(points, ((2, 2), (0, 0)), mode="reflect")
        middle = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0), axis=-1)
        pitch = np.median(np.linalg.norm(np.diff(points, axis=0), axis=1) / size[1:])
        far = np.linalg.norm(points - middle, axis=1) > 5 * pitch * size
        if far.mean() <= 0.1:
            rows.append(start + np.flatnonzero(far))
    return np.concatenate(rows)
