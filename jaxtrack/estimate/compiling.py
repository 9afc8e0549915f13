"""Compiling the kernels of a fit once each, and well for CPUs."""

import threading
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# Reductions that XLA hands to its YNN library cannot be part of a loop nest.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}


class Kernel:
    """`jax.jit` for a function whose first argument is static and has a `platform`.

    Threads that need the same shape wait for one compilation, instead of each starting its own.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.jitted = jax.jit(function, static_argnums=0)
        self._on_cpu = jax.jit(function, static_argnums=0, compiler_options=_CPU_OPTIONS)
        self._first_calls: dict[Any, threading.Lock] = {}

    def __call__(self, recipe: Any, *arguments: Any) -> Any:
        run = self._on_cpu if recipe.platform == "cpu" else self.jitted
        shape = recipe, jax.tree.leaves(arguments[0])[0].shape
        lock = self._first_calls.setdefault(shape, threading.Lock())
        with lock:  # held only while the call is compiled and queued, not while it runs
            return run(recipe, *arguments)


def as_one_loop_nest(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, compile a function of (recipe, arrays) into one native routine.

    XLA otherwise hands each operation in each step of a scan to its thread pool, which costs more
    than the arithmetic. It does this itself for tiny loops, and the attributes ask it to for ours.
    The function must not scatter or sort.
    """

    @wraps(function)
    def wrapped(recipe: Any, *arguments: Any) -> Any:
        if recipe.platform != "cpu":
            return function(recipe, *arguments)
        outputs = jax.jit(partial(function, recipe))(*arguments)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return wrapped
