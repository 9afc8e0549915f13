"""Autocovariance least squares (Odelson, Rajamani and Rawlings, Automatica 42 (2006) 303).

The autocovariances of the innovations of a fixed-gain filter are linear in the scattering and in
the hit variance, which non-negative least squares then gives. The filter runs on the barycentres
of runs of hits. The method knows of no change along a track, so the momentum is the one whose
mean scattering, with energy loss, equals the estimate.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are, toeplitz
from scipy.optimize import nnls
from scipy.signal import lfilter

from scripts.baselines.geometry import hit_spacing, ladder, segments, turning, unit
from scripts.baselines.setup import Setup

LAGS = 8


def settings(setup: Setup, n_hits: int) -> list[dict[str, Any]]:
    kinds = [(0.05, False), (1.0, False), (1.0, True)]
    return [
        {"hits": n, "design": design, "fit_noise": fit_noise}
        for n in ladder(n_hits, fewest=1)
        for design, fit_noise in kinds
    ]


@cache
def error_dynamics(design: float) -> list[float]:
    """The recursion that turns second differences into innovations, at the steady-state gain."""
    move, observe = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0], [0.0]])
    predicted = solve_discrete_are(move.T, observe, design * np.ones((2, 2)), np.eye(1))
    alpha, beta = predicted[0] / (predicted[0, 0] + 1)
    return [1, alpha + beta - 2, 1 - alpha]


def lag_means(products: np.ndarray) -> np.ndarray:
    return np.array([np.diagonal(products, lag).mean() for lag in range(min(LAGS, len(products)))])


@cache
def responses(
    count: int, hits: int, design: float, fit_noise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(lags, 2) autocovariances of `count` innovations, for s l^3 = 1 and for sigma = 1.

    Also the (count,) weights with which the estimate of s averages over the track.
    """
    box = np.ones(hits)
    kick = np.convolve(np.convolve(box, box), box / hits)
    bands = np.correlate(kick, kick, "full")[len(kick) - 1 :: hits], np.array([6, -4, 1]) / hits
    kicks, errors = (toeplitz(np.pad(band, (0, count))[:count]) for band in bands)
    innovate = lfilter([1], error_dynamics(design), np.eye(count), axis=0)
    model = np.column_stack([lag_means(innovate @ c @ innovate.T) for c in (kicks, errors)])
    by_lag = np.linalg.pinv(model[:, : 1 + fit_noise])[0] / (count - np.arange(len(model)))
    by_lag[1:] /= 2
    form = innovate.T @ toeplitz(np.pad(by_lag, (0, count))[:count]) @ innovate
    return model, np.sum(form * kicks, axis=1)


def momentum(points: np.ndarray, setup: Setup, hits: int, design: float, fit_noise: bool) -> float:
    step, hits = hit_spacing(points, setup.sigma), min(hits, len(points) // 4)
    chords = np.diff(segments(points, hits).mean(axis=1), axis=0)
    innovations = lfilter([1], error_dynamics(design), hits * step * turning(unit(chords)), axis=0)
    measured = lag_means(innovations @ innovations.T / 2)
    model, weights = responses(len(innovations), hits, design, fit_noise)
    if not fit_noise:
        measured, model = measured - setup.sigma**2 * model[:, 1], model[:, :1]
    s = nnls(model, measured)[0][0] / step**3
    length, trials = step * (len(points) - 1), setup.trials(80)
    ahead = length - step * (hits * (np.arange(len(weights)) + 1.5) - 0.5)
    expected = setup.scattering(setup.momentum(trials[:, None] + ahead), hits * step) @ weights
    return setup.match(length, trials, s / expected)


def fit(
    tracks: list[np.ndarray], setup: Setup, *, hits: int, design: float, fit_noise: bool = False
) -> np.ndarray:
    """A barycentre is of `hits` hits. The gain is the best for s l^3 / sigma^2 = `design` there."""
    p = [momentum(t, setup, hits, design, fit_noise) if len(t) >= 4 else np.nan for t in tracks]
    return np.column_stack([p, np.full((len(p), 2), np.nan)])
