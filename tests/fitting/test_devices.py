"""What can be checked of GPUs without one."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.fitting import error_likelihood, examine, kernels
from jaxtrack.runtime import kernel as compiling
from jaxtrack.runtime.blocks import blocks, padded_lengths
from jaxtrack.runtime.kernel import Kernel, native_routine
from tests.fitting.samples import DATA, geant4

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")


def test_every_kernel_lowers_for_cuda_with_no_call_to_the_host(monkeypatch):
    calls, run = {}, Kernel.__call__

    def record(kernel, recipe, *arguments):
        calls[kernel, recipe.model] = recipe, arguments
        return run(kernel, recipe, *arguments)

    monkeypatch.setattr(Kernel, "__call__", record)
    track = geant4("lar_2m")[0][:334]
    jt.fit([track], "lar", sigma="fit", stopping=True)
    jt.fit([track], "lar", model="gaussian")
    jt.examine(track[:60], "lar", model="paper")
    modules = (kernels, error_likelihood, examine)
    defined = {x for module in modules for x in vars(module).values() if isinstance(x, Kernel)}
    assert {kernel for kernel, _ in calls} == defined

    for (kernel, _), (recipe, arguments) in calls.items():
        with jax.enable_x64(True):
            traced = kernel.jitted.trace(replace(recipe, platform="gpu"), *arguments)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo" in text
        assert not re.search("callback|custom_call|xla_cpu", text)


def test_a_routine_may_have_an_argument_that_it_does_not_need():
    @Kernel
    @native_routine
    def doubled(recipe, unused, times):
        return jax.lax.fori_loop(0, times, lambda _, x: (2 * unused, 2 * x)[1], 1)

    assert doubled(kernels.Recipe("paper", 2, ()), np.ones(3), np.int32(4)) == 16


def test_a_jax_that_refuses_the_tuning_gives_the_same_result(monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    total = Kernel(native_routine(lambda recipe, x: x.sum()))
    with pytest.warns(UserWarning, match="refuses jaxtrack's CPU tuning"):
        assert total(kernels.Recipe("paper", 2, ()), np.ones(3)) == 3
    assert total(kernels.Recipe("paper", 2, ()), np.full(3, 2.0)) == 6


def test_a_small_sample_takes_a_length_that_is_compiled():
    assert list(padded_lengths(np.full(10, 70), shape_cost=1e6, compiled=[64, 192, 384])) == [192]
    assert list(padded_lengths(np.full(2000, 70), shape_cost=1e6, compiled=[192])) == [96]


def test_blocks_are_dealt_to_several_devices(tmp_path):
    program = f"""
import jax, numpy, jaxtrack as jt
from jaxtrack.runtime.kernel import Kernel
used, run = set(), Kernel.__call__
def record(*arguments):
    result = run(*arguments)
    used.update(jax.tree.leaves(result)[0].devices())
    return result
Kernel.__call__ = record
tracks = jt.read({str(DATA / "silicon.parquet")!r}).take(numpy.arange(2000) % 1000)
fit = jt.fit(tracks, jt.get_detector("silicon").replace(floating=False), model="paper")
numpy.savez({str(tmp_path / "fit.npz")!r}, p=fit.p, devices=len(used))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    with np.load(tmp_path / "fit.npz") as found:
        assert found["devices"] == 2
        fixed = jt.get_detector("silicon").replace(floating=False)  # which takes no shortcut
        alone = jt.fit(geant4("silicon"), fixed, model="paper")
        assert np.isfinite(alone.p).mean() > 0.9
        np.testing.assert_array_equal(found["p"], np.tile(alone.p, 2))


def test_one_long_track_does_not_pad_the_short_ones():
    counts = np.r_[np.full(5000, 56), 200_000]
    lengths = padded_lengths(counts, shape_cost=4e6)
    todo = list(blocks(np.arange(len(counts)), counts, lengths, "cpu"))
    assert sorted(np.concatenate([b.tracks[: b.used] for b in todo])) == list(range(len(counts)))
    assert sum(block.length * len(block.tracks) for block in todo) < 6 * counts.sum()


def test_a_gpu_gets_wide_blocks():
    counts = np.full(100_000, 56)
    block = next(blocks(np.arange(len(counts)), counts, np.array([64]), "gpu"))
    assert len(block.tracks) >= 16384
