"""Time jaxtrack beside its peers in one run, and check their answers against each other.

Times are from hits in memory to results, after compilation, and the best of several repeats. Run
it on an idle machine. jaxtrack and the JAX peers use whichever device JAX finds, a GPU too.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxtrack as jt
from jaxtrack.inference.setup import Options
from jaxtrack.kalman.filter import log_likelihood
from jaxtrack.physics.models import PAPER
from jaxtrack.runtime.kernel import Kernel
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.series import Series, Steps
from scripts import peers
from scripts.score import score

# The preset, a momentum in MeV/c, and the radiation lengths in 1 cm of it.
UNIFORM = (("silicon", 50, 0.05 / 9.4), ("gas", 20, 1 / 2351), ("lar", 3000, 1 / 14))
PLAIN_HITS, STATSMODELS_HITS = 300_000, 10_000


def timed(work: dict[str, Callable[[], Any]], repeats: int = 5) -> dict[str, tuple[float, Any]]:
    """The seconds and the result of each. They take turns, so that a slow spell hits them all."""
    results, seconds = {name: run() for name, run in work.items()}, dict.fromkeys(work, np.inf)
    for _ in range(repeats):
        for name, run in work.items():
            start = time.perf_counter()
            run()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return {name: (seconds[name], results[name]) for name in work}


def padded(tracks: Tracks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The views, steps and mask that the peers take."""
    place = np.arange(tracks.n_hits.max())
    mask = place < tracks.n_hits[:, None]
    points = tracks.points.take(tracks.offsets[:-1, None] + place, axis=0, mode="clip")
    steps = np.where(mask[:, 1:], np.diff(points[..., 2]), 1.0)
    return np.moveaxis(points[..., :2], 2, 0), steps, mask


def peer_fit(name: str, tracks: Tracks, sigma: float, hits: int) -> Callable[[], np.ndarray]:
    """It gives the fitted s of as many of the first tracks as have about `hits`."""
    views, steps, mask = padded(tracks.take(slice(max(int(hits / tracks.n_hits.mean()), 3))))
    return partial(peers.load(name).fit, views, steps, sigma, mask=mask)


def paper_row(label: str, tracks: Tracks, preset: str, density: float) -> str:
    sigma = float(np.max(jt.get_detector(preset).sigma))
    runs = timed(
        {
            "unrolled": lambda: jt.fit(tracks, preset, model="paper").p,
            "paraxial": lambda: jt.fit(tracks, preset, model="paper", paraxial=True).p,
            "plain": peer_fit("plain_scan", tracks, sigma, PLAIN_HITS),
            "statsmodels": peer_fit("with_statsmodels", tracks, sigma, STATSMODELS_HITS),
        }
    )
    unrolled, paraxial, *theirs = (len(values) / seconds for seconds, values in runs.values())
    cells = [f"{rate:,.0f} | {unrolled / rate:.1f} ({paraxial / rate:.1f})" for rate in theirs]
    worst = max(
        np.median(np.abs(13.6 * np.sqrt(density / s) / runs["paraxial"][1][: len(s)] - 1))
        for _, s in (runs["plain"], runs["statsmodels"])
    )
    return f"| {label} | {unrolled:,.0f} ({paraxial:,.0f}) | {' | '.join(cells)} | {worst:.0e} |"


def paper(hits: int, **_: Any) -> Iterator[str]:
    yield "Tracks a second under `paper`, two views. In brackets, with `paraxial`.\n"
    yield "| tracks | jaxtrack | plain scan | ratio | statsmodels | ratio | median difference |"
    yield "|---|---|---|---|---|---|---|"
    for preset, p, density in UNIFORM:
        n = jt.get_detector(preset).n_hits
        tracks = jt.simulate(preset, p, tracks=hits // n, seed=1, model="paper", paraxial=True)
        yield paper_row(f"uniform, N = {n}", tracks, preset, density)
    mixed = np.exp(np.random.default_rng(4).uniform(np.log(20), np.log(500), hits // 56))
    tracks = jt.simulate("silicon", mixed, seed=4, model="paper", paraxial=True)
    yield paper_row("uniform, N = 56, 20 to 500 MeV/c", tracks, "silicon", UNIFORM[0][2])
    rng, detector = np.random.default_rng(2), jt.get_detector("lar").replace(length=200.0)
    dense = jt.simulate(detector, 1000, tracks=hits // 250, seed=2, model="paper", paraxial=True)
    place = np.arange(len(dense.points)) % detector.n_hits
    ends = np.repeat(rng.integers(100, detector.n_hits, len(dense)), dense.n_hits)
    ragged = dense.keep_hits((rng.random(len(place)) < 0.7) & (place < ends))
    yield paper_row("uneven, N = 70 to 470", ragged, "lar", 1 / 14)
    own = replace(ragged, sigma=np.full(ragged.points.shape, 0.1))
    yield paper_row("the same, with an error for each hit", own, "lar", 1 / 14)


def spine(samples: Path | None, **_: Any) -> Iterator[str]:
    if samples is None:
        yield "SPINE needs lar_4m: make it with scripts.samples, and give --samples."
        return
    import pandas as pd

    from scripts.baselines import with_spine
    from scripts.baselines.setup import Setup

    tracks, truth = jt.read(samples / "lar_4m.parquet"), pd.read_csv(samples / "lar_4m.truth.csv")
    setup, each = Setup.of(jt.get_detector("lar"), "muon", 0.1), list(tracks)  # type: ignore[call-overload]
    best = {"segment_length": 30.0, "method": "bin_pca", "own_resolution": False}
    runs = timed(
        {
            "SPINE, one core": lambda: with_spine.fit(each, setup, **best)[:, 0],
            "gaussian": lambda: jt.fit(tracks, "lar", model="gaussian").p,
            "moliere": lambda: jt.fit(tracks, "lar").p,
        },
        repeats=9,
    )
    yield "| `lar_4m` | tracks a second | ratio | resolution |\n|---|---|---|---|"
    for name, (seconds, p) in runs.items():
        ratio, width = (
            runs["SPINE, one core"][0] / seconds,
            score(p, p, p, truth["p"])["resolution"],
        )
        yield f"| {name} | {len(tracks) / seconds:,.0f} | {ratio:.1f} | {width:.1%} |"


@Kernel
def one_pass(options: Options, series: Series, strength: jax.Array) -> jax.Array:
    return log_likelihood(series.state_space(), strength)


def likelihood(**_: Any) -> Iterator[str]:
    tracks = jt.simulate("gas", 20, tracks=256, seed=3, model="paper", paraxial=True)
    views, steps, _mask = padded(tracks)
    s, length = (13.6 / 20) ** 2 / 2351, steps.T[:, None]
    one = np.ones_like(length)
    step = Steps(length, np.diff(views[0]).T[:, None], 0.01 * one, length, length, 0 * one, one)
    options = Options(PAPER, 1, ())
    with jax.enable_x64(True):
        arguments = jax.device_put((Series(0.01 * one[0], step), np.full((1, 1, 1), s)))
        work = {"jaxtrack": lambda: np.asarray(one_pass(options, *arguments))}
        for name in ("plain_scan", "with_dynamax", "with_simdkalman"):
            work[name] = partial(peers.load(name).log_likelihood, views[:1], steps, 0.1, s)
        runs = timed(work, repeats=20)
    yield "| one likelihood pass, one view | ns a hit | largest difference |\n|---|---|---|"
    for name, (seconds, values) in runs.items():
        difference = np.abs(values - runs["jaxtrack"][1]).max()
        cost = seconds / len(tracks.points) * 1e9
        yield f"| {name.removeprefix('with_')} | {cost:.1f} | {difference:.0e} |"


def waiting(**_: Any) -> Iterator[str]:
    yield "| command | seconds |\n|---|---|"
    with tempfile.TemporaryDirectory() as cache:
        for label in ("--help", "example, the first time", "example, after that"):
            command = [sys.executable, "-m", "jaxtrack", label.partition(",")[0]]
            start = time.perf_counter()
            environment = os.environ | {"JAXTRACK_CACHE": cache}
            subprocess.run(command, env=environment, check=True, capture_output=True)
            yield f"| `jaxtrack` {label} | {time.perf_counter() - start:.2f} |"


PARTS = {"paper": paper, "spine": spine, "likelihood": likelihood, "waiting": waiting}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--hits", type=int, default=4_000_000, help="in each of jaxtrack's runs")
    parser.add_argument("--samples", type=Path, help="a folder with lar_4m")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jt.InputWarning)
    device = jax.devices()[0].device_kind
    print(f"{os.cpu_count()} cores, {device}, Python {platform.python_version()},", end=" ")
    print(f"JAX {jax.__version__}")
    for name in args.only:
        print()
        for line in PARTS[name](hits=args.hits, samples=args.samples):
            print(line, flush=True)


if __name__ == "__main__":
    main()
