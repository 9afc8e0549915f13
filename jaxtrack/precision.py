"""The float width that traceable functions compute in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrack.errors import InputError

PRECISIONS = ("float64", "float32")


def require_precision(precision: str = "float64") -> None:
    """Refuse to compute in float32 unless the caller asked for it.

    A traceable function cannot switch float64 on for itself: a local switch is unsafe under the
    caller's `jit`, `vmap` or `grad`.
    """
    if precision not in PRECISIONS:
        raise InputError(f"precision must be 'float64' or 'float32', not {precision!r}.")
    if precision == "float64" and not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX is set to float32: call jax.config.update('jax_enable_x64', True) first,"
            " or pass precision='float32'."
        )


def as_precision(arrays: Any, precision: str) -> Any:
    """A tree of arrays, with its floats in this width."""
    return jax.tree.map(lambda x: x.astype(precision) if x.dtype.kind == "f" else x, arrays)


def as_floats(tree: Any, precision: str) -> Any:
    """Every leaf as a float of this width. Only those that are traced stay with JAX."""

    def converted(x: Any) -> Any:
        return (jnp if isinstance(x, jax.core.Tracer) else np).asarray(x, precision)

    return jax.tree.map(converted, tree)
