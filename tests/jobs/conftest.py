import os
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.io import write_tracks

OPTIONS = ["--detector", "silicon", "--model", "paper"]  # one compiled shape for every test


@pytest.fixture(scope="session")
def tracks():
    return jt.simulate("silicon", 50, tracks=600, seed=1, model="paper")


@pytest.fixture(scope="session")
def expected(tracks):
    return jt.fit(tracks, "silicon", model="paper")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def split(tracks, folder):
    """Writes the tracks into this many files, and returns their names."""

    def write(count):
        size, names = len(tracks) // count, [f"hits{n}.parquet" for n in range(count)]
        for n, name in enumerate(names):
            write_tracks(name, tracks.take(slice(n * size, (n + 1) * size)))
        return names

    return write


@pytest.fixture
def fit(folder):
    """Runs `jaxtrack fit` in this process."""
    return lambda *words: CliRunner().invoke(
        main, ["fit", *OPTIONS, *words], catch_exceptions=False
    )


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("compiled")


@pytest.fixture
def start(folder, cache):
    """Starts `python -m ...` in a process that ends with the test."""
    processes = []
    environment = os.environ | {
        "JAXTRACK_CACHE": str(cache),
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0",  # dask gives up at the first eviction
    }

    def launch(*words, **options):
        command = [sys.executable, "-m", *words]
        processes.append(subprocess.Popen(command, env=environment, text=True, **options))
        return processes[-1]

    yield launch
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def start_fit(start):
    return lambda *words, **options: start(
        "jaxtrack", "fit", *OPTIONS, *words, stderr=subprocess.PIPE, **options
    )


@pytest.fixture
def wait_for():
    def wait(condition, process):
        limit = time.monotonic() + 300
        while not (value := condition()):
            assert process.poll() is None, process.stderr and process.stderr.read()
            assert time.monotonic() < limit
            time.sleep(0.005)
        return value

    return wait
