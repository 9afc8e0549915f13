"""Time jaxtrack beside its peers in one run, and check their answers against each other.

Times are from hits in memory to results, after compilation, and the best of several repeats. Run
it on an idle machine. jaxtrack and the JAX peers use whichever device JAX finds, a GPU too.
Compiled code is kept as the commands keep it, so a second run is much shorter than the first.
"""

import argparse
import os
import platform
import shutil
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
from jaxtrack.measurements.series import Series, Steps
from jaxtrack.physics.models import PAPER
from jaxtrack.runtime.devices import cores
from jaxtrack.runtime.kernel import Kernel
from jaxtrack.tracks.container import Tracks
from scripts import c_library, peers
from scripts.device_work import kernel_times, steps_in_one_block
from scripts.score import score

# The preset, a momentum in MeV/c, and the radiation lengths in 1 cm of it.
UNIFORM = (("silicon", 50, 0.05 / 9.4), ("gas", 20, 1 / 2351), ("lar", 3000, 1 / 14))
PEER_HITS = {"plain_scan": 300_000, "with_statsmodels": 10_000}
SAME_MOMENTUM, SAME_LIKELIHOOD = 1e-3, 1e-4  # the most that a peer may differ by
LARGEST_BIAS = 0.3  # beyond it, a fit has not measured the sample
SMALL, LARGE, EVENTS = 12, 10, 30  # tracks, copies of a sample, and calls of an event loop
TUNING_TRACKS = 200
SAME_FROM_C = 0.99  # the share of tracks
DEVICE_COPIES, SAME_ON_A_DEVICE = 40, 0.05  # of the tracks; in their own errors


def check(agrees: bool, what: str) -> None:
    if not agrees:
        sys.exit(f"{what}, so its time means nothing.")


def installed(*names: str) -> Iterator[str]:
    """Those of the peers that can be imported."""
    for name in names:
        try:
            peers.load(name)
        except ImportError as error:
            print(f"Left out: {error}", file=sys.stderr)
        else:
            yield name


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


def paper(hits: int, repeats: int, **_: Any) -> Iterator[str]:
    names = list(installed(*PEER_HITS))
    yield "Tracks a second under `paper`, two views. In brackets, with `paraxial`.\n"
    yield "| hits on a track | jaxtrack | peer | its rate | ratio | median difference |"
    yield "|---|---|---|---|---|---|"
    for preset, p, density in UNIFORM:
        detector = jt.get_detector(preset)
        n, sigma = detector.n_hits, float(np.max(detector.sigma))
        number = max(hits // n, 3)
        tracks = jt.simulate(preset, p, tracks=number, seed=1, model="paper", paraxial=True)
        fit = partial(momenta, tracks, detector, model="paper")
        work = {"unrolled": fit, "paraxial": partial(fit, paraxial=True)}
        work |= {name: peer_fit(name, tracks, sigma, PEER_HITS[name]) for name in names}
        runs = timed(work, repeats)
        rates = {name: len(values) / seconds for name, (seconds, values) in runs.items()}
        unrolled, paraxial = rates["unrolled"], rates["paraxial"]
        for name in names:
            rate, theirs = rates[name], 13.6 * np.sqrt(density / runs[name][1])
            difference = np.median(np.abs(theirs / runs["paraxial"][1][: len(theirs)] - 1))
            check(difference < SAME_MOMENTUM, f"{name} differs by {difference:.1e} at N = {n}")
            ours = f"| {n} | {unrolled:,.0f} ({paraxial:,.0f}) | {name.removeprefix('with_')} |"
            ratio = f"{unrolled / rate:.1f} ({paraxial / rate:.1f})"
            yield f"{ours} {rate:,.0f} | {ratio} | {difference:.0e} |"


def momenta(tracks: Any, detector: Any, **options: Any) -> np.ndarray:
    return jt.fit(tracks, detector, **options).p


def sample(folder: Path, name: str, most: int) -> Tracks:
    """Its first tracks, with their true momenta."""
    import pandas as pd

    tracks = jt.read(folder / f"{name}.parquet").take(slice(most))
    truth = pd.read_csv(folder / f"{name}.truth.csv", index_col="track_id")["p"]
    return replace(tracks, p_true=truth[tracks.keys["track_id"]].to_numpy())


def best_spine(tracks: Tracks) -> tuple[Callable[[list[np.ndarray]], np.ndarray], str]:
    """SPINE's fit with the setting that is most accurate on these tracks, and that in words."""
    from scripts.baselines import with_spine
    from scripts.baselines.best import best_setting, rank
    from scripts.baselines.setup import Setup

    setup, some = Setup.of(jt.get_detector("lar"), "muon", 0.1), tracks.take(slice(TUNING_TRACKS))

    def run(each: list[np.ndarray], **setting: Any) -> np.ndarray:
        return with_spine.fit(each, setup, **setting)[:, 0]

    def trial(setting: dict[str, Any]) -> tuple[float, float]:
        p = run(list(some), **setting)
        return rank(score(p, p, p, some.p_true))

    options = with_spine.settings(setup, int(np.median(tracks.n_hits)))
    best = best_setting(with_spine, options, trial)
    return partial(run, **best), f"{best['method']}, {best['segment_length']:.0f} cm"


def spine(samples: Path, tracks: int, repeats: int, **_: Any) -> Iterator[str]:
    def row(label: str, given: Tracks, ours: Callable[[], np.ndarray]) -> str:
        each = list(given.take(slice(tracks)))
        runs = timed({"jaxtrack": ours, "SPINE": lambda: theirs(each)}, repeats)
        rates, cells = [], []
        for name, (seconds, p) in runs.items():
            found = score(p, p, p, given.p_true[: len(p)])
            bias, resolution = 100 * found["bias"], 100 * found["resolution"]
            check(abs(found["bias"]) < LARGEST_BIAS, f"{name} is {bias:+.0f}% off on {label}")
            rates.append(len(p) / seconds)
            cells.append(f"{rates[-1]:,.0f} | {resolution:.1f} ({bias:+.1f})")
        ratio = rates[0] / rates[1]
        return f"| {label} | {len(given)} | {' | '.join(cells)} | {setting} | {ratio:.2f} |"

    yield "Tracks a second under `moliere`, and resolution (bias) in percent. SPINE has one core.\n"
    yield "| sample | tracks | jaxtrack | its score | SPINE | its score | its setting | ratio |"
    yield "|---|---|---|---|---|---|---|---|"
    ideal, lar = sample(samples, "lar_4m", tracks), jt.get_detector("lar")
    theirs, setting = best_spine(ideal)
    for given in (ideal, ideal.take(np.tile(range(len(ideal)), LARGE)), ideal.take(slice(SMALL))):
        yield row("`lar_4m`", given, partial(momenta, given, lar))
    events = ideal.take(slice(EVENTS))
    label = "`lar_4m`, one track for each call"
    yield row(label, events, lambda: np.concatenate([momenta([one], lar) for one in events]))
    for name, unordered in (("lar_centroids", False), ("lar_voxels", True)):
        given = sample(samples, name, tracks)
        calibrated = jt.calibrate(given, lar, unordered=unordered).detector
        theirs, setting = best_spine(given)
        fit = partial(momenta, given, calibrated, unordered=unordered)
        yield row(f"`{name}`, calibrated", given, fit)


def exported(samples: Path, tracks: int, repeats: int, **_: Any) -> Iterator[str]:
    given = sample(samples, "lar_centroids", tracks)
    detector, each = jt.calibrate(given, "lar").detector, list(given)
    (theirs, setting), fits = best_spine(given), jt.fit(given, detector)
    arch = ["-march=x86-64-v3"] * (platform.machine() == "x86_64")
    yield f"`lar_centroids` from C, one track for each call, on one core. SPINE has {setting}.\n"
    yield "| compiler | seconds to export and compile | tracks a second | SPINE | ratio |"
    yield "|---|---|---|---|---|"
    for compiler in filter(shutil.which, ("gcc", "clang")):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            library = c_library.exported(detector, folder, compiler, (*c_library.FAST, *arch))
            seconds = time.perf_counter() - start
        same = c_library.agree(c_library.fit(library, given), fits).mean()
        check(same >= SAME_FROM_C, f"Only {same:.0%} of the tracks from {compiler} agree")
        work = {"C": c_library.event_loop(library, given), "SPINE": partial(theirs, each)}
        ours, peer = (len(given) / run[0] for run in timed(work, repeats).values())
        yield f"| {compiler} | {seconds:.0f} | {ours:,.0f} | {peer:,.0f} | {ours / peer:.2f} |"


def host(samples: Path, tracks: int, repeats: int, **_: Any) -> Iterator[str]:
    ideal = sample(samples, "lar_4m", tracks)
    large = ideal.take(np.tile(range(len(ideal)), LARGE))
    runs = [kernel_times(partial(momenta, large, "lar")) for _ in range(1 + repeats)]
    whole, in_kernels, calls = min(runs[1:])
    outside = whole - in_kernels
    yield f"| {len(large)} tracks of `lar_4m` under `moliere`, on one core | |\n|---|---|"
    yield f"| tracks a second | {len(large) / whole:,.0f} |"
    yield f"| calls of the device | {calls} |"
    yield f"| share of the time outside compiled kernels | {outside / whole:.0%} |"
    yield f"| tracks a second, were the kernels to take no time | {len(large) / outside:,.0f} |"


def block(samples: Path, tracks: int, **_: Any) -> Iterator[str]:
    ideal = sample(samples, "lar_4m", tracks)
    found = steps_in_one_block(partial(momenta, ideal, "lar"), len(ideal))
    yield f"| {len(ideal)} tracks of `lar_4m` in one block | |\n|---|---|"
    yield f"| calls of the device | {len(found)} |\n| sequential steps | {sum(found):,} |"


def device(tracks: int, repeats: int, **_: Any) -> Iterator[str]:
    """It needs no sample, peer or network."""
    lar = jt.get_detector("lar").replace(length=400.0)
    some = jt.simulate(lar, 2500, tracks=tracks, seed=1)
    given, name = some.take(np.tile(range(tracks), DEVICE_COPIES)), jax.default_backend()
    work = {
        f"{where}, {precision}": partial(jt.fit, given, lar, device=where, precision=precision)
        for where, precision in (("cpu", "float64"), (name, "float64"), (name, "float32"))
    }
    runs = timed(work, repeats)
    cpu = runs["cpu, float64"][1]
    yield f"| {len(given)} simulated muons of 4 m | tracks a second | difference from the CPU |"
    yield "|---|---|---|"
    for label, (seconds, fit) in runs.items():
        apart = np.nanquantile(abs(fit.p - cpu.p) / (cpu.p - cpu.p_low), 0.99)
        check(apart < SAME_ON_A_DEVICE, f"{label} differs by {apart:.2f} errors")
        yield f"| {label} | {len(given) / seconds:,.0f} | 99% within {apart:.0e} errors |"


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
        for name in installed("plain_scan", "with_dynamax", "with_simdkalman"):
            work[name] = partial(peers.load(name).log_likelihood, views[:1], steps, 0.1, s)
        runs = timed(work, repeats=20)
    yield "| one likelihood pass, one view | ns a hit | largest difference |\n|---|---|---|"
    for name, (seconds, values) in runs.items():
        difference = np.abs(values - runs["jaxtrack"][1]).max()
        check(difference < SAME_LIKELIHOOD, f"{name}'s likelihood differs by {difference:.1e}")
        cost = seconds / len(tracks.points) * 1e9
        yield f"| {name.removeprefix('with_')} | {cost:.1f} | {difference:.0e} |"


def waiting(samples: Path, **_: Any) -> Iterator[str]:
    options = "--detector lar --particle pion --sigma fit"
    fit = ["fit", str(samples / "lar_pions.parquet"), *options.split()]
    commands = {
        "`--help`": ["--help"],
        f"`fit lar_pions.parquet {options}`, with an empty cache": fit,
        "the same again": fit,
    }
    yield "| command | seconds |\n|---|---|"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXTRACK_CACHE": cache}
        for label, words in commands.items():
            command, start = [sys.executable, "-m", "jaxtrack", *words], time.perf_counter()
            run = subprocess.run(command, env=environment, capture_output=True, text=True)
            check(run.returncode == 0, f"{run.stderr}{label} failed")
            yield f"| {label} | {time.perf_counter() - start:.1f} |"


_PARTS = spine, exported, host, paper, likelihood, waiting, block, device
PARTS = {part.__name__: part for part in _PARTS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--samples", type=Path, help="a folder that scripts.samples has filled")
    parser.add_argument("--tracks", type=int, default=600, help="taken from each sample")
    parser.add_argument("--hits", type=int, default=2_000_000, help="in each fit under `paper`")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if args.samples is None and set(args.only) - {"paper", "likelihood", "device"}:
        parser.error("All parts but paper, likelihood and device need --samples.")
    warnings.simplefilter("ignore", jt.InputWarning)
    jt.enable_cache()
    device = jax.devices()[0].device_kind
    print(f"{cores()} cores, {device}, Python {platform.python_version()}, JAX {jax.__version__}")
    for name in args.only:
        print()
        for line in PARTS[name](**vars(args)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
