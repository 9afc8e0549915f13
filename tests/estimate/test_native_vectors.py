"""The shortcut's loops use the widest vectors, and other Numba code is left as it was."""

import numba
import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

from jaxtrack.estimate.native.compiling import routine


def halve(values):
    for i in range(len(values)):
        values[i] /= 2


def compiled(decorator):
    function = decorator(halve)
    function.compile((numba.typeof(np.zeros(1)),))
    return function, function.signatures[0]


@pytest.mark.skipif(not get_host_cpu_features().get("avx512f"), reason="needs AVX-512")
def test_a_loop_fills_the_whole_register():
    function, signature = compiled(routine)
    assert "zmm" in function.inspect_asm(signature)


def test_only_our_own_functions_ask_for_it():
    ours, theirs = compiled(routine), compiled(numba.njit)
    assert "prefer-vector-width" in ours[0].inspect_llvm(ours[1])
    assert "prefer-vector-width" not in theirs[0].inspect_llvm(theirs[1])
