"""Array helpers, and stand-ins for JAX functions that XLA compiles badly for CPUs."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

# How `computed_once` runs a function. `runtime.xla` sets this while it traces for a CPU.
SEPARATE_ROUTINE: ContextVar[Callable[[Any], Any]] = ContextVar("separate_routine")
# What wraps each `stage`. It is set likewise.
STAGE: ContextVar[Callable[[Any], Any] | None] = ContextVar("stage", default=None)
# Whether `shortcut` may branch. The functions that a user can differentiate switch this off.
SHORTCUTS: ContextVar[bool] = ContextVar("shortcuts", default=True)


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


def pad(x: Array, before: int, after: int) -> Array:
    """With so many more rows of zeros."""
    return jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1))


def row(arrays: T, index: Any) -> T:
    """Index the first axis of every array in a tree."""
    return jax.tree.map(lambda x: x[index], arrays)


def prepend(*first: T, rows: T) -> T:
    """Put more rows ahead of every array in a tree. Their shapes broadcast."""

    def joined(rows: Array, *first: Any) -> Array:
        shape = jnp.broadcast_shapes(rows.shape[1:], *map(jnp.shape, first))
        heads = [jnp.broadcast_to(x, (1, *shape)) for x in first]
        rows = jnp.expand_dims(rows, range(1, len(shape) + 2 - rows.ndim))
        return jnp.concatenate([*heads, jnp.broadcast_to(rows, (len(rows), *shape))])

    return jax.tree.map(joined, rows, *first)


def choose(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where` for every array in a tree."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, otherwise)


def pick(arrays: T, index: Array) -> T:
    """Each track's own row of every array in a tree, whose last axis is the track."""

    def own(x: Array) -> Array:
        at = jnp.expand_dims(index, range(x.ndim - index.ndim))
        return x[0] if len(x) == 1 else jnp.take_along_axis(x, at, axis=0, mode="clip")[0]

    return jax.tree.map(own, arrays)


def rounded_to(x: Array, step: float) -> Array:
    """A choice that is rounded has no gradient, and truly stays put when its inputs move."""
    return jnp.round(jax.lax.stop_gradient(x) / step) * step


def with_derivatives_of(function: Callable[[Any], T], arguments: Any, known: T) -> T:
    """`function(arguments)`, where it is `known` already: it is run only to be differentiated.

    `function` must close over no traced value.
    """

    @jax.custom_jvp
    def result(arguments: Any, known: T) -> T:
        return known

    result.defjvp(lambda at, change: (result(*at), jax.jvp(function, at[:1], change[:1])[1]))
    return result(arguments, known)


def stage(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function of (static options, arrays) as a part of a kernel that may compile apart."""

    @wraps(function)
    def wrapped(*arguments: Any) -> T:
        wrap = STAGE.get()
        return function(*arguments) if wrap is None else wrap(function)(*arguments)

    return wrapped


def computed_once(function: Callable[[], T]) -> T:
    """`function()`, with a hint to store its arrays. XLA would compute them anew for each use."""
    separately = SEPARATE_ROUTINE.get(None)
    return function() if separately is None else separately(function)


def track_by_track(function: Callable[[Any], T], tracks: Any) -> T:
    """`function(tracks)`, for trees whose last axis is the track. A CPU takes one at a time.

    That suits work which runs along a track: its hits then stay in the cache.
    """
    if SEPARATE_ROUTINE.get(None) is None:
        return function(tracks)
    found = jax.lax.map(function, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[..., None], tracks))
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), found)  # type: ignore[no-any-return]


def shortcut(enough: Array, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`general()`, or `quick()` if that is `enough` to give the same.

    Under `vmap` both would run, and within a custom derivative JAX cannot then reverse the branch.
    """
    return jax.lax.cond(enough, quick, general) if SHORTCUTS.get() else general()
