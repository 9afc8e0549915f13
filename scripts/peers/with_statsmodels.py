"""The compiled Kalman filter of statsmodels, a track at a time, maximised by Brent's method."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from scripts.peers.problem import SEARCH, Problem, prepare, process_noise, transition


def track_cost(problem: Problem, track: int) -> Callable[[float], float]:
    """Minus the log-likelihood of one track, as a function of ln s."""
    known = problem.mask[track]
    steps = problem.steps[track, known]
    first, first_noise = transition(steps[:1])[0], process_noise(steps[:1])[0]
    covariance = first @ problem.covariance[track] @ first.T
    # Matrices that do not vary let statsmodels switch to the steady state.
    onward = steps[:1] if np.ptp(steps) == 0 else np.roll(steps, -1)
    move = transition(onward).transpose(1, 2, 0)
    filters = []
    for hits in problem.hits[track]:
        kalman = KalmanFilter(k_endog=1, k_states=2, k_posdef=1)
        kalman.bind(np.ascontiguousarray(hits[known]))
        kalman["design"], kalman["obs_cov"] = [[1.0, 0.0]], [[1.0]]
        kalman["transition"], kalman["selection"] = move, move[:, 1:] * np.sqrt(onward)
        filters.append(kalman)

    def cost(log_s: float) -> float:
        s, total = np.exp(log_s), 0.0
        for kalman, state in zip(filters, problem.state[track], strict=True):
            kalman["state_cov", 0, 0] = s
            kalman.initialize_known(first @ state, covariance + s * first_noise)
            total -= kalman.loglike()
        return total

    return cost


def log_likelihood(
    views: ArrayLike, steps: ArrayLike, sigma: float, s: ArrayLike, *, mask: ArrayLike | None = None
) -> np.ndarray:
    problem = prepare(views, steps, sigma, mask)
    log_s = np.log(np.asarray(s) / problem.s_unit)
    return problem.log_jacobian - [track_cost(problem, n)(at) for n, at in enumerate(log_s)]


def fit(
    views: ArrayLike, steps: ArrayLike, sigma: float, *, mask: ArrayLike | None = None
) -> np.ndarray:
    problem = prepare(views, steps, sigma, mask)
    log_s = [
        minimize_scalar(track_cost(problem, n), bounds=np.log(SEARCH), options={"xatol": 1e-4}).x
        for n in range(len(problem.hits))
    ]
    return np.exp(log_s) * problem.s_unit
