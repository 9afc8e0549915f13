"""One likelihood pass in dynamax, vmapped over tracks and views."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from numpy.typing import ArrayLike

from scripts.peers.problem import Problem, prepare


def track_log_likelihood(s: jax.Array, track: Problem) -> jax.Array:
    # A masked step zeroes the state, so that its hit, 0, adds only a constant.
    lever = jnp.stack([track.steps, jnp.ones_like(track.steps)], axis=-1) * track.mask[:, None]
    move = jnp.stack([track.mask[:, None] * jnp.array([1.0, 0.0]), lever], axis=-1)
    noise = s * track.steps[:, None, None] * lever[:, :, None] * lever[:, None, :]
    constant = jnp.sum(~track.mask) * jnp.log(2 * jnp.pi) / 2

    def view(state: np.ndarray, hits: np.ndarray) -> jax.Array:
        params = make_lgssm_params(
            initial_mean=move[0] @ state,
            initial_cov=move[0] @ track.covariance @ move[0].T + noise[0],
            dynamics_weights=move,
            dynamics_cov=noise,
            emissions_weights=jnp.array([[1.0, 0.0]]),
            emissions_cov=jnp.eye(1),
        )
        return lgssm_filter(params, hits[:, None]).marginal_loglik + constant

    return jax.vmap(view)(track.state, track.hits).sum()


_log_likelihood = jax.jit(jax.vmap(track_log_likelihood))


def log_likelihood(
    views: ArrayLike, steps: ArrayLike, sigma: float, s: ArrayLike, *, mask: ArrayLike | None = None
) -> np.ndarray:
    problem = prepare(views, steps, sigma, mask)
    with jax.enable_x64(True):
        scaled = _log_likelihood(np.asarray(s) / problem.s_unit, problem)
    return np.asarray(scaled) + problem.log_jacobian
