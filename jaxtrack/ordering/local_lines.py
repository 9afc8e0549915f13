"""Smooth curves through ordered points, as a straight line at each, for many tracks at once.

Vectors have the shape (3, points), since NumPy is several times faster along a long last axis.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d


class Lines(NamedTuple):
    """A point on each line, and its unit direction, which is 0 where a point has no neighbours."""

    node: np.ndarray
    tangent: np.ndarray

    def take(self, which: np.ndarray) -> "Lines":
        """These lines, in float32, which is ample for the distances of nearby points."""
        return Lines(*(gathered(x.astype(np.float32), which) for x in self))

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places along the lines, and the squared distances, of points (3, any, lines)."""
        relative = points - self.node[:, None]
        ahead = np.einsum("ikb,ib->kb", relative, self.tangent)
        return ahead, np.einsum("ikb,ikb->kb", relative, relative) - ahead**2


def local_lines(points: np.ndarray, weight: np.ndarray, run: np.ndarray, width: float) -> Lines:
    """Fit each point's neighbours, with Gaussian weights that are `width` points wide.

    `run` is a rising number for each stretch of points. No fit reaches into another stretch.
    """
    reach = int(np.ceil(2.5 * width))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    place = np.arange(1, len(run) + 1) + (reach + 1) * (run - run[0])
    padded = np.zeros((4, place[-1] + 2))
    for row, values in zip(padded, [*(points * weight), weight], strict=True):
        row[place] = values
    sums = correlate1d(padded, kernel, mode="constant")
    mean = sums[:3] / np.maximum(sums[3], 1e-300)
    # With Gaussian weights, the fitted line is the tangent to the running mean.
    return Lines(gathered(mean, place), unit(gathered(mean[:, 2:] - mean[:, :-2], place - 1)))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors * (1 / np.maximum(np.sqrt(dot(vectors, vectors)), 1e-6))


def gathered(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`values[..., index]`, faster, for indices that are known to be in range."""
    return values.take(index, axis=-1, mode="wrap")


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]
