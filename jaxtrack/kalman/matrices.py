"""Small vectors and matrices as nested tuples, whose entries are arrays over tracks.

An entry that is the Python number 0 or 1 drops out of the arithmetic while JAX traces it. So one
general formula compiles to the few operations that a hand-written one would have.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

Entry = Any  # an array or a Python number. Arrays broadcast against each other.
Vector = tuple[Entry, ...]
Matrix = tuple[Vector, ...]
Symmetric = tuple[Vector, ...]  # the lower triangle: row i has i + 1 entries


def is_number(entry: Entry, number: int) -> bool:
    return isinstance(entry, int | float) and entry == number


def product(a: Entry, b: Entry) -> Entry:
    if is_number(a, 0) or is_number(b, 0):
        return 0
    return b if is_number(a, 1) else a if is_number(b, 1) else a * b


def total(*terms: Entry) -> Entry:
    return reduce(lambda a, b: a + b, [x for x in terms if not is_number(x, 0)] or [0])


def difference(a: Entry, b: Entry) -> Entry:
    return a if is_number(b, 0) else -b if is_number(a, 0) else a - b


def dot(u: Vector, v: Vector) -> Entry:
    return total(*(product(a, b) for a, b in zip(u, v, strict=True)))


def scaled(factor: Entry, vector: Vector) -> Vector:
    return tuple(product(factor, x) for x in vector)


def added(*vectors: Vector) -> Vector:
    return tuple(total(*terms) for terms in zip(*vectors, strict=True))


def applied(matrix: Matrix, vector: Vector) -> Vector:
    return tuple(dot(row, vector) for row in matrix)


def transposed(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def symmetric(size: int, entry: Callable[[int, int], Entry]) -> Symmetric:
    return tuple(tuple(entry(i, j) for j in range(i + 1)) for i in range(size))


def diagonal(*entries: Entry) -> Symmetric:
    return symmetric(len(entries), lambda i, j: entries[i] if i == j else 0)


def square(triangle: Symmetric) -> Matrix:
    size = range(len(triangle))
    return tuple(tuple(triangle[max(i, j)][min(i, j)] for j in size) for i in size)


def summed(*triangles: Symmetric) -> Symmetric:
    return tuple(added(*rows) for rows in zip(*triangles, strict=True))


def reduced(a: Symmetric, b: Symmetric) -> Symmetric:
    """A - B."""
    return symmetric(len(a), lambda i, j: difference(a[i][j], b[i][j]))


def outer(u: Vector, v: Vector) -> Symmetric:
    """The lower triangle of u v^T."""
    return symmetric(len(u), lambda i, j: product(u[i], v[j]))


def congruent(left: Matrix, middle: Symmetric, right: Matrix | None = None) -> Symmetric:
    """L M L^T or, if `right` is given, L M R^T + R M L^T."""
    rows = [applied(square(middle), row) for row in left]
    if right is None:
        return symmetric(len(left), lambda i, j: dot(rows[i], left[j]))
    return symmetric(len(left), lambda i, j: total(dot(rows[i], right[j]), dot(rows[j], right[i])))
