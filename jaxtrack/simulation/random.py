"""Random numbers that depend only on the seed, the track's number and the step's.

This is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014) used as a counter-based generator. JAX's own
generator would take most of the simulator's time on a CPU.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def splitmix(state: Array, position: Array) -> Array:
    """Output number `position`, from 0, of the generator that starts in `state`."""
    z = state + (position.astype(jnp.uint64) + 1) * _GOLDEN
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def draw(
    stream: Array, step: Array, normals: int, uniforms: int
) -> tuple[list[Array], list[Array]]:
    """One step's standard normal numbers, and its uniform ones inside (0, 1), in float32."""
    words = (normals + uniforms + 1) // 2
    values = []
    for word in range(words):
        bits = splitmix(stream, step * words + word)
        for half in (bits >> 33, bits & 0x7FFFFFFF):
            values.append((half.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31)
    values = [jnp.minimum(u, 1 - 2.0**-24) for u in values]  # rounding to float32 can reach 1
    normal = []
    for size, turn in zip(values[:normals:2], values[1:normals:2], strict=True):  # Box and Muller
        normal += [jnp.sqrt(-2 * jnp.log(size)) * side for side in on_circle(turn)]
    return normal, values[normals:]


def on_circle(uniform: Array) -> tuple[Array, Array]:
    """The cosine and sine of 2 pi (uniform - 1/2), to 1e-5, as polynomials that XLA vectorises."""
    quarter = (uniform - 0.5) * (np.pi / 2)
    square = quarter * quarter
    sine = quarter * (1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))
    cosine = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720 - square * (1 / 40320))))
    sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
    return 1 - 2 * sine * sine, 2 * sine * cosine
