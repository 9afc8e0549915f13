"""Score fitted momenta against the truth.

With r = fitted p / true p: bias is median(r) - 1; resolution is half the width of the central
68.27% of r over its median; coverage is the share of tracks whose true p lies in
[p_low, p_high]; far is the share with r outside [1/2, 2]. A track with no answer counts as
r = infinity and as not covered.
"""

import argparse

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def score(p: ArrayLike, p_low: ArrayLike, p_high: ArrayLike, p_true: ArrayLike) -> dict[str, float]:
    """Bias, resolution, coverage and far, as fractions. NaN stands for no answer."""
    truth = np.asarray(p_true, float)
    ratio = np.fmin(np.asarray(p, float) / truth, 1e9)
    low, median, high = np.quantile(ratio, [0.15865, 0.5, 0.84135])
    return {
        "bias": float(median - 1),
        "resolution": float((high - low) / 2 / median),
        "coverage": float(np.mean((np.asarray(p_low) <= truth) & (truth <= np.asarray(p_high)))),
        "far": float(np.mean((ratio < 0.5) | (ratio > 2))),
    }


def score_errors(
    p: ArrayLike, p_low: ArrayLike, p_high: ArrayLike, p_true: ArrayLike, *, resamples: int = 200
) -> dict[str, float]:
    """The statistical error of each figure of `score`, by a bootstrap over the tracks."""
    columns, rng = np.array([p, p_low, p_high, p_true], float), np.random.default_rng(0)
    scores = [score(*rng.choice(columns, columns.shape[1], axis=1)) for _ in range(resamples)]
    return {name: float(np.std([each[name] for each in scores])) for name in scores[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", help="CSV with track_id, p, p_low, p_high")
    parser.add_argument("truth", help="CSV with track_id, p")
    args = parser.parse_args()
    truth = pd.read_csv(args.truth, index_col="track_id")["p"]
    fits = pd.read_csv(args.fits, index_col="track_id").reindex(truth.index)
    figures = score(fits["p"], fits["p_low"], fits["p_high"], truth)
    print("  ".join(f"{name} {100 * value:.1f}%" for name, value in figures.items()))


if __name__ == "__main__":
    main()
