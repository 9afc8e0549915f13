"""Compiling the kernels of a fit once each, and well for CPUs."""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxtrack.runtime.stored_traces import with_stored_trace
from jaxtrack.tracks.path import Hits

T = TypeVar("T")

CPU_LANES = 64  # with fewer, LLVM unrolls the loops over them into scalar code
# Reductions that XLA hands to its YNN library cannot be part of a loop nest.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}


class Kernel:
    """`jax.jit` for a function whose first argument is a static `Recipe`.

    Threads that need the same shape wait for one compilation, instead of each starting its own.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.jitted = jax.jit(function, static_argnums=0)
        self._on_cpu = jax.jit(
            with_stored_trace(function), static_argnums=0, compiler_options=_CPU_OPTIONS
        )
        self._locks: dict[Any, threading.Lock] = {}
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, recipe: Any, *arguments: Any) -> Any:
        key = _key(recipe, arguments)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._compiled:
                return self._first_call(key, recipe, arguments)
        return self._compiled[key](*arguments)

    def lengths(self, recipe: Any) -> set[int]:
        """The padded lengths that have been compiled: the first axis of the first array."""
        return {shapes[0][0] for known, shapes in list(self._locks) if known == recipe}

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


def native_routine(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, have XLA compile a function of (recipe, arrays) into one native routine.

    It otherwise hands each operation in each step of a scan to its thread pool, which costs more
    than the arithmetic. It does this itself for tiny loops, and the attributes ask it to for ours.
    The function must not scatter or sort. Several short routines compile sooner than a long one.
    """

    @wraps(function)
    def using_every_argument(recipe: Any, *arguments: Any) -> Any:
        # JAX 0.10 aborts the process if such a routine has an argument that it does not read.
        arrays = [x for x in jax.tree.leaves(arguments) if x.size]
        firsts = [jax.lax.slice(x, [0] * x.ndim, [1] * x.ndim).reshape(()) for x in arrays]
        return function(recipe, *arguments), sum(x.astype(float) for x in firsts)

    @wraps(function)
    def wrapped(recipe: Any, *arguments: Any) -> Any:
        if recipe.platform != "cpu":
            return function(recipe, *arguments)
        outputs = jax.jit(partial(using_every_argument, recipe))(*arguments)
        outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(outputs)[0]

    return wrapped


def in_narrow_blocks(function: Callable[[Hits], Any], hits: Hits, used: Array) -> Any:
    """Apply a function to the first `used` lanes, a few at a time. They then stay in the cache, and
    fewer of them wait for one that is slow to converge."""
    lanes = len(hits.n_hits)
    if lanes <= CPU_LANES:
        return function(hits)
    function = jax.jit(function)  # traced once, for the shapes and for the loop

    def add(number: Array, results: Any) -> Any:
        paste = partial(jax.lax.dynamic_update_slice_in_dim, axis=-1)
        new = function(hits.lanes(number * CPU_LANES, CPU_LANES))
        return jax.tree.map(lambda x, y: paste(x, y, number * CPU_LANES), results, new)

    shapes = jax.eval_shape(function, hits.lanes(0, CPU_LANES))
    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], lanes), x.dtype), shapes)
    return jax.lax.fori_loop(0, -(-used // CPU_LANES), add, blank)
