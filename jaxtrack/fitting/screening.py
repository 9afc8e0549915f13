"""Tracks made ready for the kernels, and the status of those that cannot be fitted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxtrack.fitting.settings import Settings
from jaxtrack.inference.status import Status
from jaxtrack.runtime.blocks import Block
from jaxtrack.tracks.bunches import Bunches, bunch
from jaxtrack.tracks.cleaning import clean
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.layers import find_layers
from jaxtrack.tracks.path import Hits

_IN_CACHE = 1 << 18  # hits
FEWEST_HITS = 3  # two fix a line, and say nothing of scattering


class Screened(NamedTuple):
    """Tracks with their single view, if such, in the x-z plane.

    Attributes:
        layer: of each hit in a stack.
        sigma: (3 or 1,) for a bulk, (layers, 3) for a stack, unless the hits have their own.
        counts: the hits in each point, if the points are bunches.
    """

    tracks: Tracks
    layer: np.ndarray | None
    sigma: np.ndarray
    status: np.ndarray
    counts: np.ndarray | None

    def hits(self, block: Block) -> Hits:
        rows, offsets = block.rows(self.tracks.offsets), self.tracks.offsets
        layer = None if self.layer is None else self.layer.take(rows)
        if self.tracks.sigma is not None:
            sigma = self.tracks.sigma.take(rows, axis=0)
        elif len(self.sigma) > 1:
            sigma = self.sigma.take(layer, axis=0)  # type: ignore[arg-type]
        else:
            sigma = self.sigma[None]
        n_hits = offsets[block.tracks + 1] - offsets[block.tracks]
        count = None if self.counts is None else self.counts.take(rows)
        return Hits(self.tracks.points.take(rows, axis=0), n_hits, sigma, layer, count)


def axis_order(tracks: Tracks) -> list[int]:
    """It takes the tracks' axes to the kernels', whose single view is x-z, and back."""
    return [1, 0, 2] if tracks.axes == "yz" else [0, 1, 2]


def prepared(tracks: Tracks, settings: Settings) -> Tracks:
    """Cleaned and, if asked, ordered."""
    tracks = clean(tracks if settings.hit_errors == "given" else replace(tracks, sigma=None))
    if not settings.unordered:
        return tracks
    from jaxtrack.tracks.ordering import order

    detector = settings.detector
    return order(tracks, sigma=float(np.max(detector.sigma)), planes=not detector.is_bulk)


def bunched(given: Tracks, settings: Settings) -> tuple[Bunches, np.ndarray]:
    """The prepared tracks as the kernels take them, and how many hits each of them has."""
    slowest, detector = settings.slowest(), settings.detector
    if slowest is None:
        used = prepared(given, settings)
        return Bunches(used), used.n_hits
    parts, n_hits = [], []
    for piece in given.pieces(_IN_CACHE):
        used = prepared(piece, settings)
        parts.append(bunch(used, np.asarray(detector.sigma), float(detector.correlation), slowest))
        n_hits.append(used.n_hits)
    return Bunches.joined(given, parts), np.concatenate(n_hits)


def screen(tracks: Tracks, settings: Settings, count: np.ndarray | None = None) -> Screened:
    detector = settings.detector
    status = np.where(tracks.n_hits < FEWEST_HITS, Status.too_few_hits, Status.ok)
    layer = None
    if not detector.is_bulk:
        layer, off_plane, out_of_order = find_layers(tracks, detector)
        status[(status == Status.ok) & out_of_order] = Status.out_of_order
        status[(status != Status.too_few_hits) & off_plane] = Status.off_plane
    return Screened(in_kernel_axes(tracks), layer, stated_errors(tracks, settings), status, count)


def in_kernel_axes(tracks: Tracks) -> Tracks:
    if tracks.axes != "yz":
        return tracks
    order = axis_order(tracks)
    own = None if tracks.sigma is None else tracks.sigma[:, order]
    return replace(tracks, points=tracks.points[:, order], sigma=own, axes="xz")


def stated_errors(tracks: Tracks, settings: Settings) -> np.ndarray:
    """The detector's, (layers or 1, 3 or 1), along the kernels' axes."""
    detector = settings.detector
    sigma = np.atleast_2d(detector.sigma)[:, axis_order(tracks)]
    if not detector.is_bulk:
        active = sigma[np.array(detector.active)]
        sigma = active[:1] if (active == active[0]).all() else sigma
    if tracks.views == 1:
        sigma = sigma[:, [0, 0, 2]]
    if settings.paraxial:  # z counts as exact
        sigma = sigma[:, [0, 1, 0]]
    # Errors that are the same all round let the two views share their covariance.
    return sigma[:, :1] if (sigma == sigma[0, 0]).all() else sigma
