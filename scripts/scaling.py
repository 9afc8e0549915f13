"""Time and peak memory of the commands, from file to file, as the input grows tenfold.

Each row is a new process, whose code an earlier one has compiled. It runs the command twice, and
the second counts, so that start-up does not hide the growth. It needs Linux or macOS.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxtrack as jt
from jaxtrack.cli import main as command

PITCH = 0.3  # cm, of hits and of voxels in argon
FAST = 1e5  # MeV/c: enough to cross 300 m
DIFFUSION, DEPOSITS = 0.12, 20  # cm, and the points of charge for each hit

Columns = dict[str, np.ndarray]


def muons(tracks: int, hits_each: int, p: float) -> np.ndarray:
    """(tracks, hits, 3) in argon, inclined to every axis."""
    detector = jt.get_detector("lar").replace(length=hits_each * PITCH)
    made = jt.simulate(detector, p, tracks=tracks, model="gaussian", direction=(0.3, 0.2, 1))
    return made.points.reshape(tracks, hits_each, 3)


def table(points: np.ndarray) -> Columns:
    ids = np.repeat(np.arange(len(points)), points.shape[1])
    return {"track_id": ids} | dict(zip("xyz", points.reshape(-1, 3).T, strict=True))


def voxels(points: np.ndarray) -> Columns:
    """The charge around these hits, in no order within each track."""
    rng = np.random.default_rng(1)
    charge = table(rng.normal(points.repeat(DEPOSITS, axis=1), DIFFUSION) // PITCH)
    cells, counts = np.unique(np.column_stack([*charge.values()]), axis=0, return_counts=True)
    order = np.lexsort((rng.random(len(cells)), cells[:, 0]))
    ids, *centres = cells[order].T
    columns = {axis: (x + 0.5) * PITCH for axis, x in zip("xyz", centres, strict=True)}
    return {"track_id": ids.astype(int), **columns, "energy": counts[order].astype(float)}


def silicon(hits: int, misalignment: float = 0.0) -> Columns:
    """Sorted by track. Each plane is shifted by about `misalignment` cm."""
    made = jt.simulate("silicon", 500, tracks=max(hits // 56, 20), model="gaussian")
    shifts = np.random.default_rng(2).normal(0, misalignment, (56, 3)) * [1, 1, 0]
    return table(made.points.reshape(len(made), 56, 3) + shifts)


def by_plane(columns: Columns) -> Columns:
    order = np.argsort(columns["z"], kind="stable")
    return {name: values[order] for name, values in columns.items()}


class Case(NamedTuple):
    """`make` gives a file's columns for a size like `--hits`. Slower tasks take a part of that."""

    label: str
    words: str
    make: Callable[[int], Columns]
    factors: tuple[int, ...] = (1, 10)


ARGON, UNORDERED = "fit --detector lar", "fit --detector lar --unordered --sigma 0.03"
CASES = {
    "small": Case("12 muons of 4 m", ARGON, lambda _: table(muons(12, 1333, 3000)), (1,)),
    "tracks": Case("muons of 30 cm", ARGON, lambda n: table(muons(n // 100, 100, 1000))),
    "long": Case("one muon", ARGON, lambda n: table(muons(1, min(n // 200, 90_000), FAST))),
    "planes": Case("sorted by plane", "fit --detector silicon", lambda n: by_plane(silicon(n))),
    "voxels": Case("voxel tracks", UNORDERED, lambda n: voxels(muons(n // 10_000, 300, 1000))),
    "cloud": Case("one voxel track", UNORDERED, lambda n: voxels(muons(1, n // 500, FAST))),
    "align": Case(
        "alignment", "calibrate --detector silicon --align", lambda n: silicon(n // 20, 0.02)
    ),
}


def write_hits(path: Path, case: str, size: int) -> int:
    """Returns the number of hits written."""
    import pyarrow
    import pyarrow.parquet

    jt.enable_cache()
    columns = CASES[case].make(size)
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=100_000)
    return len(columns["z"])


def run(words: list[str], times: int) -> tuple[float, float]:
    """The seconds of the last run, and this process's peak resident memory in GB."""
    for _ in range(times):
        start = time.perf_counter()
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            status = command(words, standalone_mode=False)
        if status:
            raise RuntimeError(f"jaxtrack {' '.join(words)} ended with the status {status}.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A child's peak memory starts from that of this process, which must therefore stay small."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--hits", type=float, default=3e5, help="in the smaller file of `tracks`")
    parser.add_argument("--model", choices=["paper", "gaussian", "moliere"], default="moliere")
    options = parser.parse_args(arguments)
    if options.hits < 1e4:
        parser.error("--hits must be at least 10000.")

    print(f"| under `{options.model}` | hits | seconds | relative | peak memory [GB] |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hits.parquet"
        for name in options.only:
            case, times = CASES[name], []
            output = path.with_name("fits.parquet" if case.words.startswith("fit") else "new.toml")
            words = [*case.words.split(), str(path), "--model", options.model, "-o", str(output)]
            for factor in case.factors:
                hits = in_new_process(write_hits, path, name, int(options.hits) * factor)
                in_new_process(run, words, 1)
                seconds, memory = in_new_process(run, words, 2)
                times.append(seconds)
                figures = f"{seconds:.2f} | {seconds / times[0]:.1f} | {memory:.2f}"
                print(f"| {case.label} | {hits:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
