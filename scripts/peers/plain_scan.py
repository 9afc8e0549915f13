"""The plain way in JAX: a scan with 2x2 matrices, vmapped; 16 grid points and 4 Newton steps."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from scripts.peers.problem import SEARCH, Problem, prepare

GRID_POINTS = 16
NEWTON_STEPS = 4


def track_log_likelihood(log_s: jax.Array, track: Problem) -> jax.Array:
    """The views share one covariance: their states are the columns of a matrix."""
    s = jnp.exp(log_s)

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (state, covariance, total), (hit, length, known) = carry, inputs
        move = jnp.array([[1.0, length], [0.0, 1.0]])
        kick = jnp.array([[0.0, 0.0], [0.0, s * length]])
        state, covariance = move @ state, move @ (covariance + kick) @ move.T
        innovation, variance = hit - state[0], covariance[0, 0] + 1
        gain = covariance[:, 0] / variance
        term = jnp.sum(innovation**2) / variance + len(hit) * jnp.log(2 * jnp.pi * variance)
        state += jnp.outer(gain, innovation)
        covariance -= jnp.outer(gain, covariance[0])
        return (state, covariance, total - jnp.where(known, term, 0) / 2), None

    start = (track.state.T, track.covariance, jnp.zeros(()))
    return jax.lax.scan(step, start, (track.hits.T, track.steps, track.mask))[0][2]


def track_fit(track: Problem) -> jax.Array:
    grid = jnp.linspace(np.log(SEARCH[0]), np.log(SEARCH[1]), GRID_POINTS)
    spacing = grid[1] - grid[0]

    def slope(log_s: jax.Array) -> jax.Array:
        return jax.jvp(lambda at: track_log_likelihood(at, track), (log_s,), (1.0,))[1]

    def newton(_: int, log_s: jax.Array) -> jax.Array:
        first, second = jax.jvp(slope, (log_s,), (1.0,))
        step = first / jnp.maximum(-second, 1e-30)  # uphill, also where the curve is convex
        return jnp.clip(log_s + jnp.clip(step, -spacing / 3, spacing / 3), grid[0], grid[-1])

    best = grid[jnp.argmax(jax.vmap(track_log_likelihood, (0, None))(grid, track))]
    return jnp.exp(jax.lax.fori_loop(0, NEWTON_STEPS, newton, best))


_log_likelihood = jax.jit(jax.vmap(track_log_likelihood))
_fit = jax.jit(jax.vmap(track_fit))


def log_likelihood(
    views: ArrayLike, steps: ArrayLike, sigma: float, s: ArrayLike, *, mask: ArrayLike | None = None
) -> np.ndarray:
    problem = prepare(views, steps, sigma, mask)
    with jax.enable_x64(True):
        scaled = _log_likelihood(np.log(np.asarray(s) / problem.s_unit), problem)
    return np.asarray(scaled) + problem.log_jacobian


def fit(
    views: ArrayLike, steps: ArrayLike, sigma: float, *, mask: ArrayLike | None = None
) -> np.ndarray:
    problem = prepare(views, steps, sigma, mask)
    with jax.enable_x64(True):
        return np.asarray(_fit(problem)) * problem.s_unit
