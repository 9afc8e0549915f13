"""Compiling a function once for each shape, and well for CPUs."""

import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtrack.runtime import xla
from jaxtrack.runtime.stored_traces import with_stored_trace


class Kernel:
    """`jax.jit` for a function whose first argument is static, on JAX's default device.

    Threads that need the same shape wait for one compilation, instead of each starting its own.

    Args:
        for_cpu: the same function, as a CPU should run it. By default, as one native routine.
    """

    def __init__(
        self, function: Callable[..., Any], for_cpu: Callable[..., Any] | None = None
    ) -> None:
        self.portable = jax.jit(function, static_argnums=0)
        self._for_cpu = with_stored_trace(for_cpu or xla.native_routine(function))
        self._locks: dict[Any, threading.Lock] = {}
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, options: Any, *arguments: Any) -> Any:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        platform = getattr(device, "platform", device) or jax.default_backend()
        key = options, platform, tuple(map(np.shape, jax.tree.leaves(arguments)))
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._compiled:
                self._compiled[key], result = self._first_call(platform, options, arguments)
                return result
        return self._compiled[key](*arguments)

    def _first_call(self, platform: str, options: Any, arguments: tuple[Any, ...]) -> Any:
        refusal = None
        if platform == "cpu":
            try:
                tuned = partial(xla.jit_for_cpu(self._for_cpu), options)
                return tuned, tuned(*arguments)
            except xla.REFUSALS as error:
                refusal = str(error).partition("\n")[0]
        result = self.portable(options, *arguments)  # a fault of our own is raised again here
        if refusal is not None:
            warnings.warn(f"This JAX refuses jaxtrack's CPU tuning: {refusal}", stacklevel=1)
        return partial(self.portable, options), result
