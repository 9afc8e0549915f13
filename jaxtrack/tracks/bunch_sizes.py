"""Which hits of a track may be averaged together, before anything is known of its momentum.

Within a scattering length a track is straight, so the mean of its hits there holds nearly all that
they know. A particle that has some way left to go is no slower than one that stops there. That
bounds the scattering length from below at every trial momentum, and so needs no fit.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxtrack.physics.materials import Material
from jaxtrack.physics.particles import Particle
from jaxtrack.physics.ranges import range_table
from jaxtrack.physics.scattering import SCATTERING_CONSTANT
from jaxtrack.tracks.container import Tracks, offsets_of

BUNCH_LENGTH = 1.0  # in the shortest scattering length that a particle can have there
_MOST_HITS = 32
# From each end, bunches grow from single hits, so that a track keeps its length and its direction.
_GROWTH = 3
_CLASSES = 4  # tracks share their sizes if their spacings and errors agree to 2^(1/4)


class Slowest(NamedTuple):
    """The particles that a fit allows, and whether they may stop at the first hit, and the last."""

    medium: Material
    density_scale: float
    particles: tuple[Particle, ...]
    radiation: bool
    at_first: bool
    at_last: bool

    def scattering(self, remaining: np.ndarray) -> np.ndarray:
        """The most variance that an angle gains in 1 cm, with this many cm left to go."""
        slowness = []
        for particle in self.particles:
            table = range_table(self.medium, particle, self.radiation and particle.is_electron)
            p = table.momentum_on_host(remaining * self.density_scale)
            slowness.append((p * p + particle.mass**2) / p**4)
        matter = self.density_scale / self.medium.radiation_length
        return np.asarray(SCATTERING_CONSTANT**2 * matter * np.max(slowness, axis=0))


def bunch_edges(tracks: Tracks, noise: np.ndarray, slowest: Slowest) -> np.ndarray:
    """The row at which each bunch starts, and the last ends. `noise` is each track's variance."""
    n, first = tracks.n_hits, tracks.offsets[:-1]
    ends = [tracks.points.take(rows, axis=0, mode="clip") for rows in (first, first + n - 1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        spacing = np.linalg.norm(ends[1] - ends[0], axis=1) / n
        classes = np.rint(np.log2([spacing, noise]) * _CLASSES)
    bunched = np.isfinite(classes).all(0) & (n > 4 * _GROWTH)
    starts = np.repeat(~bunched, n)
    for kind in np.unique(classes[0, bunched] + 1j * classes[1, bunched]):  # pairs, sorted quickly
        alike = bunched & (classes[0] == kind.real) & (classes[1] == kind.imag)
        slow = _slow_edges(2 ** (kind.real / _CLASSES), 2 ** (kind.imag / _CLASSES), slowest)
        for rows in _both_ends(first[alike], n[alike], _extended(slow, n[alike].max()), slowest):
            starts[rows] = True
    return np.append(np.flatnonzero(starts), len(starts))


def _both_ends(
    first: np.ndarray, n: np.ndarray, slow: np.ndarray, slowest: Slowest
) -> list[np.ndarray]:
    """Edges counted from both ends. A track that is turned round gets the same bunches."""
    if slowest.at_first and slowest.at_last:
        head = tail = slow, np.searchsorted(slow, n / 2, "right")
    else:
        fast = _edges(np.full(_GROWTH * _MOST_HITS, _MOST_HITS))
        widest = np.diff(slow)[np.searchsorted(slow, n) - 1]
        from_fast = np.searchsorted(np.diff(fast), widest) + 1
        from_fast = np.minimum(from_fast, np.searchsorted(fast, n / 2, "right"))
        ends = (fast, from_fast), (slow, np.searchsorted(slow, n - fast[from_fast - 1], "right"))
        head, tail = ends if slowest.at_last else ends[::-1]

    def rows(origin: np.ndarray, edges: np.ndarray, taken: np.ndarray) -> np.ndarray:
        place = np.arange(taken.sum()) - np.repeat(offsets_of(taken)[:-1], taken)
        return np.repeat(origin, taken) + edges[place]

    return [rows(first, *head), rows(first + n, -tail[0][1:], tail[1] - 1)]


@lru_cache(maxsize=256)
def _slow_edges(spacing: float, noise: float, slowest: Slowest) -> np.ndarray:
    """Counted from an end at which a particle may stop."""
    hits = np.arange(4096) + 0.5
    scattering_length = (noise / spacing**3 / slowest.scattering(hits * spacing)) ** 0.25
    return _edges(np.clip(np.rint(BUNCH_LENGTH * scattering_length), 1, _MOST_HITS).astype(int))


def _edges(allowed: np.ndarray) -> np.ndarray:
    """`allowed` is the size of a bunch that would start at each hit."""
    edges = [0]
    while edges[-1] < len(allowed):
        edges.append(edges[-1] + min(allowed[edges[-1]], 1 + edges[-1] // _GROWTH))
    return np.array(edges)


def _extended(edges: np.ndarray, hits: int) -> np.ndarray:
    size = edges[-1] - edges[-2]
    return np.append(edges, np.arange(edges[-1] + size, hits + size + 1, size))
