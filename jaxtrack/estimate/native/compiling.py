"""How Numba compiles this package, and arrays that hold a number for each of a few tracks."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.core.cgutils import get_or_insert_function
from numba.core.compiler import Compiler
from numba.extending import intrinsic

LANES = 16  # tracks at once. With fewer, loops are not vectorised; with more, more of them wait.
_CACHE_LINE = 64
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # a test for division by zero would keep loops from vectorising
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # nothing here allocates, so references need no counting
}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


class _WideVectors(Compiler):
    """On Intel CPUs, LLVM leaves half of each AVX-512 register unused unless it is told to."""

    def define_pipelines(self) -> Any:
        context = self.state.targetctx  # a copy, which only this function is compiled with
        declare = context.declare_function

        def declare_wide(*arguments: Any) -> Any:
            function = declare(*arguments)
            set.add(function.attributes, '"prefer-vector-width"="512"')  # unknown to llvmlite
            return function

        context.declare_function = declare_wide
        return super().define_pipelines()


class _DistinctArrays(_WideVectors):
    """Spares each loop a test for overlapping arrays, which costs as much as its work."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


class _ForgivingCache(FunctionCache):
    """Numba's own fails on a full disk, and on every run after an entry was cut off."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            return self._forget()

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # the index is written first, and may now name a file of older code
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


def routine(function: Callable[..., Any]) -> Any:
    """For calls from other compiled code. No two of its arguments may overlap."""
    return numba.njit(pipeline_class=_DistinctArrays, **_INNER)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For calls from a loop over lanes."""
    return numba.njit(forceinline=True, **_INNER)(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """For calls from Python. Its code is kept on disk, if there is a place for it."""
    compiled: Any = numba.njit(pipeline_class=_WideVectors, nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written to
        compiled._cache = _ForgivingCache(function)
    return compiled


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load an entry of a flat array into the cache. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address, word = builder.gep(data, [arguments[1]]), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # to read, L2, data

    return numba.void(array, index), generate


prefetch: Any = intrinsic(_prefetch)


def fields(names: str, rows: int = 1, dtype: Any = float) -> list[Any]:
    """For a record type: each field has an entry, or rows of them, for each lane.

    In a record they lie at fixed offsets, so the compiler sees that no two overlap.
    """
    return [(name, dtype, (LANES,) if rows == 1 else (rows, LANES)) for name in names.split()]


def records(count: int, dtype: np.dtype) -> np.ndarray:
    """Unset. They start on a cache line, so that no vector straddles two."""
    memory = np.empty(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][: count * dtype.itemsize].view(dtype)
