"""Blocks of tracks of different lengths, padded to one. Traceable."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

T = TypeVar("T")


class Rows(NamedTuple, Generic[T]):
    """Arrays of (rows, ..., tracks), in which each track's first `n` rows are real."""

    values: T
    n: Int[Array, " tracks"]

    @property
    def real(self) -> Bool[Array, "rows tracks"]:
        return jnp.arange(len(jax.tree.leaves(self.values)[0]))[:, None] < self.n

    def padded(self) -> "Rows[T]":
        """With each track's last real row repeated to the end."""
        real, last = self.real, taken(self.values, self.n[None] - 1)
        values = jax.tree.map(lambda x, y: jnp.where(_beside(real, x), x, y), self.values, last)
        return Rows(values, self.n)


def compacted(values: T, keep: Bool[Array, "rows tracks"]) -> Rows[T]:
    """The rows that `keep` marks, moved to the front, and padded with the last of them."""
    # Two scans do the work of a sort or a scatter, which compile badly for CPUs.
    size = len(keep)
    own = jnp.where(keep, jnp.arange(size, dtype=jnp.int32)[:, None], size)
    none = jnp.full_like(own[0], size)
    following = jax.lax.scan(lambda x, y: (jnp.minimum(x, y),) * 2, none, own, reverse=True)[1]
    following = jnp.concatenate([following, none[None]])

    def next_kept(latest: Array, _: None) -> tuple[Array, Array]:
        found = taken(following, latest[None] + 1)[0]
        return (jnp.where(found < size, found, latest),) * 2

    index = jax.lax.scan(next_kept, 0 * none - 1, length=size)[1]
    return Rows(taken(values, index), keep.sum(0, dtype=jnp.int32))


def taken(values: T, index: Int[Array, "rows tracks"]) -> T:
    """These rows of each track."""
    index = jnp.maximum(index, 0)
    return jax.tree.map(lambda x: jnp.take_along_axis(x, _beside(index, x), 0, mode="clip"), values)


def _beside(flags: Array, x: Array) -> Array:
    return jnp.expand_dims(flags, range(1, x.ndim - 1))
