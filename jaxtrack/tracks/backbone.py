"""The chain of hits that runs through a cloud from one end of its track to the other."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree

NEIGHBOURS = 12
BRANCHES_TRIED = 8


def backbone(points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The chain's hits in order, and every hit's distance along the track from the first of them.

    Hits within `reach` of each other are linked, so that the chain need not zigzag through noise.
    Longer links are made only where they are the shortest way to join the cloud. The points must
    be distinct.
    """
    graph = _links(points, reach)
    start = int(dijkstra(graph, directed=False, indices=0).argmax())
    for _ in range(2):  # settle one end, then the other from there
        distance, previous = dijkstra(
            graph, directed=False, indices=start, return_predecessors=True
        )
        chain = _path(previous, int(distance.argmax()))
        chain = _straightest(points, graph, chain, previous, reach)
        start = int(chain[-1])
    return chain, distance


def _links(points: np.ndarray, reach: float) -> csr_array:
    size = len(points)
    lengths, others = KDTree(points).query(points, min(NEIGHBOURS + 1, size))
    own = np.repeat(np.arange(size), lengths.shape[1] - 1)
    near = coo_array((lengths[:, 1:].ravel(), (own, others[:, 1:].ravel())), (size, size)).tocsr()
    tree = minimum_spanning_tree(near)
    while (pieces := connected_components(tree, directed=False))[0] > 1:
        tree = minimum_spanning_tree(tree.maximum(_bridges(points, *pieces)))
    near.data[near.data > reach] = 0
    return tree.maximum(near)


def _bridges(points: np.ndarray, count: int, piece: np.ndarray) -> csr_array:
    """The shortest link from each piece to any other."""
    length, target = np.full(len(points), np.inf), np.zeros(len(points), int)
    for bit in range((int(count) - 1).bit_length()):  # any two pieces differ in some bit
        side = (piece >> bit) & 1 == 1
        for here in (side, ~side):
            rows, there = np.flatnonzero(here), np.flatnonzero(~here)
            found, index = KDTree(points[there]).query(points[rows])
            nearer = found < length[rows]
            length[rows[nearer]], target[rows[nearer]] = found[nearer], there[index[nearer]]
    by_length = np.argsort(length, kind="stable")
    rows = by_length[np.unique(piece[by_length], return_index=True)[1]]
    return coo_array((length[rows], (rows, target[rows])), (len(points),) * 2).tocsr()


def _path(previous: np.ndarray, end: int) -> np.ndarray:
    steps, path = previous.tolist(), [end]
    while steps[path[-1]] >= 0:
        path.append(steps[path[-1]])
    return np.array(path[::-1])


def _straightest(
    points: np.ndarray, graph: csr_array, chain: np.ndarray, previous: np.ndarray, reach: float
) -> np.ndarray:
    """The farthest hit may end a delta ray. At a fork, the track is the straighter arm."""
    away, _, root = dijkstra(
        graph, directed=False, indices=chain, return_predecessors=True, min_only=True
    )
    along = np.append(0, np.linalg.norm(np.diff(points[chain], axis=0), axis=1).cumsum())
    for _ in range(BRANCHES_TRIED):
        tip = int(away.argmax())
        arm = away[tip]
        if arm < 2 * reach:
            break
        away[root == root[tip]] = 0
        fork = along[chain == root[tip]][0]
        if fork < along[-1] / 2 or along[-1] - fork > 10 * arm:
            continue
        places = fork + np.array([-max(arm, 4 * reach) - reach, -reach, arm])
        back, before, ahead = np.stack([np.interp(places, along, x) for x in points[chain].T], 1)
        if _angle(before - back, points[tip] - before) < _angle(before - back, ahead - before) / 2:
            return _path(previous, tip)
    return chain


def _angle(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.arctan2(np.linalg.norm(np.cross(one, other)), one @ other))
