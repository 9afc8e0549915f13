"""A rough curve through each thick cloud, which tells where its voxels lie along the track.

Lengths are in units of the voxels' pitch, and vectors have the shape (3, points).
"""

import numpy as np

from jaxtrack.ordering.backbone import backbone, link_cells
from jaxtrack.ordering.groups import Blocks, Groups
from jaxtrack.ordering.local_lines import Lines, dot, gathered, local_lines, unit

CELL = 6.0  # wider than the track, so that its cells form a chain
NEAR = (CELL / 2) ** 2  # at a greater squared distance from the curve, a voxel is not the track's
BLOCK = 16  # about as many voxels as a track leaves in the length of a cell
KINK = 0.25  # a sharper turn, in radians, may be from the track into a delta ray
LONGEST = 20 * CELL  # no straight step follows a track farther than this


def rough_curve(points: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's place along the curve, and its squared distance from it.

    The `counts` voxels of each track must be in order along some direction near its longest side.
    """
    along, off, bent = _through_blocks(points, counts)
    if bent.any():
        rows, owner = np.flatnonzero(bent.repeat(counts)), np.arange(bent.sum())
        along[rows], off[rows] = _through_cells(gathered(points, rows), owner.repeat(counts[bent]))
    return along, off


def _through_blocks(
    points: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for nearly straight tracks, and which tracks are not so plain.

    Their voxels are almost in order already. The curve joins the centres of the blocks that are
    narrow, and so passes straight by those that hold a delta ray.
    """
    rows, _, track = Blocks.of(counts, BLOCK)
    voxels, ends = gathered(points, rows), np.diff(track, prepend=-1, append=-1) != 0
    first, last = ends[:-1], ends[1:]
    centre = voxels.mean(axis=1)
    chord = unit(centre[:, last] - centre[:, first])
    narrow = Lines(centre, gathered(chord, track)).project(voxels)[1].max(axis=0) < NEAR
    joints = narrow | first | last
    own = track[joints]
    node = local_lines(centre[:, joints], np.ones(len(own)), own, 1.0).node
    before = joints.cumsum() - 1 - last  # the joint that starts each block's stretch of the curve
    lines = Lines(node, unit(np.diff(node))).take(before)
    ahead, off = lines.project(voxels)
    turned = (_steps(lines.tangent) > KINK) & ~first
    astray = (off.min(axis=0) > NEAR / 2) | (_steps(node)[before + 1] > LONGEST)
    # An end that is wide for two blocks may be a hook or a fork, which only cells can follow.
    hooked = ~narrow & (first & ~np.roll(narrow, -1) | last & ~np.roll(narrow, 1))
    found = np.empty((2, points.shape[1]), np.float32)
    found[0][rows], found[1][rows] = gathered(_places(node, own), before) + ahead, off
    return found[0], found[1], np.bincount(track, turned | astray | hooked) > 0


def _through_cells(points: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for tracks of any shape, along the chain of their coarse cells."""
    key = owner.copy()
    for x in points:
        # The shift keeps the walls of the cells between the planes of a lattice.
        cell = np.clip(x * np.float64(1 / CELL) + (2**14 + 0.4), 0, 2**15 - 1).astype(np.int32)
        cell -= cell.min()
        key *= cell.max() + 1
        key += cell
    cells = Groups.of(key)
    cell_of = np.empty(len(key), int)
    cell_of[cells.rows] = np.arange(len(cells.counts)).repeat(cells.counts)
    centre = np.stack([np.bincount(cell_of, x) for x in points]) / cells.counts
    track, places = owner[cells.members()], np.ascontiguousarray(centre.T)
    chain, _, root = backbone(places, track, link_cells(places, track, 1.5 * CELL), CELL / 2)
    centre, track = gathered(centre, chain), track[chain]
    run = np.cumsum((_steps(centre) > 3 * CELL) | (np.diff(track, prepend=-1) > 0))
    lines = local_lines(centre, cells.counts[chain], run, 1.0)
    rank = np.zeros(len(root), int)
    rank[chain] = np.arange(len(chain))
    nearest = gathered(rank[root], cell_of)
    (ahead,), (off,) = lines.take(nearest).project(points[:, None])
    return gathered(_places(lines.node, track), nearest) + ahead, off


def _places(nodes: np.ndarray, track: np.ndarray) -> np.ndarray:
    """The length of each track's curve up to each node."""
    # Rounded steps add exactly, so that no track depends on those before it.
    place = np.cumsum(np.rint(1024 * np.minimum(_steps(nodes), LONGEST))) / 1024
    return (place - place[np.diff(track, prepend=-1) > 0][track]).astype(np.float32)


def _steps(points: np.ndarray) -> np.ndarray:
    steps = np.diff(points, prepend=points[:, :1])
    return np.sqrt(dot(steps, steps))
