"""Running a function of one track within a caller's own `jit`, `vmap` and `grad`. Traceable."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxtrack.inference.setup import Options
from jaxtrack.numerics import SEPARATE_ROUTINE, SHORTCUTS

T = TypeVar("T")
Function = Callable[[Options, Any], Array]
Varied = dict[int, Array]  # by their places among the leaves of the arguments


def constant_unless_finite(
    function: Function, options: Options, arguments: Any, *, scalar: bool = True
) -> Array:
    """`function(options, arguments)`, compiled.

    A bad track is cut off at its inputs, so that no NaN reaches a gradient shared with others.
    """
    leaves, tree = jax.tree.flatten(arguments)
    call = _Call(function, options, tree)

    def derivative(at: Any, change: Any) -> tuple[Array, Array]:
        # Derivatives in all that the caller holds fixed would cost most of the compilation.
        change = {i: x for i, x in enumerate(change) if not isinstance(x, SymbolicZero)}
        varied = {i: at[i] for i in change}
        if not scalar:
            return _linearised(call, at, varied, change)  # type: ignore[no-any-return]
        # With the gradient at hand, the caller's `grad` has only this sum to reverse.
        with _without_collection():
            value, gradient = _with_gradient(call, at, varied)
        terms = jax.tree.map(jnp.vdot, gradient, _masked(value, change))
        return value, sum(terms.values(), jnp.zeros_like(value))

    guarded = jax.custom_jvp(lambda *leaves: _value(call, leaves, {}))
    guarded.defjvp(derivative, symbolic_zeros=True)
    return jnp.asarray(guarded(*leaves))


class _Call(NamedTuple):
    """The function of the leaves of its arguments, with those that are `varied` replaced."""

    function: Function
    options: Options
    tree: Any

    def __call__(self, leaves: Any, varied: Varied) -> Array:
        arguments = self.tree.unflatten([varied.get(i, x) for i, x in enumerate(leaves)])
        shortcuts, routine = SHORTCUTS.set(False), SEPARATE_ROUTINE.set(_stored)
        try:
            return self.function(self.options, arguments)
        finally:
            SHORTCUTS.reset(shortcuts)
            SEPARATE_ROUTINE.reset(routine)


@partial(jax.jit, static_argnums=0)
def _value(call: _Call, leaves: Any, varied: Varied) -> Array:
    return call(leaves, varied)


@partial(jax.jit, static_argnums=0)
def _with_gradient(call: _Call, leaves: Any, varied: Varied) -> tuple[Array, Varied]:
    value, gradient = jax.value_and_grad(lambda x: call(leaves, x))(varied)
    return value, _masked(value, gradient)


@partial(jax.jit, static_argnums=0)
def _linearised(call: _Call, leaves: Any, varied: Varied, change: Varied) -> tuple[Array, Array]:
    value, linear = jax.linearize(lambda x: call(leaves, x), varied)
    return value, _masked(value, linear(_masked(value, change)))


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing keeps so many objects that the search for cycles would take a third of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _masked(value: Array, arrays: T) -> T:
    good = jnp.isfinite(value).all()
    return jax.tree.map(lambda x: jnp.where(good, x, 0), arrays)  # type: ignore[no-any-return]


def _stored(function: Callable[[], T]) -> T:
    """`computed_once` where the compiler's options are the caller's. It holds for gradients too."""

    def stored(x: Any) -> Any:
        return _STORE.bind(x) if isinstance(x, jax.core.Tracer) and jnp.size(x) > 1 else x

    return jax.tree.map(stored, function())  # type: ignore[no-any-return]


def _unfused(x: Array) -> Any:
    """XLA fuses across its own barrier on a CPU, but not across a call that it may not inline."""
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
    except ImportError:  # JAX does not promise it, and only speed depends on it
        return x
    return xla_metadata_call(lambda x: x, inlineable="false")(x)


_STORE = Primitive("jaxtrack_store")  # the identity
_STORE.def_impl(lambda x: x)
_STORE.def_abstract_eval(lambda x: x)
ad.deflinear2(_STORE, lambda cotangent, _: [_STORE.bind(cotangent)])
batching.defvectorized(_STORE)
mlir.register_lowering(_STORE, lambda _, x: [x])
mlir.register_lowering(_STORE, mlir.lower_fun(_unfused, multiple_results=False), platform="cpu")
