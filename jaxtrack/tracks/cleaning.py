"""Leaving out hits that measure nothing: unset points and repeated ones."""

import numpy as np
from numpy.typing import NDArray

from jaxtrack.tracks.container import Tracks, rows_in

LARGEST_COORDINATE = 1e9  # beyond it lie only markers, such as 1e30 or the largest integer

# 999, 999.9, 999.99, 1000, 9999 and so on, of either sign, also after storage as float32.
MARKERS = np.array([10**n - less for n in range(3, 9) for less in (1, 0.1, 0.01, 0)], np.float32)
_BLOCK = 1 << 16  # hits that stay in the cache while they are tested


def clean(tracks: Tracks) -> Tracks:
    """The same tracks without unset points, hits with unusable errors, and repeats of a point.

    A track keeps its place even if no hit is left. With nothing to leave out, this is `tracks`.
    """
    unusable = unset_points(tracks)
    if tracks.sigma is not None:
        unusable |= ~has_errors(tracks, strips=False)
    if unusable.any():
        tracks = tracks.keep_hits(~unusable)
    repeats = _repeats(tracks)
    if len(repeats) == 0:
        return tracks
    keep = np.ones(len(tracks.points), bool)
    keep[repeats] = False
    return tracks.keep_hits(keep)


def has_errors(tracks: Tracks, *, strips: bool) -> NDArray[np.bool_]:
    """Which hits have usable errors of their own. A strip needs only one across z."""
    assert tracks.sigma is not None
    *across, z = (tracks.sigma[:, axis] for axis in _measured(tracks))
    usable = [(sigma > 0) & (sigma < LARGEST_COORDINATE) for sigma in across]
    along = (z >= 0) & (z < LARGEST_COORDINATE)  # planes know z exactly
    return np.asarray(along & (np.any(usable, 0) if strips else np.all(usable, 0)))


def unset_points(tracks: Tracks) -> NDArray[np.bool_]:
    """Which hits are not finite, or hold a marker such as -999 where their track is not."""
    points, axes = tracks.points, _measured(tracks)
    unset = np.zeros(len(points), bool)
    marked, level = [], []
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        if not (block.min() > -MARKERS[0] and block.max() < MARKERS[0]):
            sizes = np.abs(block).ravel()
            large = np.flatnonzero(~(sizes < MARKERS[0]))
            finite = sizes[large] < LARGEST_COORDINATE
            unset[start + large[~finite] // 3] = True
            large = large[finite]
            marked.append(start + large[_is_marker(sizes[large])] // 3)
        # (0, 0, 0) and (-1, -1, -1) are markers too, if they lie far from their track.
        rows = np.flatnonzero(block[:, axes[0]] == block[:, 2])
        rows = rows[block[rows, axes[-2]] == block[rows, 2]]
        level.append(start + rows[block[rows, 2] == np.rint(block[rows, 2])])
    suspects = np.unique(np.concatenate([np.empty(0, int), *marked, *level]))
    suspects = suspects[~unset[suspects]]
    suspects = suspects[~_in_step(tracks, suspects, unset)]
    if len(suspects):
        unset[suspects] = _off_track(tracks, suspects, unset)
    return unset


def _in_step(tracks: Tracks, suspects: np.ndarray, unset: np.ndarray) -> NDArray[np.bool_]:
    """Whether each suspect plainly continues the two trusted hits before it."""
    start = tracks.offsets[np.searchsorted(tracks.offsets, suspects, "right") - 1]
    before = np.maximum(suspects - [[2], [1]], 0)
    trusted = (suspects - 2 >= start) & ~(unset[before] | np.isin(before, suspects)).any(0)
    first, second = np.where(trusted[:, None], tracks.points[before], 0)
    step = np.abs(second - first).max(1, initial=0)
    return trusted & (np.abs(tracks.points[suspects] - second).max(1, initial=0) < 2 * step)


def _off_track(tracks: Tracks, suspects: np.ndarray, unset: np.ndarray) -> NDArray[np.bool_]:
    """Whether each suspect is many steps away from the trusted hits before and after it."""
    owners, track = np.unique(
        np.searchsorted(tracks.offsets, suspects, "right") - 1, return_inverse=True
    )
    counts, rows = tracks.n_hits[owners], rows_in(tracks.offsets, owners)
    doubted = unset.copy()
    doubted[suspects] = True
    trusted = ~doubted[rows]
    rows, track_of_row = rows[trusted], np.repeat(np.arange(len(owners)), counts)[trusted]
    values = tracks.points[suspects]
    marked = _is_marker(np.abs(values))
    if len(rows) == 0:
        return np.asarray(marked.any(axis=1))

    within = track_of_row[1:] == track_of_row[:-1]
    steps = np.abs(np.diff(tracks.points[rows], axis=0))[within]
    track_of_step = track_of_row[1:][within]
    n_steps = np.bincount(track_of_step, minlength=len(owners))
    totals = np.stack([np.bincount(track_of_step, step, len(owners)) for step in steps.T], axis=1)
    step = (totals / np.maximum(n_steps, 1)[:, None])[track]

    jump = np.full(values.shape, np.inf)
    after = np.searchsorted(rows, suspects)
    for side in (np.maximum(after - 1, 0), np.minimum(after, len(rows) - 1)):
        distance = np.abs(values - tracks.points[rows[side]])
        jump = np.where((track_of_row[side] == track)[:, None], np.minimum(jump, distance), jump)
    far = (n_steps[track] > 0) & (jump.max(axis=1) > 20 * step.max(axis=1))
    return np.where(marked.any(axis=1), (marked & (jump > 5 * step)).any(axis=1), far)


def _is_marker(sizes: np.ndarray) -> NDArray[np.bool_]:
    return np.isin(sizes.astype(np.float32), MARKERS)


def _repeats(tracks: Tracks) -> np.ndarray:
    """The hits that are at the same place as the one before them on their track."""
    points = tracks.points
    rows = np.flatnonzero(points[1:, 2] == points[:-1, 2]) + 1
    for axis in (0, 1):
        rows = rows[points[rows, axis] == points[rows - 1, axis]]
    return rows[tracks.offsets[np.searchsorted(tracks.offsets, rows)] != rows]


def _measured(tracks: Tracks) -> list[int]:
    return ["xyz".index(axis) for axis in tracks.axes]
