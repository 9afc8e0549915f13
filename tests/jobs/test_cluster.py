import errno
import json
import os
import signal
import socket
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, KilledWorker

from jaxtrack import InputError
from jaxtrack.io import read_table
from jaxtrack.jobs.cluster import Cluster, connect

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def assert_same_as_one_process(fit, names):
    fit(*names, "-o", "alone.parquet")
    alone, spread = read_table("alone.parquet"), read_table("fits.parquet")
    assert list(spread) == list(alone)
    assert len(alone["p"]) == 600
    for name in alone:
        np.testing.assert_array_equal(spread[name], alone[name])


@pytest.fixture
def scheduler(start, wait_for, folder):
    file = folder / "scheduler.json"
    options = ["--port", "0", "--scheduler-file", str(file)]
    process = start("dask", "scheduler", *LOOPBACK, *options)
    wait_for(lambda: file.exists() and file.read_text().endswith("}"), process)
    return process, json.loads(file.read_text())["address"]


@pytest.fixture
def start_worker(start, scheduler, tmp_path_factory):
    def launch(name):
        options = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--name", name]
        elsewhere = tmp_path_factory.mktemp(name)  # relative names must not depend on this
        return start("dask", "worker", scheduler[1], *LOOPBACK, *options, cwd=elsewhere)

    return launch


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(
    fit, split, scheduler, start_worker, start_fit, wait_for, folder
):
    names, (_, address) = split(100), scheduler
    victim = start_worker("victim")
    run = start_fit(*names, "--scheduler", address, "-o", "fits.parquet")
    wait_for(lambda: any(folder.glob("fits.parquet.resume/jaxtrack-part-*")), run)
    victim.send_signal(signal.SIGSTOP)  # so that it surely dies with parts in hand
    start_worker("survivor")
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    assert 0 < len(list(folder.glob("fits.parquet.resume/jaxtrack-part-*"))) < 100
    victim.kill()
    said = run.communicate(timeout=300)[1]
    assert run.returncode == 0, said
    assert_same_as_one_process(fit, names)


@pytest.mark.slow
def test_losing_the_scheduler_leaves_a_run_to_resume(
    fit, split, scheduler, start_worker, start_fit, wait_for, folder
):
    names, (process, address) = split(100), scheduler
    start_worker("only")
    run = start_fit(*names, "--scheduler", address, "-o", "fits.parquet")
    wait_for(lambda: any(folder.glob("fits.parquet.resume/jaxtrack-part-*")), run)
    process.kill()
    said = run.communicate(timeout=300)[1]
    assert "Error: The scheduler went away" in said
    assert "Traceback" not in said
    assert fit(*names, "-o", "fits.parquet", "--resume").exit_code == 0
    assert_same_as_one_process(fit, names)


@pytest.mark.slow
def test_local_workers_report_faults_and_warnings(fit, split, start_fit, folder):
    names = [*split(3), "ragged.csv", "geant4.csv"]
    (folder / "ragged.csv").write_text("track_id,x,y,z\n" + "1,0,0,0\n" * 99 + "1,0\n")
    columns = "".join(f"#column double {axis}\n" for axis in "xyz")
    (folder / "geant4.csv").write_text(f"#class tools::wcsv::ntuple\n{columns}")
    run = start_fit(*names, "--workers", "2", "-o", "fits.parquet")
    said = run.communicate(timeout=300)[1]
    assert run.returncode == 1
    assert "\nragged.csv: Line 101" in said
    assert "geant4.csv names no unit" in said
    assert "Traceback" not in said
    assert_same_as_one_process(fit, names)


@pytest.mark.slow
def test_an_absent_scheduler_is_named(split, start_fit):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        run = start_fit(*split(1), "--scheduler", address)
        said = run.communicate(timeout=120)[1]
    assert said.startswith(f"Error: No dask scheduler answers at {address}")


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def always_dies():
    raise KilledWorker("part", SimpleNamespace(address="tcp://127.0.0.1"), 3)


def test_faults_of_workers_are_named_as_theirs():
    options = {
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with Client(n_workers=1, processes=False, set_as_default=False, **options) as client:
        with pytest.raises(InputError, match=r"The worker on .* failed .*No space left"):
            list(Cluster(client)._results({0: full_disk}))
        results = Cluster(client)._results({0: always_dies, 1: lambda: ("fitted", [])})
        assert next(results) == (1, "fitted")
        with pytest.raises(InputError, match="Worker after worker ended"):
            next(results)


def test_dask_is_needed_only_for_a_cluster(fit, split, monkeypatch):
    for module in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    assert fit(*split(1)).exit_code == 0
    assert "needs the 'cluster' extra" in fit(*split(1), "--workers", "2").stderr


def test_a_worker_mends_the_cache(tmp_path, monkeypatch):
    def compile_twice():
        import jax

        jax.jit(lambda x: x + 1)(1)
        (entry,) = tmp_path.glob("*lambda*")
        entry.write_bytes(entry.read_bytes()[:20])
        jax.clear_caches()
        jax.jit(lambda x: x + 1)(1)
        return (entry.stat().st_size, os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE")), []

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with connect(None, 1) as cluster:
        ((_, (size, inherited)),) = cluster._results({0: compile_twice})
    assert size > 20 and inherited == "false"
