"""The arrays that every peer starts from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# The fits search this range of s l^3 / sigma^2, for a track's mean step l.
SEARCH = (1e-14, 1e6)


class Problem(NamedTuple):
    """Positions in units of sigma and steps in units of each track's mean step.

    Some libraries add fixed jitters and tolerances, which do no harm in these units.
    """

    hits: np.ndarray  # (tracks, views, N - 2), from the third on; 0 where masked
    steps: np.ndarray  # (tracks, N - 2), leading to each of those; 1 where masked
    mask: np.ndarray  # (tracks, N - 2)
    state: np.ndarray  # (tracks, views, 2) position and slope at the second hit
    covariance: np.ndarray  # (tracks, 2, 2) of that state
    s_unit: np.ndarray  # (tracks,)
    log_jacobian: np.ndarray  # (tracks,) brings a log-likelihood back to the caller's units


def prepare(views: ArrayLike, steps: ArrayLike, sigma: float, mask: ArrayLike | None) -> Problem:
    hits = np.asarray(views, float).transpose(1, 0, 2) / sigma
    tracks, n_views, n = hits.shape
    known = np.ones((tracks, n), bool) if mask is None else np.asarray(mask, bool)
    lengths = np.broadcast_to(np.asarray(steps, float), (tracks, n - 1))
    unit = np.mean(lengths, axis=1, where=known[:, 1:])
    lengths = np.where(known[:, 1:], lengths / unit[:, None], 1.0)
    inverse = 1 / lengths[:, 0]
    covariance = np.array([[np.ones(tracks), inverse], [inverse, 2 * inverse**2]])
    return Problem(
        hits=np.where(known[:, None, 2:], hits[..., 2:], 0.0),
        steps=lengths[:, 1:],
        mask=known[:, 2:],
        state=np.stack([hits[..., 1], (hits[..., 1] - hits[..., 0]) * inverse[:, None]], axis=-1),
        covariance=covariance.transpose(2, 0, 1),
        s_unit=sigma**2 / unit**3,
        log_jacobian=-n_views * known[:, 2:].sum(axis=1) * np.log(sigma),
    )


def transition(steps: np.ndarray) -> np.ndarray:
    """(..., 2, 2) matrices that carry position and slope over each step."""
    return np.eye(2) + steps[..., None, None] * np.array([[0.0, 1.0], [0.0, 0.0]])


def process_noise(steps: np.ndarray) -> np.ndarray:
    """(..., 2, 2) covariance at the end of each step from the kick at its start, for s = 1."""
    lever = transition(steps)[..., 1:]
    return steps[..., None, None] * lever * lever.swapaxes(-1, -2)
