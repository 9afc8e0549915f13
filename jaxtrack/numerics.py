"""Stand-ins for JAX functions that XLA compiles badly for CPUs."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` for x within 1e-37 to 1e37. JAX 0.10 does not vectorise it in float64."""
    if x.dtype == jnp.float32:
        return jnp.log(x)
    rough = jnp.log(x.astype(jnp.float32)).astype(x.dtype)
    excess = x * jnp.exp(-rough) - 1
    return rough + excess * (1 - excess / 2)


log.defjvps(lambda tangent, _, x: tangent / x)


def running_sum(x: Array, *, reverse: bool = False) -> Array:
    """`jnp.cumsum` along the first axis, in one pass and in a fixed order."""

    def add(total: Array, row: Array) -> tuple[Array, Array]:
        return (total + row,) * 2

    return jax.lax.scan(add, jnp.zeros_like(x[0]), x, reverse=reverse)[1]
