"""What can be checked of GPUs without one."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.calibration import error_likelihood
from jaxtrack.calibration.shared_errors import likelihood_of_cells
from jaxtrack.inference.estimator import estimate
from jaxtrack.inference.preparation import Block
from jaxtrack.inference.runner import InPlace
from jaxtrack.inference.setup import Options
from jaxtrack.inference.tails import fit_with_tails
from jaxtrack.measurements.hits import RawHits
from jaxtrack.measurements.rows import Rows
from jaxtrack.physics.models import MOLIERE, PAPER
from jaxtrack.runtime import xla
from jaxtrack.runtime.blocks import Shapes, blocks, padded_lengths
from jaxtrack.runtime.estimating import runner_for
from jaxtrack.runtime.kernel import Kernel
from jaxtrack.runtime.regrouping import kernel_of
from jaxtrack.runtime.settings import Settings
from tests.fitting.samples import DATA, geant4

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
OPTIONS = Options(PAPER, 2, ())


def assert_lowers_for_cuda(function, *arguments):
    with jax.enable_x64(True):
        text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text
    assert not re.search("callback|custom_call|infeed|outfeed|xla_cpu", text)


def test_the_whole_default_fit_lowers_for_cuda_with_no_call_to_the_host():
    run = runner_for(geant4("lar_2m"), Settings.of("lar"))
    assert run.options.model.tails and run.options.bunching

    @jax.jit
    def whole(setup, block):
        return estimate(InPlace(run.options, setup), block).result

    hits = Rows(RawHits(np.zeros((64, 3, 8))), np.full(8, 64, np.int32))
    assert_lowers_for_cuda(whole, run.setups[run.devices[0]], Block(hits))


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_with_no_call_to_the_host(monkeypatch):
    calls, run = {}, Kernel.__call__

    def record(kernel, options, *arguments):
        calls[kernel, options.model] = options, arguments
        return run(kernel, options, *arguments)

    monkeypatch.setattr(Kernel, "__call__", record)
    track = geant4("lar_2m")[0][:334]
    jt.fit([track], "lar", stopping=True)
    jt.calibrate([track[:60]], "lar", model="paper")
    jt.fit([track], "lar", model="gaussian")
    jt.examine(track[:60], "lar", model="paper")
    calibration = {x for x in vars(error_likelihood).values() if isinstance(x, Kernel)}
    stages = {"prepare", "fit_pilot", "sample_likelihood", "fit_with_tails", "conclude"}
    stages |= {"states_at_hits", "log_posterior_curve"}
    assert calibration <= {kernel for kernel, _ in calls}
    assert stages <= {kernel.portable.__name__ for kernel, _ in calls}
    of_cells = kernel_of(likelihood_of_cells)
    options, (setup, used, cells, _) = calls[kernel_of(fit_with_tails), MOLIERE]
    trials = np.ones((2, len(cells.sums.n)))
    calls[of_cells, MOLIERE] = options, (setup, used, cells, 0 * cells.sums.n, trials)
    for (kernel, _), (options, arguments) in calls.items():
        assert_lowers_for_cuda(kernel.portable, options, *arguments)


def test_a_routine_may_have_an_argument_that_it_does_not_need():
    @Kernel
    def doubled(options, unused, times):
        return jax.lax.fori_loop(0, times, lambda _, x: (2 * unused, 2 * x)[1], 1)

    assert doubled(OPTIONS, np.ones(3), np.int32(4)) == 16


@pytest.mark.parametrize("dropped", ["option", "module"])
def test_a_jax_that_refuses_the_tuning_gives_the_same_result(monkeypatch, dropped):
    if dropped == "option":
        monkeypatch.setitem(xla.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    else:
        monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    total = Kernel(lambda options, x: x.sum())
    with pytest.warns(UserWarning, match="refuses jaxtrack's CPU tuning"):
        assert total(OPTIONS, np.ones(3)) == 3
    assert total(OPTIONS, np.full(3, 2.0)) == 6


def test_a_fault_of_a_kernel_is_not_blamed_on_the_tuning():
    with pytest.raises(TypeError, match="reshape"):
        Kernel(lambda options, x: x.reshape(2))(OPTIONS, np.ones(3))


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
fit = jt.fit(tracks, "silicon", model="paper")
numpy.savez({str(tmp_path / "fit.npz")!r}, p=fit.p, devices=len(used))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    with np.load(tmp_path / "fit.npz") as found:
        assert found["devices"] == 2
        alone = jt.fit(geant4("silicon"), "silicon", model="paper")
        assert np.isfinite(alone.p).mean() > 0.9
        np.testing.assert_array_equal(found["p"], np.tile(alone.p, 2))


def test_one_long_track_does_not_pad_the_short_ones():
    counts = np.r_[np.full(5000, 56), 200_000]
    lengths = padded_lengths(counts, shape_cost=4e6)
    todo = list(blocks(counts, lengths, "cpu"))
    assert sorted(np.concatenate([b.tracks[: b.used] for b in todo])) == list(range(len(counts)))
    assert sum(block.length * len(block.tracks) for block in todo) < 6 * counts.sum()


def test_a_reserved_length_serves_until_it_has_wasted_too_much():
    shapes, counts = Shapes(), np.full(10_000, 60)
    assert list(Shapes().lengths_for(np.zeros(3, int))) == [64]
    shapes.reserve(256)
    assert list(shapes.lengths_for(np.array([300]))) == [384]
    assert [shapes.lengths_for(counts).item() for _ in range(3)] == [256, 256, 64]


def test_an_event_loop_gets_single_lanes_and_the_same_results(monkeypatch):
    tracks = jt.simulate("silicon", 100, tracks=9, seed=1, model="paper")
    lanes, call = [], Kernel.__call__

    def counted(kernel, *arguments):
        lanes.append(jax.tree.leaves(arguments)[-1].shape[-1])
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", counted)
    whole = jt.fit(tracks, "silicon", model="paper")
    for number in range(30):
        some = number % 7 + np.arange(3)
        fit = jt.fit(tracks.take(some), "silicon", model="paper")
        np.testing.assert_allclose([fit.p, fit.p_low], [whole.p[some], whole.p_low[some]], 1e-6)
    assert lanes[0] > 1 and lanes[-1] == 1
    jt.fit(tracks, "silicon", model="paper")
    assert lanes[-1] > 1


def test_a_gpu_gets_wide_blocks():
    counts = np.full(100_000, 56)
    block = next(blocks(counts, np.array([64]), "gpu"))
    assert len(block.tracks) >= 16384
