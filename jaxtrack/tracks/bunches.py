"""Bunches of close hits replaced by their means, before anything dearer is done with them."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxtrack.tracks.bunch_sizes import Slowest, bunch_edges
from jaxtrack.tracks.container import Tracks, joined_hits, offsets_of
from jaxtrack.tracks.path import SMALLEST_ERROR

_ASTRAY = 24.0  # a squared pull that a good hit exceeds a few times in a million
_STRETCHED = 4.0  # a bunch with this many times the usual variance along the track spans a gap
_NOISY_LINE = 1 / 24  # what the error of a bunch's direction adds to its chi-square, in each view


class Bunches(NamedTuple):
    """`tracks` has a point for each bunch. Its `sigma`, if any, is that of one hit of the bunch.

    Attributes:
        counts: how many hits each point stands for. None if the points are the hits.
        chi2: of those hits about the line through their mean.
    """

    tracks: Tracks
    counts: np.ndarray | None = None
    chi2: np.ndarray | None = None

    @classmethod
    def joined(cls, whole: Tracks, parts: list["Bunches"]) -> "Bunches":
        """From those of each of `whole.pieces`."""
        pieces, counts, chi2s = zip(*parts, strict=True)
        tracks = replace(joined_hits(pieces), stops=whole.stops)
        return cls(tracks, np.concatenate(counts), np.concatenate(chi2s))

    def subset(self, tracks: np.ndarray, keep: np.ndarray) -> tuple["Bunches", np.ndarray]:
        """These tracks, in rising order, with the points that `keep` marks. Also their rows."""
        whole = self.tracks
        rows = np.flatnonzero(np.repeat(np.isin(np.arange(len(whole)), tracks), whole.n_hits))
        fewer, rows = whole.take(tracks).keep_hits(keep[rows]), rows[keep[rows]]
        return Bunches(fewer, *(None if x is None else x[rows] for x in self[1:])), rows


def bunch(tracks: Tracks, sigma: np.ndarray, correlation: float, slowest: Slowest) -> Bunches:
    """Hits that do not lie evenly along a line stay single: those at strays, kinks and gaps.

    `sigma` is (3,), for hits that have none of their own.
    """
    if not len(tracks.points):
        return Bunches(tracks, np.empty(0, int), np.empty(0))
    middle = (tracks.offsets[:-1] + tracks.offsets[1:]) // 2
    errors = sigma[None] if tracks.sigma is None else tracks.sigma.take(middle, 0, mode="clip")
    finest = np.sort(errors[:, ["xyz".index(axis) for axis in tracks.axes]] ** 2)[:, :2].mean(1)
    noise = np.broadcast_to(finest * (1 + correlation) / (1 - correlation), len(tracks))
    edges = bunch_edges(tracks, noise, slowest)

    count = np.diff(edges)
    points, errors, chi2, loose = _averaged(tracks, edges, sigma)
    chi2 *= _chi2_scale(correlation)[count]
    if loose.any():
        source = np.repeat(np.arange(len(count)), np.where(loose, count, 1))
        single = loose[source]
        count, chi2 = np.where(single, 1, count[source]), np.where(single, 0, chi2[source])
        edges, points = offsets_of(count), points.take(source, axis=0)
        points[single] = tracks.points[edges[:-1][single]]
        if tracks.sigma is not None:
            errors = errors.take(source, axis=0)
            errors[single] = tracks.sigma[edges[:-1][single]]
    own = None if tracks.sigma is None else errors
    offsets = np.searchsorted(edges, tracks.offsets)
    return Bunches(replace(tracks, points=points, offsets=offsets, sigma=own), count, chi2)


def _averaged(tracks: Tracks, edges: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each bunch's mean, hit error and chi-square, and whether its hits must stay single."""
    count, rows = np.diff(edges), np.arange(edges[-1], dtype=np.int32)
    total = csr_array((np.ones(len(rows)), rows, edges.astype(np.int32)), (len(count), len(rows)))
    if tracks.sigma is None:
        means, errors, share = total @ tracks.points / count[:, None], sigma[None], None
    else:
        variance = np.nan_to_num(tracks.sigma) ** 2
        share = 1 / variance.sum(1, keepdims=True)
        share /= np.repeat(total @ share / count[:, None], count, axis=0)
        means = total @ (share * tracks.points) / count[:, None]
        errors = np.sqrt(total @ (share**2 * variance) / count[:, None])

    # From here on, arrays are (3, hits or bunches), in units of the errors. Single precision is
    # ample for a hit's offset from its own bunch.
    scale = 1 / np.maximum(errors, 1e-3 * errors.max(1, keepdims=True) + SMALLEST_ERROR).T
    centres, scale = means.T.copy(), scale.astype(np.float32)
    chord = np.zeros(centres.shape, np.float32)
    np.subtract(centres[:, 2:], centres[:, :-2], out=chord[:, 1:-1])
    chord *= scale
    reach = np.linalg.norm(chord, axis=0) + 1e-9
    chord /= reach
    offsets = np.empty((3, len(rows)), np.float32)
    for axis, centre in enumerate(centres):
        np.subtract(tracks.points[:, axis], np.repeat(centre, count), out=offsets[axis])
    offsets *= scale if share is None else np.repeat(scale, count, axis=1) * np.sqrt(share.T)
    line = np.repeat(chord, count, axis=1)
    along = np.einsum("ij,ij->j", offsets, line)
    line *= along
    offsets -= line
    misfit = np.einsum("ij,ij->j", offsets, offsets)

    usual = (reach * count / np.convolve(count, [0.5, 1, 0.5])[1:-1]) ** 2 / 12 + 4
    loose = total @ along**2 > _STRETCHED * count * usual
    loose[np.searchsorted(edges, np.flatnonzero(misfit > _ASTRAY), "right") - 1] = True
    return means, errors, total @ misfit, loose


@lru_cache(maxsize=16)
def _chi2_scale(correlation: float) -> np.ndarray:
    """By count, the factor that makes a bunch's chi-square equal its degrees of freedom."""
    count = np.arange(64)
    lags = count[:, None] - count[1:]
    shared = 2 * (np.maximum(lags, 0) * correlation ** count[1:]).sum(1) / np.maximum(count, 1)
    return np.asarray((count - 1) / (count - 1 - shared + _NOISY_LINE))
