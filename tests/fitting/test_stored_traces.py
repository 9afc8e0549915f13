"""A kernel is traced once for all processes, and never stands in for another."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.inference.setup import Options
from jaxtrack.physics.models import PAPER
from jaxtrack.runtime import stored_traces

OPTIONS = Options(PAPER, 2, ())


@pytest.fixture
def run(tmp_path):
    """Call a kernel as a new process would. It gives the result, and whether it was traced."""
    before, traces = jax.config.jax_compilation_cache_dir, []
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))

    def kernel(options, x, detector):
        traces.append(options)
        return {"y": x * options.views * detector.medium.radiation_length * detector.pitch}

    def call(options=OPTIONS, x=(1.0,), detector="lar"):
        traces.clear()
        fresh = jax.jit(stored_traces.with_stored_trace(kernel), static_argnums=0)
        result = fresh(options, np.float32(x), jt.get_detector(detector))
        return float(result["y"].sum()), bool(traces)

    kernel.__module__ = "jaxtrack.test"
    yield call
    jax.config.update("jax_compilation_cache_dir", before)


def test_only_other_numbers_reuse_a_trace(run, monkeypatch):
    lar = jt.get_detector("lar")
    assert run() == (pytest.approx(8.4), True)
    assert run(x=[2.0], detector=lar.replace(pitch=1.0)) == (pytest.approx(56), False)
    assert run(x=[1.0, 1.0]) == (pytest.approx(16.8), True)
    assert run(replace(OPTIONS, views=1)) == (pytest.approx(4.2), True)
    denser = lar.replace(medium=replace(lar.medium, radiation_length=7.0))
    assert run(detector=denser) == (pytest.approx(4.2), True)
    assert run(replace(OPTIONS, prior=abs))[1] and run(replace(OPTIONS, prior=abs))[1]
    monkeypatch.setattr(stored_traces, "SOURCE_DIGEST", "of another version")
    assert run()[1]


def test_a_damaged_trace_is_replaced(run, tmp_path):
    expected, _ = run()
    (entry,) = tmp_path.glob("*-trace")
    entry.write_bytes(entry.read_bytes()[:-10])
    assert [run(), run()] == [(expected, True), (expected, False)]
