"""The eta correction: undoing the pull of a centre of charge towards the middle of a voxel.

A track that is nearly parallel to a plane of the lattice crosses voxels slowly, and the pull makes
a staircase of it, which reads as scattering. The pull is periodic in the true position x,

    measured = x + a1 sin(2 pi x) + a2 sin(4 pi x),

and scattering is not. So each track measures its own a1 and a2 where it crosses voxels steadily.
Lengths are in units of the pitch, and vectors have the shape (3, slices).
"""

import numpy as np

from jaxtrack.ordering.local_lines import dot, gathered, local_lines

SLOW = 0.1  # at a steeper slope, the stairs are so short that they average out
WIDTH = 5.0  # the slices over which x is smoothed, so that a slice's own noise does not enter
ROUNDS = 4
SIZE = 0.1  # of a likely amplitude: a track that cannot measure as little is hardly corrected
HARMONICS = (1, 2)


def lattice_pull(
    centres: np.ndarray,
    tangent: np.ndarray,
    voxel: np.ndarray,
    track: np.ndarray,
    run: np.ndarray,
    thickness: float,
) -> np.ndarray:
    """The pull on each of the ordered centres of slices. `voxel` is any voxel of each slice."""
    pull = np.zeros(centres.shape)
    slow = np.abs(tangent).min(axis=0) < SLOW
    rows = np.flatnonzero((np.bincount(track, slow) > 2 * WIDTH)[track])
    if len(rows):
        centres, voxel = gathered(centres, rows), gathered(voxel, rows)
        pull[:, rows] = _pull(centres, voxel, track[rows], run[rows], thickness)
    return pull


def _pull(
    centres: np.ndarray, voxel: np.ndarray, track: np.ndarray, run: np.ndarray, thickness: float
) -> np.ndarray:
    pull, amplitude = np.zeros(centres.shape), np.zeros((len(HARMONICS), track[-1] + 1))
    slices = np.maximum(np.bincount(track), 1)
    for _ in range(ROUNDS):
        corrected = centres - pull
        node, tangent = local_lines(corrected, np.ones(len(run)), run, WIDTH)
        smooth = node + tangent * dot(corrected - node, tangent)
        residual = corrected - smooth
        noise = np.bincount(track, dot(residual, residual)) / slices
        slow = np.flatnonzero(np.abs(tangent) < 0.5 / thickness)
        residual, owner = residual.take(slow), track.take(slow, mode="wrap")
        # NumPy has vector instructions for the sine only in float32.
        phase = smooth.take(slow) - voxel.take(slow)
        phase = (phase - np.rint(phase)).astype(np.float32)
        crossed = (thickness * tangent.take(slow)).astype(np.float32)
        pull = np.zeros(centres.shape)
        for harmonic, size in zip(HARMONICS, amplitude, strict=True):
            wave = np.sin(2 * np.pi * harmonic * phase) * np.sinc(harmonic * crossed)
            # The part of the wave that the smooth curve does not follow.
            seen = wave * (1 - np.exp(-0.5 * (2 * np.pi * harmonic * WIDTH * crossed) ** 2))
            size += np.bincount(owner, seen * residual, len(size)) / (
                np.bincount(owner, seen**2, len(size)) + (noise + 1e-6) / SIZE**2
            )
            pull.ravel()[slow] += size[owner] * wave
    return pull
