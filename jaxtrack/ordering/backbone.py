"""The chain of points that runs through each cloud from one end of its track to the other.

All tracks share one sparse graph, in which no link joins two of them. `owner` gives each point's
track: it starts at 0 and rises in steps of 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree

NEIGHBOURS = 12
_APART = 1e30  # the distance between tracks, along a fourth axis


class Backbone(NamedTuple):
    """The chains of all tracks.

    Attributes:
        chain: the points of the chains in order, track after track.
        along: each point's distance through the graph from the start of its chain.
        root: the point of the chain that each point is nearest to, through the graph.
    """

    chain: np.ndarray
    along: np.ndarray
    root: np.ndarray


def link_hits(points: np.ndarray, owner: np.ndarray, reach: float) -> csr_array:
    """Link distinct hits within `reach`, so that the chain need not zigzag through noise.

    Longer links are made only where they are the shortest way to join a cloud.
    """
    tree = _tree(points, owner)
    lengths, others = tree.query(tree.data, range(2, NEIGHBOURS + 2), distance_upper_bound=_APART)
    own, rank = np.nonzero(np.isfinite(lengths))
    near = csr_array((lengths[own, rank], (own, others[own, rank])), (len(points),) * 2)
    spanning = _joined(minimum_spanning_tree(near), points, owner)
    near.data[near.data > reach] = 0
    return spanning.maximum(near)


def distance_to_neighbour(points: np.ndarray, owner: np.ndarray, rank: int) -> np.ndarray:
    """From each point to the nearest but `rank` - 1 on its track. Infinite if there is none."""
    tree = _tree(points, owner)
    return np.asarray(tree.query(tree.data, [rank + 1], distance_upper_bound=_APART)[0][:, 0])


def link_cells(points: np.ndarray, owner: np.ndarray, reach: float) -> csr_array:
    """The same for the centres of cells, which is faster as only a few can be within `reach`."""
    one, other = _tree(points, owner).query_pairs(reach, output_type="ndarray").T
    steps = points.take(one, axis=0) - points.take(other, axis=0)
    lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps))
    return _joined(csr_array((lengths, (one, other)), (len(points),) * 2), points, owner)


def backbone(points: np.ndarray, owner: np.ndarray, graph: csr_array, reach: float) -> Backbone:
    """The longest chain through each cloud, unless a fork near an end has a straighter arm."""
    graph = graph.maximum(graph.T)
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    ends = _farthest(dijkstra(graph, indices=firsts, min_only=True), owner)
    for _ in range(2):  # settle one end, then the other from there
        along, previous, _ = dijkstra(graph, indices=ends, return_predecessors=True, min_only=True)
        ends = _farthest(along, owner)
        chain = _paths(previous, ends)
        away, _, root = dijkstra(graph, indices=chain, return_predecessors=True, min_only=True)
        tips = _straighter_tips(points, owner, Backbone(chain, along, root), away, ends, reach)
        ends[owner[tips]] = tips
    if len(tips):
        chain = _paths(previous, ends)
        changed = np.isin(owner, owner[tips])
        found = dijkstra(
            graph, indices=chain[changed[chain]], return_predecessors=True, min_only=True
        )
        root = np.where(changed, found[2], root)
    return Backbone(chain, along, root)


def _apart(points: np.ndarray, owner: np.ndarray) -> np.ndarray:
    return np.c_[points, 2 * _APART * owner]


def _tree(points: np.ndarray, owner: np.ndarray) -> KDTree:
    return KDTree(_apart(points, owner), leafsize=24, balanced_tree=False, compact_nodes=False)


def _joined(graph: csr_array, points: np.ndarray, owner: np.ndarray) -> csr_array:
    """The graph with short links that make one piece of each track.

    A search across a wide gap is slow, so it is made first among a sample of each piece. The
    piece's point that is nearest to what they find then searches among all.
    """
    while (pieces := connected_components(graph, directed=False))[0] > owner[-1] + 1:
        label = pieces[1] - pieces[1][np.searchsorted(owner, owner)]  # from 0 in each track
        rows = np.flatnonzero(np.bincount(owner, label)[owner])
        rows = rows[np.argsort(pieces[1][rows], kind="stable")]
        _, first, piece, size = np.unique_all(pieces[1][rows])
        broken = points[rows], owner[rows], label[rows]
        scouts = np.flatnonzero(
            (np.arange(len(rows)) - first[piece]) % (size // 32 + 1)[piece] == 0
        )
        length, target = _nearest_foreign(
            broken[0][scouts], broken[1][scouts], broken[2][scouts], np.arange(len(scouts))
        )
        target = scouts[target][_farthest(-length, piece[scouts])]
        source = _farthest(-np.linalg.norm(broken[0] - broken[0][target[piece]], axis=1), piece)
        length, target = _nearest_foreign(*broken, source)
        length = np.maximum(length, 1e-9)  # a length of 0 would be no link
        graph = graph.maximum(csr_array((length, (rows[source], rows[target])), graph.shape))
    return graph


def _nearest_foreign(
    points: np.ndarray, owner: np.ndarray, label: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distance from each of these rows to the nearest with another label, and that row."""
    length, target = np.full(len(rows), np.inf), np.zeros(len(rows), int)
    for bit in range(int(label.max()).bit_length()):  # any two labels differ in some bit
        side = (label >> bit) & 1 == 1
        for here in (side, ~side):
            asking, there = np.flatnonzero(here[rows]), np.flatnonzero(~here)
            found, index = _tree(points[there], owner[there]).query(
                _apart(points[rows[asking]], owner[rows[asking]]), distance_upper_bound=_APART
            )
            nearer = found < length[asking]
            length[asking[nearer]], target[asking[nearer]] = found[nearer], there[index[nearer]]
    return length, target


def _farthest(distance: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The first row with the greatest distance in each group."""
    greatest = np.full(group.max(initial=0) + 1, -np.inf)
    np.maximum.at(greatest, group, distance)
    rows = np.flatnonzero(distance == greatest[group])
    return rows[np.unique(group[rows], return_index=True)[1]]


def _paths(previous: np.ndarray, ends: np.ndarray) -> np.ndarray:
    steps, path = previous.tolist(), []
    for point in ends[::-1].tolist():
        while point >= 0:
            path.append(point)
            point = steps[point]
    return np.array(path[::-1])


def _straighter_tips(
    points: np.ndarray,
    owner: np.ndarray,
    found: Backbone,
    away: np.ndarray,
    ends: np.ndarray,
    reach: float,
) -> np.ndarray:
    """The farthest point may end a delta ray. At a fork, the track is the straighter arm."""
    fork, length = found.along[found.root], found.along[ends][owner]
    tips = np.flatnonzero((away >= 2 * reach) & (fork >= length / 2) & (length - fork <= 10 * away))
    tips = tips[_farthest(away[tips], found.root[tips])]
    if not len(tips):
        return tips
    tips = tips[np.argsort(away[tips], kind="stable")]
    arm = away[tips]
    places = fork[tips] + [-np.maximum(arm, 4 * reach) - reach, np.full_like(arm, -reach), arm]
    back, before, ahead = _on_chain(points, owner, found, owner[tips], places)
    heading = before - back
    tips = tips[_angle(heading, points[tips] - before) < _angle(heading, ahead - before) / 2][::-1]
    return tips[np.unique(owner[tips], return_index=True)[1]]  # the longest of a track's arms


def _on_chain(
    points: np.ndarray, owner: np.ndarray, found: Backbone, track: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The positions at these distances along the chains of these tracks, or at their ends."""
    chain = found.chain
    owner, along = owner[chain], found.along[chain]
    places = np.clip(places, 0, along[np.searchsorted(owner, track, "right") - 1])
    # Complex numbers are sorted by their real parts first.
    after = np.searchsorted(owner + 1j * along, track + 1j * places)
    before = after - (places > 0)
    share = (places - along[before]) / np.maximum(along[after] - along[before], 1e-300)
    start, end = points[chain[before]], points[chain[after]]
    return start + share[..., None] * (end - start)


def _angle(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.arctan2(np.linalg.norm(np.cross(one, other), axis=1), (one * other).sum(axis=1))
