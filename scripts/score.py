"""Score fitted momenta against the truth.

With r = fitted p / true p: bias is median(r) - 1; resolution is half the width of the central
68.27% of r over its median; coverage is the share of tracks whose true p lies in
[p_low, p_high]; far is the share with r outside [1/2, 2]; misled is the share with the status
ok whose true 1/p lies more than three times as far from the fitted one as the interval's end does;
poor_fit is the share with that status. All tracks count, whatever their status. One with no answer
counts as r = infinity and as not covered.
"""

import argparse

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def score(
    p: ArrayLike, p_low: ArrayLike, p_high: ArrayLike, p_true: ArrayLike, status: ArrayLike = "ok"
) -> dict[str, float]:
    """All the figures, as fractions. NaN stands for no answer."""
    fitted, lower, upper, truth = np.array(np.broadcast_arrays(p, p_low, p_high, p_true), float)
    ratio = np.fmin(fitted / truth, 1e9)
    low, median, high = np.quantile(ratio, [0.15865, 0.5, 0.84135])
    end = np.where(truth > fitted, upper, lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = np.abs((1 / truth - 1 / fitted) / (1 / end - 1 / fitted))
    return {
        "bias": float(median - 1),
        "resolution": float((high - low) / 2 / median),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "far": float(np.mean((ratio < 0.5) | (ratio > 2))),
        "misled": float(np.mean((pull > 3) & (np.asarray(status) == "ok"))),
        "poor_fit": float(np.mean(np.asarray(status) == "poor_fit")),
    }


def score_errors(*columns: ArrayLike, resamples: int = 200) -> dict[str, float]:
    """The statistical error of each figure of `score(*columns)`, by a bootstrap over the tracks."""
    arrays, rng = np.broadcast_arrays(*columns), np.random.default_rng(0)
    draws = (rng.integers(len(arrays[0]), size=len(arrays[0])) for _ in range(resamples))
    scores = [score(*(array[tracks] for array in arrays)) for tracks in draws]
    return {name: float(np.std([each[name] for each in scores])) for name in scores[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", help="CSV with track_id, p, p_low, p_high and, if any, status")
    parser.add_argument("truth", help="CSV with track_id, p")
    args = parser.parse_args()
    truth = pd.read_csv(args.truth, index_col="track_id")["p"]
    fits = pd.read_csv(args.fits, index_col="track_id").reindex(truth.index)
    figures = score(fits["p"], fits["p_low"], fits["p_high"], truth, fits.get("status", "ok"))
    print("  ".join(f"{name} {100 * value:.1f}%" for name, value in figures.items()))


if __name__ == "__main__":
    main()
