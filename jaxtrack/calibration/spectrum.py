"""The spectrum of momenta that suits a sample best, under which each track's is integrated out.

Fitting each track's momentum instead would bias whatever the tracks share, however many short
tracks there are (Neyman and Scott, 1948; Kiefer and Wolfowitz, Ann. Math. Stat. 27 (1956) 887).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

_FLAT_TRACKS = 10  # a flat spectrum has the weight of this many tracks, so that a few make no peaks
_NO_WEIGHT = 1e-9


class MomentumSpectrum(NamedTuple):
    """Each track's ln L under those `weights`, and its (trials, tracks) posterior."""

    log_likelihood: np.ndarray
    weights: np.ndarray
    posterior: np.ndarray


def best_spectrum(curves: np.ndarray, start: np.ndarray | None = None) -> MomentumSpectrum:
    """From (trials, tracks) log-likelihoods, by Wang's Newton method, JRSS B 69 (2007) 185."""
    (trials, tracks), top = curves.shape, curves.max(0)
    own, flat = np.exp(np.maximum(curves - top, -200)), _FLAT_TRACKS / (_FLAT_TRACKS + len(top))
    each = (1 - flat) * own + flat * own.mean(0)

    def height(weights: np.ndarray) -> float:
        return float(np.log(mixed(weights, each)).sum() - tracks * (weights.sum() - 1))

    weights = np.full(trials, 1 / trials) if start is None else start
    best = height(weights)
    for _ in range(50):
        inverse = 1 / mixed(weights, each)
        slope = np.einsum("gt,t->g", each, inverse) / tracks
        peaks = (slope > 1) & (slope >= np.roll(slope, 1)) & (slope >= np.roll(slope, -1))
        used = peaks | (weights > _NO_WEIGHT)
        scores = each[used] * inverse
        curvature = np.einsum("gt,ht->gh", scores, scores) / tracks
        damping = 1e-9 * np.diag(curvature) + 1e-12
        root = np.linalg.cholesky(curvature + np.diag(damping))
        target = np.linalg.solve(root, 2 * slope[used] - 1 + damping * weights[used])
        step = -weights
        step[used] += nnls(root.T, target, maxiter=100 * trials)[0]
        while (trial := height(weights + step)) < best and np.abs(step).max() > _NO_WEIGHT:
            step /= 3
        gain, best, weights = trial - best, trial, weights + step
        if gain < 1e-4:
            break
    posterior = ((1 - flat) * weights + flat / trials)[:, None] * own
    each_track = np.log(mixed(weights, each) / weights.sum()) + top
    return MomentumSpectrum(each_track, weights, posterior / posterior.sum(0))


def mixed(weights: np.ndarray, each: np.ndarray) -> np.ndarray:
    """With `einsum`, as the threads of a matrix product cost far more than sums this small."""
    return np.asarray(np.einsum("g,gt->t", weights[weights > 0], each[weights > 0]))
