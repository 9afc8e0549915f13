"""One likelihood pass in simdkalman, which filters all tracks at once in NumPy."""

import numpy as np
from numpy.typing import ArrayLike
from simdkalman import KalmanFilter
from simdkalman.primitives import predict

from scripts.peers.problem import prepare, process_noise, transition


def log_likelihood(
    views: ArrayLike, steps: ArrayLike, sigma: float, s: ArrayLike, *, mask: ArrayLike | None = None
) -> np.ndarray:
    problem = prepare(views, steps, sigma, mask)
    scaled = (np.asarray(s) / problem.s_unit)[:, None, None]
    # KalmanFilter.compute has one step length for all, so its loop is written out here.
    kalman = KalmanFilter(np.eye(2), np.eye(2), np.array([[1.0, 0.0]]), 1.0)
    total = problem.log_jacobian.copy()
    for view in range(problem.hits.shape[1]):
        state, covariance = problem.state[:, view, :, None], problem.covariance
        for hit, step, known in zip(
            problem.hits[:, view].T, problem.steps.T, problem.mask.T, strict=True
        ):
            predicted = predict(state, covariance, transition(step), scaled * process_noise(step))
            state, covariance, _, term = kalman.update(*predicted, hit[:, None, None], True)
            total += known * (term - np.log(2 * np.pi) / 2)
    return total
