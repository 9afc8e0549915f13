"""Random calls read no memory that is not theirs, leak none, and do nothing that C leaves open."""

import subprocess
from pathlib import Path

import pytest

import jaxtrack as jt
from tests.exporting.detectors import STACK

CHECKS = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


@pytest.mark.slow
@pytest.mark.parametrize(("detector", "pitch"), [("lar", 0.3), (STACK, 1.0)], ids=["bulk", "stack"])
def test_random_calls_are_clean(made_once, detector, pitch, tmp_path):
    folder = made_once(f"sanitised{pitch}", lambda folder: jt.export(detector, folder), "clang")
    sources = folder / "jaxtrack.c", Path(__file__).with_name("random_calls.c")
    program = tmp_path / "calls"
    subprocess.run(["clang", *CHECKS, f"-I{folder}", *sources, "-o", program, "-lm"], check=True)
    run = subprocess.run([program, str(pitch), "400"], capture_output=True, text=True)
    assert run.returncode == 0 and not run.stderr, run.stderr
    counts = {name: int(count) for name, count in map(str.split, run.stdout.splitlines())}
    assert all(counts[x] > 5 for x in ("ok", "too_few_hits", "failed")), counts
