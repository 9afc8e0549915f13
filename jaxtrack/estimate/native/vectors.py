"""Vectors in space as tuples, which stay in registers."""

import math
from typing import Any

from jaxtrack.estimate.native.compiling import inlined

Vector = tuple[float, float, float]


@inlined
def load(rows: Any, lane: int) -> Vector:
    return rows[0, lane], rows[1, lane], rows[2, lane]


@inlined
def store(rows: Any, lane: int, u: Vector) -> None:
    rows[0, lane], rows[1, lane], rows[2, lane] = u


@inlined
def plus(u: Vector, factor: float, v: Vector) -> Vector:
    """u + factor * v."""
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@inlined
def times(factor: float, u: Vector) -> Vector:
    return factor * u[0], factor * u[1], factor * u[2]


@inlined
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def norm(u: Vector) -> float:
    return math.sqrt(dot(u, u) + 1e-30)


@inlined
def chord(hit: Any, later: Any, lane: int) -> Vector:
    return plus(load(later.point, lane), -1.0, load(hit.point, lane))
