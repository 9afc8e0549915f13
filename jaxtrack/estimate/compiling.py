"""Compiling the kernels of a fit once each, and well for CPUs."""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

CPU_LANES = 64  # with fewer, LLVM unrolls the loops over them into scalar code
# Reductions that XLA hands to its YNN library cannot be part of a loop nest.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}


class Kernel:
    """`jax.jit` for a function whose first argument is a static `Recipe`.

    Threads that need the same shape wait for one compilation, instead of each starting its own.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.jitted = jax.jit(function, static_argnums=0)
        self._on_cpu = jax.jit(function, static_argnums=0, compiler_options=_CPU_OPTIONS)
        self._locks: dict[Any, threading.Lock] = {}
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, recipe: Any, *arguments: Any) -> Any:
        key = _key(recipe, arguments)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._compiled:
                return self._first_call(key, recipe, arguments)
        return self._compiled[key](*arguments)

    def is_new(self, recipe: Any, first_argument: Any) -> bool:
        return _key(recipe, (first_argument,)) not in self._locks

    def _first_call(self, key: Any, recipe: Any, arguments: tuple[Any, ...]) -> Any:
        run = partial(self._on_cpu if recipe.platform == "cpu" else self.jitted, recipe)
        try:
            result = run(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if recipe.platform != "cpu":
                raise
            # The tuning relies on parts of XLA that may change. The result is the same without.
            cause = str(error).partition("\n")[0]
            warnings.warn(f"This JAX refuses jaxtrack's CPU tuning: {cause}", stacklevel=1)
            run = partial(self.jitted, replace(recipe, platform="untuned"))
            result = run(*arguments)
        self._compiled[key] = run
        return result


def _key(recipe: Any, arguments: tuple[Any, ...]) -> Any:
    return recipe, tuple(leaf.shape for leaf in jax.tree.leaves(arguments[0]))


def compile_aside(call: Callable[[], Any]) -> None:
    """Make a kernel's first call in another thread, to compile beside an earlier one."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run() -> None:
        # Whatever goes wrong here goes wrong again in the call that needs the result.
        with jax.enable_x64(True), jax.default_device(device), suppress(Exception):
            call()

    threading.Thread(target=run).start()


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


def in_narrow_blocks(function: Callable[[Any], Any], arrays: Any) -> Any:
    """Apply a function to a few lanes at a time. They then stay in the first-level cache, and
    fewer of them wait for one that is slow to converge."""
    if jax.tree.leaves(arrays)[0].shape[-1] <= CPU_LANES:
        return function(arrays)
    split = jax.tree.map(
        lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], -1, CPU_LANES), -2, 0), arrays
    )
    results = jax.lax.map(function, split)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), results)
