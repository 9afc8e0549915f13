"""What can be checked of GPUs without one."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.inference.setup import Options
from jaxtrack.physics.models import PAPER
from jaxtrack.runtime import xla
from jaxtrack.runtime.blocks import HITS_IN_A_LANE, blocks, rooms_for, width_for
from jaxtrack.runtime.kernel import Kernel
from tests.fitting.samples import DATA, geant4

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
OPTIONS = Options(PAPER, 2, ())


def assert_lowers_for_cuda(function, *arguments):
    with jax.enable_x64(True):
        text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text
    assert not re.search("callback|custom_call|infeed|outfeed|xla_cpu", text)


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_with_no_call_to_the_host(monkeypatch):
    calls, run = {}, Kernel.__call__

    def record(kernel, options, *arguments):
        calls[kernel.portable, options.model.name] = options, arguments
        return run(kernel, options, *arguments)

    monkeypatch.setattr(Kernel, "__call__", record)
    jt.fit(geant4("lar_2m").take(slice(2)), "lar")
    jt.examine(geant4("silicon")[0], "silicon", model="paper")
    found = {(kernel.__name__, model) for kernel, model in calls}
    assert found == {("estimate", "moliere"), ("estimate", "paper"), ("states_at_hits", "paper")}
    for (kernel, _), (options, arguments) in calls.items():
        assert_lowers_for_cuda(kernel, options, *arguments)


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
    rooms = rooms_for(np.r_[np.full(5000, 56), 200_000], 56, may_be_shorter=False)
    assert set(rooms[:-1]) == {56} and 200_000 <= rooms[-1] < 400_000


def test_blocks_hold_every_track_once_and_have_room_for_its_hits():
    counts = np.r_[np.random.default_rng(0).integers(0, 5000, 500), 200_000]
    todo = list(blocks(np.arange(501), counts, 64, 64 * HITS_IN_A_LANE))
    assert sorted(np.concatenate([lanes.tracks for lanes in todo])) == list(range(501))
    assert all(len(x.tracks) <= x.width and counts[x.tracks].sum() <= x.hits for x in todo)
    assert len({lanes.hits for lanes in todo[:-1]}) == 1


def test_an_event_loop_gets_single_lanes_from_its_first_call_and_the_same_results(monkeypatch):
    tracks = jt.simulate("silicon", 100, tracks=9, seed=1, model="paper")
    lanes, call = [], Kernel.__call__

    def counted(kernel, *arguments):
        lanes.append(len(arguments[-1].hits.n))
        return call(kernel, *arguments)

    monkeypatch.undo()
    monkeypatch.setattr(Kernel, "__call__", counted)
    whole = jt.fit(tracks, "silicon", model="paper")
    for some in np.arange(9).reshape(3, 3):
        fit = jt.fit(tracks.take(some), "silicon", model="paper")
        np.testing.assert_allclose([fit.p, fit.p_low], [whole.p[some], whole.p_low[some]], 1e-6)
    assert lanes[0] > 1 and lanes[1:] == [1] * 9


def test_a_gpu_gets_wide_blocks():
    assert width_for(56, "gpu") >= 16384 and width_for(HITS_IN_A_LANE, "gpu") >= 4096
