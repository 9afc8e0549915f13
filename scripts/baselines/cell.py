"""Molière's cell method: the mean square of the second differences of hits a cell apart.

As in emulsion work, cells start at every hit, the hit errors' share is subtracted, and second
differences far above the mean may be cut. Each is compared with what the momentum left at that
point would give. The best cell length grows with momentum (Bernard, NIM A 701 (2013) 225).
"""

from typing import Any

import numpy as np

from scripts.baselines.geometry import hit_spacing, ladder, unit
from scripts.baselines.setup import Setup

BLOCKS = 30  # of second differences that share one momentum


def settings(setup: Setup, n_hits: int) -> list[dict[str, Any]]:
    fixed = [{"hits": n} for n in ladder(n_hits, fewest=1)]
    fitted = [{"hits": n_hits // 8, "signal_to_noise": ratio} for ratio in (1, 2, 5, 10)]
    return [cell | {"cut": cut} for cell in fixed + fitted for cut in (None, 3)]


def signal(s: np.ndarray, step: float, hits: np.ndarray | int) -> np.ndarray:
    """The variance of a projected second difference from the kicks at the hits that it spans."""
    return s * step**3 * hits * (2 * hits**2 + 1) / 3


def momentum(points: np.ndarray, setup: Setup, step: float, hits: int, cut: float | None) -> float:
    before, after = (
        points[hits:-hits] - points[: -2 * hits],
        points[2 * hits :] - points[hits:-hits],
    )
    bend = after - before
    square = (np.sum(bend**2, axis=1) - np.sum(bend * unit(after + before), axis=1) ** 2) / 2
    if cut is not None:
        square = np.minimum(square, cut**2 / 2 * square.mean())
    starts = np.unique(np.arange(BLOCKS) * len(square) // BLOCKS)
    counts = np.diff(starts, append=len(square))
    ahead = step * (len(points) - 1 - hits - starts - (counts - 1) / 2)
    trials = setup.trials(100)
    s = setup.scattering(setup.momentum(trials[:, None] + ahead), hits * step)
    expected = signal(s, step, hits) + 6 * setup.sigma**2
    ratio = np.sum(np.add.reduceat(square, starts) / expected, axis=1) / len(square)
    return setup.match(step * (len(points) - 1), trials, ratio)


def fit(
    tracks: list[np.ndarray],
    setup: Setup,
    *,
    hits: int,
    signal_to_noise: float | None = None,
    cut: float | None = None,
) -> np.ndarray:
    """A cell spans `hits` steps; with `signal_to_noise`, it is then adapted to each track.

    `cut` caps the length of a second difference at that many projected standard deviations.
    """
    result = np.full((len(tracks), 3), np.nan)
    for row, points in zip(result, tracks, strict=True):
        if len(points) < 4:
            continue
        step, cells = hit_spacing(points, setup.sigma), np.arange(1, len(points) // 3 + 1)
        row[0] = momentum(points, setup, step, min(hits, cells[-1]), cut)
        for _ in range(2 if signal_to_noise else 0):
            midway = setup.momentum(setup.reach(row[0]) - step * len(points) / 2)
            ratio = signal(setup.scattering(midway, cells * step), step, cells) / 6 / setup.sigma**2
            best = cells[np.argmin(np.abs(np.log(ratio / signal_to_noise)))]
            row[0] = momentum(points, setup, step, best, cut)
    return result
