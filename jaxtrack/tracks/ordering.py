"""Putting a cloud of hits in order along its track.

Going from each hit to its nearest neighbour would choose the order that makes the noise look
smooth, and so hide scattering. Here the order is that of the hits' projections on a smooth curve.
"""

import numpy as np
from scipy.spatial import KDTree

from jaxtrack.errors import InputError
from jaxtrack.tracks.backbone import backbone
from jaxtrack.tracks.cleaning import LARGEST_COORDINATE
from jaxtrack.tracks.container import Tracks, offsets_of

# In units of the hit error:
REACH = 5.0  # hits this close are neighbours, and the curve is smoothed over this length
TRIM = 4.5  # hits farther from the curve belong to a side branch


def order(tracks: Tracks, *, sigma: float, planes: bool = False) -> Tracks:
    """Each track's hits in order along it, from the end nearest its first row, less side branches.

    Args:
        tracks: cleaned tracks.
        sigma: the typical hit error in cm.
        planes: whether z is exact. The order is then that of z, with one hit in each plane.
    """
    if not (np.isfinite(sigma) and sigma > 0):
        raise InputError("Ordering hits needs their error: give a positive sigma.")
    kept = [np.empty(0, np.int64)]
    for start, end in zip(tracks.offsets[:-1], tracks.offsets[1:], strict=True):
        kept.append(start + _order_one(tracks.points[start:end], float(sigma), planes))
    return tracks.with_rows(np.concatenate(kept), offsets_of([len(rows) for rows in kept[1:]]))


def _order_one(cloud: np.ndarray, sigma: float, planes: bool) -> np.ndarray:
    usable = np.flatnonzero((np.abs(cloud) < LARGEST_COORDINATE).all(axis=1))
    if len(usable) == 0:
        return usable
    # Sorted, so that the result does not depend on the order of the rows.
    points, first = np.unique(np.round(cloud[usable] / sigma, 6), axis=0, return_index=True)
    rows = usable[first]
    if len(rows) < 3:
        return np.sort(rows)
    points -= points[0]
    along, distance, keep = _follow(points)
    if planes:
        along = points[:, 2]
        best = np.lexsort((distance, along))
        keep = np.zeros(len(rows), bool)
        keep[best[np.unique(along[best], return_index=True)[1]]] = True
    rows = rows[keep][np.argsort(along[keep], kind="stable")]
    to_ends = np.linalg.norm(cloud[rows[[0, -1]]] - cloud[usable[0]], axis=1)
    return rows if to_ends[0] <= to_ends[1] else rows[::-1]


def _follow(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each hit's place along the track, its distance from it, and whether it belongs to it."""
    chain, along = backbone(points, REACH)
    on_chain = np.zeros(len(points), bool)
    on_chain[chain] = True
    keep = on_chain
    for _ in range(3):
        along, distance = _projected(points, _smooth_curve(points[keep], along[keep]))
        # The median distance of Gaussian noise is 1.18 errors. More means that sigma is too small.
        noise = max(1.0, float(np.median(distance[keep])) / 1.18)
        keep = on_chain | (distance < TRIM * noise)
    return along, distance, keep


def _smooth_curve(points: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Nodes of a curve through the points, by straight-line fits with Gaussian weights."""
    by_place = np.argsort(along, kind="stable")
    points, along = points[by_place], along[by_place]
    starts = np.unique((along - along[0]) // (REACH / 2), return_index=True)[1]
    nodes = np.unique(np.append(along[starts], along[-1]))
    if len(nodes) > 2 and nodes[-1] - nodes[-2] < REACH / 4:
        nodes = np.delete(nodes, -2)
    low, high = np.searchsorted(along, [nodes - 3 * REACH, nodes + 3 * REACH])
    edges = offsets_of(high - low)
    hit = np.arange(edges[-1]) + np.repeat(low - edges[:-1], high - low)
    offset = (along[hit] - np.repeat(nodes, high - low))[:, None] / REACH
    weight = np.exp(-0.5 * offset**2)

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.add.reduceat(weight * values, edges[:-1])

    count, first, second = total(1.0), total(offset), total(offset**2) + 1e-6
    fitted = second * total(points[hit]) - first * total(offset * points[hit])
    return fitted / (count * second - first**2)


def _projected(points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's place along the line through the nodes, and its distance from that line."""
    if len(nodes) < 2:
        return np.zeros(len(points)), np.linalg.norm(points - nodes, axis=1)
    steps = np.diff(nodes, axis=0)
    lengths = np.maximum(np.linalg.norm(steps, axis=1), 1e-12)
    nearest = KDTree(nodes).query(points)[1]
    segment = np.clip(nearest[:, None] + [-1, 0], 0, len(steps) - 1)
    relative = points[:, None] - nodes[segment]
    fraction = np.einsum("psk,psk->ps", relative, steps[segment]) / lengths[segment] ** 2
    inside = np.clip(fraction, 0, 1)
    distance = np.linalg.norm(relative - inside[..., None] * steps[segment], axis=2)
    best = np.arange(len(points)), distance.argmin(axis=1)
    # Not clipped, or the hits beyond an end or outside a corner would tie.
    along = np.append(0, lengths.cumsum())[segment] + fraction * lengths[segment]
    return along[best], distance[best]
