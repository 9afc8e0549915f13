"""Putting clouds of hits in order along their tracks.

A thin cloud keeps its own hits (`projection`). A thick one gives a point for each slice (`slices`).
"""

from dataclasses import replace

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.ordering.local_lines import dot, gathered
from jaxtrack.ordering.projection import ordered_rows
from jaxtrack.ordering.slices import sliced, weights_of
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE
from jaxtrack.tracks.container import SHARE, Tracks, joined_hits, offsets_of

MOST_HITS = 500_000  # a metre of muon in argon has about 850 voxels of 3 mm
PROBES = 32  # hits at which a cloud's spacing is measured
_PIECE = 100_000  # hits that are ordered together: larger pieces lose time to page faults
# Directions near each axis, along which no two points of a lattice tie.
_SWEEPS = np.array([np.roll([1, 1 / np.pi, np.exp(-2)], axis) for axis in range(3)])


def order(tracks: Tracks, *, sigma: float, planes: bool = False) -> Tracks:
    """Each track's points in order along it, from the end nearest its first row.

    Side branches are left out, and the voxels of a thick cloud are merged into slices.

    Args:
        tracks: cleaned tracks.
        sigma: the typical hit error in cm. A thick cloud takes its scales from itself instead.
        planes: whether z is exact. The order is then that of z, with one hit in each plane.
    """
    if not (np.isfinite(sigma) and sigma > 0):
        raise InputError("Ordering hits needs their error: give a positive sigma.")
    if (most := tracks.n_hits.max(initial=0)) > MOST_HITS:
        raise InputError(
            f"One track has {most:,} hits, and at most {MOST_HITS:,} can be put in order. They are"
            " probably many tracks with no track id: name its column with --columns track_id=NAME."
        )
    if not len(tracks.points):
        return tracks
    unmeasured = np.isnan(tracks.points) & [True, True, False] if planes else np.False_
    if unmeasured.any():  # a strip lacks a coordinate, but its plane still places it
        points, rows = np.where(unmeasured, 0, tracks.points), np.arange(len(tracks.points))
        found = order(
            Tracks(points, tracks.offsets, hit_columns={"row": rows}), sigma=sigma, planes=True
        )
        return tracks.with_rows(found.hit_columns["row"], found.offsets)
    found = joined_hits([_order_piece(p, float(sigma), planes) for p in tracks.pieces(_PIECE)])
    return replace(
        tracks,
        points=found.points,
        offsets=found.offsets,
        sigma=found.sigma,
        hit_columns=found.hit_columns,
    )


def _order_piece(tracks: Tracks, sigma: float, planes: bool) -> Tracks:
    usable = np.abs(tracks.points) < LARGEST_COORDINATE
    if not usable.all():
        tracks = tracks.keep_hits(np.asarray(usable.all(axis=1)))
    if not len(tracks.points):
        return replace(tracks, hit_columns=tracks.hit_columns | {SHARE: np.ones(0)})
    clouds = _swept(tracks)
    pitch = np.zeros(len(tracks)) if planes else _voxel_pitch(clouds)
    thin, thick = (pitch == 0) & (tracks.n_hits > 0), pitch > 0
    groups = []
    if thin.any():
        own = clouds.take(thin)
        rows, offsets, share = ordered_rows(own, sigma, planes)
        own = own.with_rows(rows, offsets)
        groups.append(replace(own, hit_columns=own.hit_columns | {SHARE: share}))
    if thick.any():
        groups.append(sliced(clouds if thick.all() else clouds.take(thick), pitch[thick]))
    return _arranged(
        joined_hits(groups), np.r_[np.flatnonzero(thin), np.flatnonzero(thick)], tracks
    )


def _arranged(found: Tracks, which: np.ndarray, tracks: Tracks) -> Tracks:
    """The points found for `which` of the tracks, in their places and from their first rows."""
    found, which = found.take(found.n_hits > 0), which[found.n_hits > 0]
    first, last = found.offsets[:-1], found.offsets[1:] - 1
    start = tracks.points[tracks.offsets[which]]
    to_first, to_last = (np.linalg.norm(found.points[end] - start, axis=1) for end in (first, last))
    turned = to_last < to_first
    counts, begin, step = np.zeros((3, len(tracks)), int)
    counts[which], begin[which] = found.n_hits, np.where(turned, last, first)
    step[which] = np.where(turned, -1, 1)
    offsets = offsets_of(counts)
    place = np.arange(offsets[-1]) - offsets[:-1].repeat(counts)
    return found.with_rows(begin.repeat(counts) + step.repeat(counts) * place, offsets)


def _swept(tracks: Tracks) -> Tracks:
    """Each cloud sorted along its longest side, so that the order of the rows cannot matter."""
    counts = tracks.n_hits[tracks.n_hits > 0]
    columns, firsts = np.ascontiguousarray(tracks.points.T), offsets_of(counts)[:-1]
    low, high = (end.reduceat(columns, firsts, axis=1) for end in (np.minimum, np.maximum))
    height = np.zeros(len(tracks.points))
    for way, x in zip(_SWEEPS[(high - low).argmax(axis=0)].T, columns, strict=True):
        height += way.repeat(counts) * x
    # Heights that carry their row in their last bits sort three times faster than by `argsort`.
    start, last_bits = firsts.repeat(counts), 2 ** MOST_HITS.bit_length() - 1
    key = height.view(np.int64) & ~last_bits | np.arange(len(start)) - start
    for cloud in np.split(key.view(float), firsts[1:]):
        cloud.sort()
    rows = start + (key & last_bits)
    key &= ~last_bits
    for first in np.unique(start[1:][key[1:] == key[:-1]]):  # here the last bits were needed
        own = slice(first, np.searchsorted(start, first, "right"))
        rows[own] = first + np.argsort(height[own])
    # Each coordinate stays contiguous, which is faster both here and later.
    return replace(tracks, points=columns.T).map_hits(
        lambda column: gathered(column.T, rows).T, tracks.offsets
    )


def _voxel_pitch(clouds: Tracks) -> np.ndarray:
    """The distance between neighbours in each thick cloud, and 0 for a thin one.

    A cloud is thick if hits lie side by side, and are samples of a charge rather than measurements
    of a position: they are evenly spaced, as on a lattice, or have energies.
    """
    pitch, large = np.zeros(len(clouds)), np.flatnonzero(clouds.n_hits > PROBES)
    start, count = clouds.offsets[large, None, None], clouds.n_hits[large, None, None]
    probes = count * (2 * np.arange(PROBES)[:, None] + 1) // (2 * PROBES)
    around = np.clip(probes - PROBES // 2, 0, count - PROBES - 1) + np.arange(PROBES + 1)
    steps = gathered(clouds.points.T, start + around)
    steps -= gathered(clouds.points.T, start + probes)
    distance = np.sqrt(dot(steps, steps))
    distance[distance == 0] = LARGEST_COORDINATE
    nearest = np.sort(distance.min(axis=2), axis=1)
    least, median = nearest[:, PROBES // 8], nearest[:, PROBES // 2]
    squares = (nearest / least[:, None]) ** 2  # whole numbers on a lattice
    even = (np.abs(squares - np.clip(np.rint(squares), 1, 3)) < 0.02).mean(axis=1) >= 0.5
    spacing = np.where(even, least, median)
    # A single file of hits has 8 others within 4.5 times their median spacing.
    abreast = (distance < 4.5 * median[:, None, None]).sum(axis=2).mean(axis=1) / 8
    thick = abreast > np.where(even, 1.1, 2.5)
    if (thick & ~even).any():
        thick &= even | weights_of(clouds)[1][large]
    pitch[large] = np.where(thick & (spacing < LARGEST_COORDINATE), spacing, 0)
    return pitch
