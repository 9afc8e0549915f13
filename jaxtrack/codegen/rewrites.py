"""Primitives that are written in JAX, in terms of simpler ones. Each takes its own parameters."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrack.codegen.formulas import Untranslatable


def _integer_pow(x: Array, y: int) -> Array:
    if y < 2:
        return x if y == 1 else jnp.ones_like(x) if y == 0 else 1 / _integer_pow(x, -y)
    root = _integer_pow(x, y // 2)
    return root * root * x if y % 2 else root * root


def _first_place(best: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    """As in NumPy, a NaN beats every number."""
    (axis,) = axes
    wins = (x == best(x, axis, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(np.int32, x.shape, axis)
    return jnp.where(wins, places, x.shape[axis] - 1).min(axis).astype(index_dtype)


def _dot_general(a: Array, b: Array, dimension_numbers: Any, **parameters: Any) -> Array:
    def aligned(x: Array, summed: Any, shared: Any) -> Array:
        own = [axis for axis in range(x.ndim) if axis not in (*summed, *shared)]
        return x.transpose(*summed, *shared, *own).astype(dtype)

    summed, shared = dimension_numbers
    dtype = parameters["preferred_element_type"] or a.dtype
    a, b = aligned(a, summed[0], shared[0]), aligned(b, summed[1], shared[1])
    common = len(summed[0]) + len(shared[0])
    left = jnp.expand_dims(a, range(a.ndim, a.ndim + b.ndim - common))
    return (left * jnp.expand_dims(b, range(common, a.ndim))).sum(range(len(summed[0])), dtype)


def _pad(x: Array, value: Array, padding_config: Any) -> Array:
    for axis, (low, high, between) in enumerate(padding_config):
        if between:
            raise Untranslatable("pad between the elements")
        before, after = (
            jnp.full((*x.shape[:axis], max(n, 0), *x.shape[axis + 1 :]), value) for n in (low, high)
        )
        x = lax.concatenate([before, x, after], axis) if low > 0 or high > 0 else x
        x = lax.slice_in_dim(x, max(-low, 0), x.shape[axis] + min(high, 0), axis=axis)
    return x


def _cumsum(x: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(x, axis, 0)
    sums = lax.scan(lambda a, b: (a + b,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse)[1]
    return jnp.moveaxis(sums, 0, axis)


def _split(x: Array, sizes: Any, axis: int) -> list[Array]:
    ends = np.cumsum(sizes).tolist()
    return [
        lax.slice_in_dim(x, end - n, end, axis=axis) for n, end in zip(sizes, ends, strict=True)
    ]


def _in_total_order(compare: Callable[[Any, Any], Any], a: Array, b: Array) -> Array:
    """IEEE 754's order, in which NaN has a place. It is that of the bits, if negative ones flip."""

    def rank(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    return compare(rank(a), rank(b))  # type: ignore[no-any-return]


REWRITES: dict[str, Callable[..., Any]] = {
    "add_any": lax.add,
    "argmax": functools.partial(_first_place, jnp.max),
    "argmin": functools.partial(_first_place, jnp.min),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "cumsum": _cumsum,
    "dot_general": _dot_general,
    "integer_pow": _integer_pow,
    "le_to": functools.partial(_in_total_order, operator.le),
    "log2": lambda x, **_: lax.log(x) / math.log(2),  # a primitive only in a newer JAX
    "lt_to": functools.partial(_in_total_order, operator.lt),
    "pad": _pad,
    "split": _split,
    "square": lambda x: x * x,
    "stack": lambda *rows, axis: lax.concatenate([jnp.expand_dims(x, axis) for x in rows], axis),
    "unstack": lambda x, axis: [lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])],
}


def rewritten(primitive: str, inputs: Any, parameters: dict[str, Any]) -> Any:
    """The jaxpr that stands for the primitive, on inputs with these shapes and types."""
    shapes = tuple((x.shape, x.dtype) for x in inputs)
    return _traced(primitive, shapes, tuple(parameters.items()))


def expanded(equation: Any) -> Any:
    """The jaxpr of a function such as `searchsorted`, which a newer JAX keeps as one equation."""
    function = functools.partial(equation.primitive.to_lojax, **equation.params)
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*(x.aval for x in equation.invars))


@functools.lru_cache(maxsize=1024)
def _traced(primitive: str, shapes: Any, parameters: Any) -> Any:
    function = functools.partial(REWRITES[primitive], **dict(parameters))
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*x) for x in shapes))
