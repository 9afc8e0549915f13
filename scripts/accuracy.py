"""Score jaxtrack beside SPINE and four other methods, on the samples of scripts.samples.

It prints Markdown tables in percent (see scripts.score), with statistical errors by bootstrap.
jaxtrack is told the detector, the particle and the hit error, but not which tracks stop, except in
the rows MODEL_stopping. On the reconstructed samples it measures the hit errors itself.
In the rows MODEL_auto every second track is turned round. The other
methods get the best of their settings for each sample, and their results are cached. Where tracks
stop, that setting may measure only their range: a large bias on their first halves shows it.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import jaxtrack as jt
from jaxtrack.tracks.container import Tracks
from scripts.accuracy_figure import draw
from scripts.baselines.best import BASELINES, cached_fit
from scripts.samples import SAMPLES, names_in
from scripts.score import score, score_errors

MODELS = ("moliere", "gaussian")
METHODS = [*MODELS, *BASELINES, *(f"{m}_{mode}" for mode in ("stopping", "auto") for m in MODELS)]
TURNED_SAMPLES = ("lar_contained", "lar_4m")
LENGTHS = {
    "lar_4m_first_50cm": "0.5 m",
    "lar_4m_first_1m": "1 m",
    "lar_4m_first_2m": "2 m",
    "lar_4m": "4 m",
}
FIGURES = ("resolution", "bias", "coverage", "far", "misled", "poor_fit")
BRIEF = "resolution (bias), coverage, misled, poor_fit"


@dataclass(frozen=True)
class Result:
    """Of one method on one sample. `columns` is (4, tracks): p, p_low, p_high and the true p."""

    columns: np.ndarray
    note: str = ""
    status: np.ndarray | None = None  # other methods have none, and vouch for every answer

    def cells(self, which: np.ndarray | slice = slice(None), *, errors: bool = True) -> list[str]:
        """The text for each of `FIGURES`, on these tracks."""
        columns = [*self.columns[:, which], "ok" if self.status is None else self.status[which]]
        values = score(*columns)
        if values["bias"] > 1e3:  # most tracks have no answer, which would pass for no spread
            values["resolution"] = np.inf
        spreads = score_errors(*columns) if errors else {}
        text = {name: percent(values[name], spreads.get(name), name == "bias") for name in FIGURES}
        if np.isnan(self.columns[1]).all():
            text["coverage"] = text["misled"] = "-"
        if self.status is None:
            text["poor_fit"] = "-"
        return list(text.values())

    def brief(self, which: np.ndarray | slice = slice(None), *, errors: bool = True) -> str:
        resolution, bias, coverage, _, *flagged = self.cells(which, errors=errors)
        shares = (share for share in (coverage, *flagged) if share != "-")
        return ", ".join([f"{resolution} ({bias})", *shares])


def percent(value: float, error: float | None, signed: bool) -> str:
    """A figure that tracks with no answer have made boundless is written as inf."""
    text = "inf" if value > 1e3 else f"{100 * value:{'+' if signed else ''}.1f}"
    return text if error is None or text == "inf" else f"{text} ± {percent(error, None, False)}"


def turn_round(tracks: Tracks, turned: np.ndarray) -> Tracks:
    rows = np.arange(len(tracks.points))
    mirror = np.repeat(tracks.offsets[:-1] + tracks.offsets[1:] - 1, tracks.n_hits) - rows
    rows = np.where(np.repeat(turned, tracks.n_hits), mirror, rows)
    return tracks.with_rows(rows, tracks.offsets)


def run_jaxtrack(method: str, path: Path, p_true: np.ndarray) -> Result | None:
    sample, (model, _, mode) = SAMPLES[path.stem], method.partition("_")
    options, turned = sample.options | {"model": model}, np.arange(len(p_true)) % 2 == 1
    if mode == "stopping" and not sample.stops:
        return None
    if mode == "auto" and path.stem not in TURNED_SAMPLES:
        return None
    tracks, note = jt.read(path), ""
    if mode == "stopping":
        options["stopping"] = True
    if mode == "auto":
        tracks, options["direction"] = turn_round(tracks, turned), "auto"
    fit = jt.fit(tracks, sample.detector, **options)
    if mode == "auto":
        right = np.mean(fit.reversed == turned)
        error = np.sqrt(right * (1 - right) / len(turned))
        note = f"direction right for {percent(right, error, False)}"
    return Result(np.array([fit.p, fit.p_low, fit.p_high, p_true]), note, fit.status)


def run(method: str, path: Path, cache: Path) -> Result | None:
    """None if the method is not for this sample."""
    p_true = pd.read_csv(path.with_suffix(".truth.csv"))["p"].to_numpy()
    if method not in BASELINES:
        return run_jaxtrack(method, path, p_true)
    found = cached_fit(method, path, p_true, SAMPLES[path.stem], cache)
    return None if found is None else Result(np.vstack([found[0].T, p_true]), found[1])


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([title, "", *lines, ""])


def sample_tables(name: str, results: dict[str, Result]) -> str:
    p_true = next(iter(results.values())).columns[3]
    rows = [[method, *result.cells(), result.note] for method, result in results.items()]
    text = table(f"## {name}: {len(p_true)} tracks", ["method", *FIGURES, "note"], rows)
    edges = np.linspace(p_true.min(), p_true.max(), 4)
    thirds = [np.digitize(p_true, edges[1:-1]) == n for n in range(3)]
    if not all(third.any() for third in thirds):
        return text
    header = ["method", *(f"{edges[n]:.0f}-{edges[n + 1]:.0f} MeV/c" for n in range(3))]
    rows = [[method, *map(result.brief, thirds)] for method, result in results.items()]
    return text + "\n" + table(f"By momentum: {BRIEF}", header, rows)


def overview(title: str, results: dict[str, dict[str, Result]], *, errors: bool) -> str:
    methods = [m for m in (*MODELS, *BASELINES) if any(m in row for row in results.values())]
    rows = [
        [label, *(row[m].brief(errors=errors) if m in row else "" for m in methods)]
        for label, row in results.items()
    ]
    return table(f"## {title}: {BRIEF}", ["", *methods], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="DIR", type=Path)
    parser.add_argument("--methods", type=names_in(METHODS), help=f"of {','.join(METHODS)}")
    parser.add_argument("--only", type=names_in(list(SAMPLES)), metavar="NAME,NAME")
    parser.add_argument("--cache", type=Path, help="by default DIR/cache")
    parser.add_argument("--plot", type=Path, help="a picture of the scores against momentum")
    args = parser.parse_args(arguments)
    present = [name for name in SAMPLES if (args.folder / f"{name}.parquet").exists()]
    if not present or set(args.only or []) - set(present):
        parser.error(f"{args.folder} lacks samples: make them with python -m scripts.samples")
    methods = args.methods or METHODS
    if "spine" in methods and not (find_spec("spine") and find_spec("numba")):
        print("SPINE is left out: scripts/requirements.txt says how to get it.", file=sys.stderr)
        methods = [method for method in methods if method != "spine"]
    results: dict[str, dict[str, Result]] = {}
    for name in args.only or present:
        path, cache = args.folder / f"{name}.parquet", args.cache or args.folder / "cache"
        if row := {method: found for method in methods if (found := run(method, path, cache))}:
            results[name] = row
            print(sample_tables(name, row), flush=True)
    print(overview("All samples", results, errors=False))
    by_length = {label: results[name] for name, label in LENGTHS.items() if name in results}
    if len(by_length) > 1:
        print(overview("Muons of lar_4m by length", by_length, errors=True))
    if args.plot:
        columns = {name: {m: x.columns for m, x in row.items()} for name, row in results.items()}
        draw(columns, args.plot)


if __name__ == "__main__":
    main()
