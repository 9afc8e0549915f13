"""Ordering the hits of thin clouds, which stay as they are.

Going from each hit to its nearest neighbour would choose the order that makes the noise look
smooth, and so hide scattering. Here the order is that of the hits' projections on a smooth curve.
"""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from jaxtrack.ordering.backbone import backbone, distance_to_neighbour, link_hits
from jaxtrack.tracks.container import Tracks, offsets_of

# In units of the hit error:
REACH = 5.0  # hits this close are neighbours, and the curve is smoothed over this length
TRIM = 4.5  # hits farther from the curve belong to a side branch
# A hit is noise if its fourth neighbour is this many times further away than is usual on its track.
_COMPANY, _FAR = 4, 6.0


def ordered_rows(clouds: Tracks, sigma: float, planes: bool) -> tuple[np.ndarray, ...]:
    """The rows of each track's own hits in order, their offsets, and the share of its cloud that
    each stands for. Equal hits are adjacent."""
    owner = np.repeat(np.arange(len(clouds)), clouds.n_hits)
    points = np.round(clouds.points / sigma, 6)
    rows = np.flatnonzero(np.r_[True, np.diff(np.c_[points, owner], axis=0).any(axis=1)])
    distinct = np.bincount(owner[rows])
    rows = rows if planes else rows[~_isolated(points[rows], owner[rows])]
    points, owner = points[rows], owner[rows]
    chain, along, _ = backbone(points, owner, link_hits(points, owner, REACH), REACH)
    on_chain = np.zeros(len(points), bool)
    on_chain[chain] = True
    kept = []
    for start, end in pairwise(offsets_of(np.bincount(owner))):
        own = slice(start, end)
        kept.append(rows[own][_order_one(points[own], along[own], on_chain[own], planes)])
    counts = np.array([len(own) for own in kept])
    share = 1 / (counts if planes else distinct)  # a plane's hit stands for all that lie in it
    return np.concatenate(kept), offsets_of(counts), share.repeat(counts)


def _isolated(points: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Noise far from its track. The longest chain would end there, and lose the track's own end."""
    away = distance_to_neighbour(points, owner, _COMPANY)
    counts = np.bincount(owner)
    usual = away[np.lexsort((away, owner))][offsets_of(counts)[:-1] + counts // 2]
    return np.asarray(away > _FAR * np.maximum(usual, REACH)[owner])


def _order_one(
    points: np.ndarray, along: np.ndarray, on_chain: np.ndarray, planes: bool
) -> np.ndarray:
    points, keep = points - points[0], on_chain
    for _ in range(3):
        along, distance = _projected(points, _smooth_curve(points[keep], along[keep]))
        # The median distance of Gaussian noise is 1.18 errors. More means that sigma is too small.
        noise = max(1.0, float(np.median(distance[keep])) / 1.18)
        keep = on_chain | (distance < TRIM * noise)
    if planes:
        best = np.lexsort((distance, points[:, 2]))
        return best[np.unique(points[best, 2], return_index=True)[1]]
    return np.flatnonzero(keep)[np.argsort(along[keep], kind="stable")]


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
    tree = KDTree(nodes)
    nearest = tree.query(points, distance_upper_bound=10 * REACH)[1]
    if (far := nearest == len(nodes)).any():  # an exact search from afar is slow, and not needed
        nearest[far] = tree.query(points[far], eps=0.5)[1]
    segment = np.clip(nearest[:, None] + [-1, 0], 0, len(steps) - 1)
    relative = points[:, None] - nodes[segment]
    fraction = np.einsum("psk,psk->ps", relative, steps[segment]) / lengths[segment] ** 2
    inside = np.clip(fraction, 0, 1)
    distance = np.linalg.norm(relative - inside[..., None] * steps[segment], axis=2)
    best = np.arange(len(points)), distance.argmin(axis=1)
    # Not clipped, or the hits beyond an end or outside a corner would tie.
    along = np.append(0, lengths.cumsum())[segment] + fraction * lengths[segment]
    return along[best], distance[best]
