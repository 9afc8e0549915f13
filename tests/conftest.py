import os
import subprocess
import sys
import tempfile

import jax
import pytest

from jaxtrack.cli.group import collect_garbage_seldom
from jaxtrack.runtime import xla
from jaxtrack.runtime.running import ESTIMATOR

UNOPTIMISED = "--xla_backend_optimization_level=0"
WELL_COMPILED = {}


@pytest.fixture(autouse=True)
def in_blocks(monkeypatch):
    """A few tracks take the program that many do, so that each is compiled only once."""
    monkeypatch.setattr("jaxtrack.fitting.fit.FEW_TRACKS", 0)


@pytest.fixture
def x64():
    """Float64 for tests of traceable functions. Host functions must work without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def many_tracks():
    """Compile the fit well, for tests that run it on enough tracks to repay that."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(xla.CPU_OPTIONS, "xla_backend_optimization_level", 1)
        patch.setattr(ESTIMATOR, "_compiled", WELL_COMPILED)  # not what other tests left there
        yield


@pytest.fixture
def many_tracks_in_subprocess(monkeypatch):
    """The same for the programs that a test starts."""
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace(UNOPTIMISED, "").strip())


def xla_accepts(flag):
    """XLA ends the process on a flag that it does not know, so another process tries it."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    run = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return run.returncode == 0 and not run.stderr


def pytest_configure(config):
    """Compiling takes most of the time, so workers and subprocesses share what they compile."""
    collect_garbage_seldom()
    if not hasattr(config, "workerinput"):
        # Most of what is compiled here runs once, and is not worth polishing.
        hasty = f"{UNOPTIMISED} --xla_llvm_disable_expensive_passes=true"
        older = "--xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", f"{hasty} {older}" if xla_accepts(older) else hasty)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXTRACK_CACHE"] = os.environ.setdefault(
            "JAX_COMPILATION_CACHE_DIR", folder.name
        )
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    # One worker may meet an entry that another is still writing. It then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error .* persistent compilation cache")
