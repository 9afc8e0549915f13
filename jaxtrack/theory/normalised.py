"""What the closed forms share: their result, and the check of their arguments."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.physics.checks import numbers
from jaxtrack.precision import require_precision


class Covariance(NamedTuple):
    """Of a position a and an angle b, as the paper plots it.

    Hits come every l with the error sigma, so that i = 1 / (l sigma²). The scattering length is
    lambda.

    Attributes
    ----------
    aa, ab, bb : array
        i lambda Vaa, i lambda² Vab and i lambda³ Vbb, which are dimensionless.
    """

    aa: Array
    ab: Array
    bb: Array


def as_float64(value: ArrayLike, name: str) -> Array:
    """A value that may not be negative. Tracers pass unchecked."""
    require_precision()
    return jnp.asarray(numbers(value, name, high=1e12), float)
