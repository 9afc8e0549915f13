"""Exported libraries take half a minute each, so all workers of a run share them."""

import ctypes
import fcntl
import shutil
import subprocess

import pytest

import jaxtrack as jt
from scripts import c_library

NAME = 'argon */ "TPC" \\ ??/ @VERSION@ %s\n#error µ'


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, worker_id):
    """`made_once(name, make, *programs)` is a folder that `make(folder)` has filled."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared if worker_id == "master" else shared.parent

    def folder_of(name, make, *programs):
        if missing := [x for x in programs if not shutil.which(x)]:
            pytest.skip(f"It needs {' and '.join(missing)}.")
        with open(shared / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (shared / name / "done").exists():
                make(shared / name)
                (shared / name / "done").touch()
        return shared / name

    return folder_of


@pytest.fixture(scope="session")
def argon_folder(made_once):
    """The preset under an awkward name, built by its own CMake file with gcc."""

    def make(folder):
        jt.export(jt.get_detector("lar").replace(name=NAME), folder)
        flags = f"-DCMAKE_C_FLAGS={' '.join(c_library.STRICT)}"
        options = (
            "-DCMAKE_C_COMPILER=gcc",
            "-DBUILD_SHARED_LIBS=ON",
            "-DJAXTRACK_ARCH=native",
            flags,
        )
        subprocess.run(["cmake", "-S", folder, "-B", folder / "build", *options], check=True)
        subprocess.run(["cmake", "--build", folder / "build"], check=True)

    return made_once("argon", make, "cmake", "gcc", "g++")


@pytest.fixture(scope="session")
def argon(argon_folder):
    return ctypes.CDLL(str(argon_folder / "build/libjaxtrack.so"))


@pytest.fixture(scope="session")
def argon_name():
    return NAME
