"""The segment-angle likelihood of MicroBooNE (JINST 12 (2017) P10010) and LArSoft.

A line is fitted to each segment. The angles between successive lines count as independent and
Gaussian, with Highland's variance for the momentum left there plus an angular resolution. The
interval is where the log-likelihood is within 1/2 of its maximum.
"""

from typing import Any

import numpy as np

from scripts.baselines.geometry import directions, even_share, hit_spacing, ladder, segments
from scripts.baselines.setup import Setup

LINE_FIT = 26 / 35  # the share of a segment's angular variance that shows between two line fits


def settings(setup: Setup, n_hits: int) -> list[dict[str, Any]]:
    tunes = (False, True) if setup.liquid_argon else (False,)
    return [{"hits": n, "tuned": tuned} for n in ladder(n_hits, fewest=2) for tuned in tunes]


def fit_track(points: np.ndarray, setup: Setup, hits: int, tuned: bool) -> np.ndarray:
    step, hits = hit_spacing(points, setup.sigma), even_share(len(points), hits)
    lines = directions(segments(points, hits))
    square = (2 * np.arcsin(np.linalg.norm(np.diff(lines, axis=0), axis=1) / 2)) ** 2
    resolution = 24 * (setup.sigma / step) ** 2 / (hits**3 - hits)
    length = step * (len(points) - 1)
    ahead = length - step * (hits * np.arange(1, len(lines)) - 0.5)

    def cost(trials: np.ndarray) -> np.ndarray:
        p = setup.momentum(trials[:, None] + ahead)
        share = ((0.105e6 / p**2 + 11.004) / 13.6) ** 2 if tuned else LINE_FIT
        variance = share * setup.scattering(p, hits * step) * hits * step + resolution
        total = np.sum(square / (2 * variance) + np.log(variance), axis=1)
        return total - total.min()

    coarse = setup.trials(40)
    near = np.flatnonzero(cost(coarse) < 0.5)
    first, last = coarse.take([near[0] - 1, near[-1] + 1], mode="clip")
    fine = np.geomspace(first, last, 100)
    costs = cost(fine)
    left = fine[[np.argmin(costs), *np.flatnonzero(costs < 0.5)[[0, -1]]]]
    return np.where(left < coarse[-1], setup.momentum(length + left), np.inf)


def fit(tracks: list[np.ndarray], setup: Setup, *, hits: int, tuned: bool = False) -> np.ndarray:
    """Segments have about `hits` hits. `tuned` takes MicroBooNE's constant for liquid argon."""
    rows = [fit_track(t, setup, hits, tuned) if len(t) >= 6 else [np.nan] * 3 for t in tracks]
    return np.array(rows)
