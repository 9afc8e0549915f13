"""Bunches of close hits replaced by their means, before anything dearer is done with them."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxtrack.tracks.bunch_sizes import Slowest, bunch_edges
from jaxtrack.tracks.container import Tracks, offsets_of

_ASTRAY = 24.0  # a squared pull that a good hit exceeds a few times in a million
_STRETCHED = 4.0  # a bunch with this many times the usual variance along the track spans a gap
_NOISY_LINE = 1 / 24  # what the error of a bunch's direction adds to its chi-square, in each view
_IN_CACHE = 1 << 15  # hits


class Bunches(NamedTuple):
    """`tracks` has a point for each bunch. Its `sigma`, if any, is that of one hit of the bunch.

    Attributes:
        count: how many hits each point stands for. None if the points are the hits.
        chi2: of those hits about the line through their mean.
    """

    tracks: Tracks
    count: np.ndarray | None = None
    chi2: np.ndarray | None = None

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
    middle = (tracks.offsets[:-1] + tracks.offsets[1:]) // 2
    errors = sigma[None] if tracks.sigma is None else tracks.sigma.take(middle, 0, mode="clip")
    finest = np.sort(errors[:, ["xyz".index(axis) for axis in tracks.axes]] ** 2)[:, :2].mean(1)
    noise = np.broadcast_to(finest * (1 + correlation) / (1 - correlation), len(tracks))
    edges = bunch_edges(tracks, noise, slowest)

    cuts = np.unique(np.searchsorted(edges, tracks.offsets))
    cuts = np.append(cuts[np.unique(edges[cuts[:-1]] // _IN_CACHE, return_index=True)[1]], cuts[-1])
    parts = [_averaged(tracks, edges[a : b + 1], sigma) for a, b in pairwise(cuts)]
    points, errors, chi2, loose = (np.concatenate(part, -1).T for part in zip(*parts, strict=True))

    count = np.diff(edges)
    copies = np.where(loose, count, 1)
    single = np.repeat(loose, copies)
    count, chi2 = (np.repeat(x, copies) for x in (count, chi2 * _chi2_scale(correlation)[count]))
    count[single], chi2[single] = 1, 0
    edges = offsets_of(count)

    def spliced(means: np.ndarray, hits: np.ndarray) -> np.ndarray:
        rows = np.repeat(means, copies, axis=0)
        rows[single] = hits[edges[:-1][single]]
        return rows

    means = replace(
        tracks,
        points=spliced(points, tracks.points),
        offsets=np.searchsorted(edges, tracks.offsets),
        sigma=None if tracks.sigma is None else spliced(errors, tracks.sigma),
    )
    return Bunches(means, count, chi2)


def _averaged(tracks: Tracks, edges: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, ...]:
    """For whole tracks: each bunch's mean, hit error and chi-square, and whether it is loose."""
    rows, count = slice(edges[0], edges[-1]), np.diff(edges)
    starts, hits = edges[:-1] - edges[0], tracks.points[rows].T.copy()

    def total(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(values, starts, axis=-1))

    if tracks.sigma is None:
        means, errors, share = total(hits) / count, sigma[:, None], None
    else:
        variance = np.nan_to_num(tracks.sigma[rows].T) ** 2
        share = 1 / variance.sum(0)
        share /= np.repeat(total(share) / count, count)
        means, errors = total(share * hits) / count, np.sqrt(total(share**2 * variance) / count)

    # In units of the errors, in which they are alike in every direction.
    scale = 1 / np.maximum(errors, 1e-3 * errors.max(0) + 1e-30)
    chord = np.zeros_like(means)
    chord[:, 1:-1] = means[:, 2:] - means[:, :-2]
    chord *= scale
    reach = np.einsum("ij,ij->j", chord, chord) + 1e-30
    hits -= np.repeat(means, count, axis=1)
    hits *= scale if share is None else np.repeat(scale, count, axis=1) * np.sqrt(share)
    along = np.einsum("ij,ij->j", hits, np.repeat(chord / np.sqrt(reach), count, axis=1)) ** 2
    misfit = np.einsum("ij,ij->j", hits, hits) - along

    usual = reach * (count / np.convolve(count, [0.5, 1, 0.5])[1:-1]) ** 2 / 12 + 4
    loose = total(along) > _STRETCHED * count * usual
    loose[np.searchsorted(starts, np.flatnonzero(misfit > _ASTRAY), "right") - 1] = True
    return means, errors, total(misfit), loose


def _chi2_scale(correlation: float) -> np.ndarray:
    """By count, the factor that makes a bunch's chi-square equal its degrees of freedom."""
    count = np.arange(64)
    lags = count[:, None] - count[1:]
    shared = 2 * (np.maximum(lags, 0) * correlation ** count[1:]).sum(1) / np.maximum(count, 1)
    return np.asarray((count - 1) / (count - 1 - shared + _NOISY_LINE))
