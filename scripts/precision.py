"""How far float32 moves the momenta of the samples of scripts.samples from those of float64.

The tracks are first moved a kilometre from the origin. A shift is in percent of the track's own
statistical error, which is half its interval. Both are in 1/p^2, where straight tracks count too.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import jaxtrack as jt
from scripts.samples import SAMPLES, names_in


def shifts(path: Path, model: str) -> np.ndarray:
    sample, tracks = SAMPLES[path.stem], jt.read(path)
    tracks = replace(tracks, points=tracks.points + 1e5)
    double, single = (
        jt.fit(tracks, sample.detector, model=model, precision=precision, **sample.options)
        for precision in ("float64", "float32")
    )
    error = (double.p_low**-2 - double.p_high**-2) / 2
    shift = 100 * abs(single.p**-2 - double.p**-2) / error
    return np.where(np.isnan(single.p) & np.isnan(double.p), 0, shift)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="DIR", type=Path)
    parser.add_argument("--only", type=names_in(list(SAMPLES)), metavar="NAME,NAME")
    parser.add_argument("--model", default="moliere")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jt.InputWarning)
    print("| sample | tracks | median | 99% | largest | above 2 |\n|---|---|---|---|---|---|")
    for name in args.only or SAMPLES:
        if (path := args.folder / f"{name}.parquet").exists():
            each = shifts(path, args.model)
            ranks = np.quantile(each, [0.5, 0.99, 1], method="nearest")
            cells = " | ".join(f"{value:.2g}" for value in ranks)
            print(f"| {name} | {len(each)} | {cells} | {np.sum(~(each <= 2))} |", flush=True)


if __name__ == "__main__":
    main()
