"""Smooth curves through ordered points, as a straight line at each, for many tracks at once."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d


class Lines(NamedTuple):
    """A point on each line, and its unit direction, which is 0 where a point has no neighbours."""

    node: np.ndarray
    tangent: np.ndarray

    def project(self, points: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's place along its line, and its squared distance from that line."""
        relative = points - self.node.take(line, axis=0)
        ahead = dot(relative, self.tangent.take(line, axis=0))
        return ahead, dot(relative, relative) - ahead**2


def local_lines(points: np.ndarray, weight: np.ndarray, run: np.ndarray, width: float) -> Lines:
    """Fit each point's neighbours, with Gaussian weights that are `width` points wide.

    `run` is a rising number for each stretch of points. No fit reaches into another stretch.
    """
    reach = int(np.ceil(2.5 * width))
    lag = np.arange(-reach, reach + 1)
    kernel = np.exp(-0.5 * (lag / width) ** 2)
    place = np.arange(len(run)) + reach * np.cumsum(np.diff(run, prepend=run[0]) > 0)
    padded = np.zeros((4, place[-1] + 1))
    padded[:3, place], padded[3, place] = points.T * weight, weight
    sums, moments = (
        correlate1d(padded, k, mode="constant").take(place, axis=1) for k in (kernel, lag * kernel)
    )
    total = np.maximum(sums[3], 1e-300)
    node = sums[:3] / total
    slope = (moments[:3] - node * moments[3]) / total
    tangent = slope / np.maximum(np.sqrt((slope**2).sum(axis=0)), 1e-6)
    return Lines(np.ascontiguousarray(node.T), np.ascontiguousarray(tangent.T))


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", one, other)
