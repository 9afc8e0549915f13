"""Vectors in space as tuples of three arrays, on which XLA fuses and vectorises best."""

from typing import Any

import jax
from jax import Array

Vector = tuple[Array, ...]


def dot(u: Any, v: Any) -> Array:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


def added(u: Any, v: Any) -> Vector:
    return tuple(x + y for x, y in zip(u, v, strict=True))


def difference(u: Any, v: Any, dtype: Any = None) -> Vector:
    """It is rounded to `dtype` only afterwards, so that a far origin costs nothing."""
    return tuple((x - y).astype(dtype or x.dtype) for x, y in zip(u, v, strict=True))


def scaled(factor: Any, vector: Vector) -> Vector:
    return tuple(factor * x for x in vector)


def unit(vector: Vector) -> Vector:
    """0 for a vector of no length."""
    return scaled(jax.lax.rsqrt(dot(vector, vector) + 1e-20), vector)
