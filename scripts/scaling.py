"""Time and peak memory of `jaxtrack fit`, from Parquet to Parquet, as the input grows.

The tracks are 1 GeV/c muons with 30 cm of liquid argon each. The last row adds one very long track
to the smallest file. Each row is a new process, start-up included, and an earlier run has filled
the compilation cache. It needs Linux or macOS, and 25 bytes of temporary disk for each hit.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import chain
from multiprocessing import get_context
from pathlib import Path

SHORT_HITS = 100
LONG_MOMENTUM = 1e5  # MeV/c: enough to cross 300 m


def write_hits(path: Path, hits: int, long_hits: int, model: str) -> int:
    """Returns the number of hits written."""
    import jaxtrack as jt
    from jaxtrack.io import write_tracks

    lar = jt.get_detector("lar")
    total, written = hits // SHORT_HITS, 0

    def tracks(first: int, count: int, hits_each: int, p: float) -> jt.Tracks:
        nonlocal written
        detector = lar.replace(length=hits_each * float(lar.pitch))
        made = jt.simulate(detector, p, tracks=count, seed=first, model=model)
        written += len(made.points)
        return replace(made, keys={"track_id": made.keys["track_id"] + first})

    step = 20_000
    short = (tracks(n, min(step, total - n), SHORT_HITS, 1000) for n in range(0, total, step))
    long = [tracks(total, 1, long_hits, LONG_MOMENTUM)] if long_hits else []
    write_tracks(path, chain(short, long))
    return written


def measure(path: Path, model: str) -> tuple[float, float]:
    """Seconds, and peak resident memory in GB."""
    options = ["--detector", "lar", "--model", model, "-o", str(path.with_name("fits.parquet"))]
    command = [sys.executable, "-m", "jaxtrack", "fit", str(path), *options]
    cache = {"JAXTRACK_CACHE": str(path.with_name("cache"))}
    start = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE, env=os.environ | cache) as process:
        assert process.stderr is not None
        said = process.stderr.read().decode(errors="replace")
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"The fit failed:\n{said}")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * unit / 1e9


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hits", type=float, nargs="+", default=[1e7, 1e8], help="file sizes")
    parser.add_argument("--long", type=float, default=3e4, help="hits of the long track, or 0")
    parser.add_argument("--model", choices=["paper", "gaussian", "moliere"], default="moliere")
    options = parser.parse_args(arguments)
    sizes = sorted(map(int, options.hits))
    cases = [(hits, 0) for hits in sizes] + [(sizes[0], int(options.long))] * bool(options.long)

    print(f"| {options.model}: hits | time [s] | relative | peak memory [GB] |\n|---|---|---|---|")
    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hits.parquet"
        for hits, long_hits in cases:
            # Elsewhere, since a child's peak memory starts from that of this process.
            with ProcessPoolExecutor(1, get_context("spawn")) as maker:
                written = maker.submit(write_hits, path, hits, long_hits, options.model).result()
            if hits == sizes[0]:
                measure(path, options.model)
            seconds, memory = measure(path, options.model)
            times.append(seconds)
            label = f"{written:,}" + (f", with a track of {long_hits:,}" if long_hits else "")
            print(f"| {label} | {seconds:.1f} | {seconds / times[0]:.2f} | {memory:.2f} |")


if __name__ == "__main__":
    main()
