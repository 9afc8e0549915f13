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

    def project(self, points: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's place along its line, and its squared distance from that line.

        Both are in float32, which is ample for lengths that are measured from a nearby node.
        """
        ahead, square = np.zeros((2, len(line)), np.float32)
        for x, node, tangent in zip(points, self.node, self.tangent, strict=True):
            relative = (x - gathered(node.astype(x.dtype), line)).astype(np.float32, copy=False)
            ahead += relative * gathered(tangent.astype(np.float32), line)
            square += relative**2
        return ahead, square - ahead**2


def local_lines(points: np.ndarray, weight: np.ndarray, run: np.ndarray, width: float) -> Lines:
    """Fit each point's neighbours, with Gaussian weights that are `width` points wide.

    `run` is a rising number for each stretch of points. No fit reaches into another stretch.
    """
    reach = int(np.ceil(2.5 * width))
    lag = np.arange(-reach, reach + 1)
    kernel = np.exp(-0.5 * (lag / width) ** 2)
    place = np.arange(len(run))
    place[1:] += reach * np.cumsum(run[1:] > run[:-1])
    padded = np.zeros((4, place[-1] + 1))
    for row, values in zip(padded, [*(points * weight), weight], strict=True):
        row[place] = values
    sums, moments = (
        gathered(correlate1d(padded, k, mode="constant"), place) for k in (kernel, lag * kernel)
    )
    inverse = 1 / np.maximum(sums[3], 1e-300)
    node = sums[:3] * inverse
    slope = (moments[:3] - node * moments[3]) * inverse
    return Lines(node, slope / np.maximum(np.sqrt(dot(slope, slope)), 1e-6))


def gathered(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`values[..., index]`, faster, for indices that are known to be in range."""
    return values.take(index, axis=-1, mode="wrap")


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]
