"""Quantiles of a mixture of Gaussians, which have gradients in its members. Traceable."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

CENTRAL = (0.158655, 0.5, 0.841345)
_STEPS = 8


def log_quantiles(
    levels: tuple[float, ...], weight: Array, mean: Array, width: Array, power: float = 0.0
) -> Array:
    """(levels, ...) logarithms of the quantiles of x, for members along the last axis.

    In each, ln x has this mean and width. With a `power`, x to that power has.
    """
    wanted = np.reshape(levels, (-1,) + (1,) * (mean.ndim - 1))

    def excess(log_x: Array, weight: Array, mean: Array, steepness: Array) -> tuple[Array, Array]:
        x = jnp.exp(power * log_x) if power else log_x
        pull = jnp.clip((x[..., None] - mean) * steepness, -7, 7)
        # Page's form of the Gaussian integral, Appl. Stat. 26 (1977) 75, is quicker than erf.
        below = 1 / (1 + jnp.exp(-pull * (1.5958 + 0.07136 * pull**2)))
        density = below * (1 - below) * (1.5958 + 3 * 0.07136 * pull**2) * steepness
        slope = (weight * density).sum(-1) * (power * x if power else 1)
        return (weight * below).sum(-1) - wanted, slope + 1e-9

    members = weight / weight.sum(-1, keepdims=True), mean, 1 / width
    fixed = jax.lax.stop_gradient(members)

    def improve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Newton's step, or bisection where that would leave the bracket."""
        x, low, high = state
        value, slope = excess(x, *fixed)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        new = x - jnp.clip(value / slope, -1, 1)
        return jnp.where((low <= new) & (new <= high), new, (low + high) / 2), low, high

    start = (fixed[0] * (jnp.log(fixed[1]) / power if power else fixed[1])).sum(-1) + 0 * wanted
    x = jax.lax.fori_loop(0, _STEPS, improve, (start, start - 20, start + 20))[0]
    # One more step gives the gradient of the root.
    value, slope = excess(x, *members)
    return x - jnp.clip(value / jax.lax.stop_gradient(slope), -1, 1)


def containment(level: float, weight: Array, offset: Array, variances: Array) -> Array:
    """The radius that holds this share of a mixture. The first axis of its members is the views.

    A Gaussian vector's length to the power 2/3 is nearly Gaussian: Wilson and Hilferty (1931), with
    the moments of Patnaik (1949).
    """
    square = (offset**2 + variances).sum(0)
    spread = (2 * variances * (variances + 2 * offset**2)).sum(0) / (9 * square**2)
    root = jnp.exp(jnp.log(square) / 3)
    bell = root * (1 - spread), root * jnp.sqrt(spread)
    return jnp.exp(log_quantiles((level,), weight, *bell, power=2 / 3)[0])
