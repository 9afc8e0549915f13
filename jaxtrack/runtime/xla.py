"""Every call that relies on a part of XLA that it does not promise to keep.

Look here first if a new JAX breaks or slows the fit. `Kernel` goes on without all this if it fails.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxtrack.numerics import SEPARATE_ROUTINE, STAGE

T = TypeVar("T")

# A native routine can hold no reduction for XLA's YNN library, and no task for its thread pool.
CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# LLVM's first level of optimisation compiles a third sooner than its second, and runs as fast.
if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    CPU_OPTIONS["xla_backend_optimization_level"] = 1
# What a JAX raises if it has dropped or changed one of these things.
REFUSALS = (jax.errors.JaxRuntimeError, ImportError, AttributeError, TypeError)


def jit_for_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` with a static first argument, and the options that native routines need."""
    return jax.jit(function, static_argnums=0, compiler_options=CPU_OPTIONS)


@cache
def quick_compilation() -> dict[str, Any]:
    """XLA's options for code that runs only some dozens of times, and so is not worth polishing."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    for wanted in (options | {"xla_cpu_use_fusion_emitters": False}, options):
        with suppress(*REFUSALS):  # newer versions drop options
            jax.jit(jnp.negative, compiler_options=wanted)(1.0)
            return wanted if jax.default_backend() == "cpu" else {}
    return {}


def native_routine(function: Callable[..., T]) -> Callable[..., T]:
    """Have XLA compile a function of (static options, arrays) into one native routine for a CPU.

    It otherwise hands each operation in each step of a scan to its thread pool, which costs more
    than the arithmetic. It does this itself for tiny loops, and the attributes ask it to for ours.
    The function must not scatter or sort.
    """

    @wraps(function)
    def using_every_argument(options: Any, *arguments: Any) -> Any:
        # JAX 0.10 aborts the process if such a routine has an argument that it does not read.
        arrays = [x for x in jax.tree.leaves(arguments) if x.size]
        firsts = [jax.lax.slice(x, [0] * x.ndim, [1] * x.ndim).reshape(()) for x in arrays]
        token = SEPARATE_ROUTINE.set(_called)
        try:
            return function(options, *arguments), sum(x.astype(float) for x in firsts)
        finally:
            SEPARATE_ROUTINE.reset(token)

    @wraps(function)
    def wrapped(options: Any, *arguments: Any) -> Any:
        routine = partial(using_every_argument, options)
        return _called(routine, *arguments, xla_cpu_small_call="true")[0]

    return wrapped


def native_stages(function: Callable[..., T]) -> Callable[..., T]:
    """Make a native routine of each `stage` that the function calls. They must not be nested.

    LLVM's time grows faster than a routine's size, and it compiles several routines at once.
    """

    @wraps(function)
    def wrapped(*arguments: Any) -> T:
        token = STAGE.set(native_routine)
        try:
            return function(*arguments)
        finally:
            STAGE.reset(token)

    return wrapped


def _called(function: Callable[..., T], *arguments: Any, **attributes: str) -> T:
    """A call that XLA does not inline, and so does not fuse across."""
    from jax.experimental.xla_metadata import set_xla_metadata

    outputs = set_xla_metadata(jax.jit(function)(*arguments), inlineable="false", **attributes)
    return jax.lax.optimization_barrier(outputs)
