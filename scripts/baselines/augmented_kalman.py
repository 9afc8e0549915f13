"""A Kalman filter with the momentum in its state, after ICARUS (EPJ C 48 (2006) 667).

The state is the position and slope in two views, and the momentum. Each segment measures a
barycentre and a slope. The size of their innovations then measures the momentum, which in turn
sets the process noise. Three choices are ours, and favour the method: the state holds ln p, which
cannot change sign as 1/p can; the scattering inside a segment is treated exactly; and the filter
runs from the last hit to the first, so that no trial particle stops early.
"""

from functools import cache
from typing import Any

import numpy as np

from scripts.baselines import geometry
from scripts.baselines.setup import MOMENTA, Setup

PASSES = 3  # each starts from the result of the one before
PRIOR_VARIANCE = 0.5  # of ln p, at the start of a pass
LARGEST_STEP = 0.5  # of ln p, at one segment


def settings(setup: Setup, n_hits: int) -> list[dict[str, Any]]:
    return [{"hits": n} for n in geometry.ladder(n_hits, fewest=2)]


@cache
def segment_model(hits: int) -> np.ndarray:
    """Of (barycentre, fitted slope, next position, next slope), with the hit spacing as unit.

    (3, 4, 4): its dependence on the first position and slope (two columns), and its covariances
    from kicks and from hit errors, both of unit variance.
    """
    depth = np.arange(hits + 1.0)
    centred = depth[:-1] - depth[:-1].mean()
    weights = np.zeros((4, hits + 1))
    weights[0, :-1], weights[1, :-1] = 1 / hits, centred / np.sum(centred**2)
    weights[2, -1], weights[3, -2:] = 1, (-1, 1)
    kicks = weights @ np.maximum(depth[:, None] - depth[:-1], 0)
    errors = weights * [[1], [1], [0], [0]]
    line = weights @ np.column_stack([depth**0, depth, 0 * depth, 0 * depth])
    return np.array([line, kicks @ kicks.T, errors @ errors.T])


def measure(points: np.ndarray, hits: int) -> np.ndarray:
    """(segments, 2, views) barycentre and slope of the straightened track, in hit spacings."""
    runs = geometry.segments(points, hits)
    headings = np.empty((2 * len(runs) - 1, 3))
    headings[::2] = geometry.directions(runs)
    headings[1::2] = geometry.unit(np.diff(runs.mean(axis=1), axis=0))
    slopes = np.cumsum(np.vstack([[0, 0], geometry.turning(headings)]), axis=0)
    centres = np.cumsum(np.vstack([[0, 0], hits * slopes[1::2]]), axis=0)
    return np.stack([centres, slopes[::2]], axis=1)


def run_filter(
    measured: np.ndarray, hits: np.ndarray, step: np.ndarray, setup: Setup, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From p at the first segment to p, and the variance of ln p, behind the last.

    `measured` is (segments, tracks, 2, views), and NaN where a track has ended.
    """
    line, kicks, errors = np.stack([segment_model(int(n)) for n in hits], axis=1)
    line, errors = line[..., :2], errors * (setup.sigma / step)[:, None, None] ** 2
    state, variance = np.zeros((len(p), 2, 2)), np.full(len(p), PRIOR_VARIANCE)
    covariance = np.eye(2) * (10.0 * hits[:, None, None]) ** 2  # next to no knowledge
    sensitivity = np.zeros_like(state)  # the derivative of `covariance` by ln p
    for values in measured:
        going = np.isfinite(values[:, 0, 0])
        reach, length = setup.reach(p), hits * step * going
        midway = setup.momentum(np.stack([reach, setup.reach(1.01 * p)]) + length / 2)
        s, s_faster = setup.scattering(midway, hits * step) * step
        joint = line @ covariance @ line.mT + s[:, None, None] * kicks + errors
        change = line @ sensitivity @ line.mT + ((s_faster - s) / 0.01)[:, None, None] * kicks
        inverse, predicted = np.linalg.inv(joint[:, :2, :2]), line @ state
        innovation = np.nan_to_num(values - predicted[:, :2])
        gain = joint[:, 2:, :2] @ inverse
        state = predicted[:, 2:] + gain @ innovation
        update = np.concatenate([-gain, np.broadcast_to(np.eye(2), gain.shape)], axis=2)
        covariance, sensitivity = update @ joint @ update.mT, update @ change @ update.mT

        relative = inverse @ change[:, :2, :2] * going[:, None, None]
        excess = inverse @ innovation @ innovation.mT / 2 - np.eye(2)
        variance = 1 / (1 / variance + np.einsum("nij,nji->n", relative, relative))
        shift = variance * np.einsum("nij,nji->n", relative, excess)
        p = np.clip(p * np.exp(shift.clip(-LARGEST_STEP, LARGEST_STEP)), MOMENTA[1], MOMENTA[-2])

        p, faster = setup.momentum(setup.reach([p, 1.01 * p]) + length)
        stretch = np.maximum(np.log(faster / p) / np.log(1.01), 1e-6)
        variance, sensitivity = variance * stretch**2, sensitivity / stretch[:, None, None]
    return p, variance


def fit(tracks: list[np.ndarray], setup: Setup, *, hits: int) -> np.ndarray:
    """Segments have about `hits` hits."""
    result = np.full((len(tracks), 3), np.nan)
    usable = [len(points) >= 6 for points in tracks]
    tracks = [points for points in tracks if len(points) >= 6]
    if not tracks:
        return result
    counts = np.array([len(points) for points in tracks])
    share = np.array([geometry.even_share(count, hits) for count in counts])
    step = np.array([geometry.hit_spacing(points, setup.sigma) for points in tracks])
    measured = np.full((max(counts // share), len(tracks), 2, 2), np.nan)
    for n, points in enumerate(tracks):
        used = counts[n] // share[n]
        measured[:used, n] = measure(points[: used * share[n]][::-1], share[n])
    length = counts // share * share * step
    # The first guess is from the last few angles, as if the hits had no error.
    angle_variance = np.nanmean(np.diff(measured[:6, :, 1], axis=0) ** 2, axis=(0, 2))
    s = setup.scattering(MOMENTA, hits * setup.pitch)
    start = np.interp(-angle_variance / (share * step), -s, MOMENTA)
    least = setup.momentum(share * step / 2)
    for _ in range(PASSES):
        p, variance = run_filter(measured, share, step, setup, np.maximum(start, least))
        start = setup.momentum(setup.reach(p) - length)
    result[usable] = p[:, None] * np.exp(np.sqrt(variance)[:, None] * [0, -1, 1])
    return result
