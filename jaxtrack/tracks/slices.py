"""A thick cloud as ordered points: the centre of the charge in each slice across its track.

A smooth curve only decides which voxels count, and in which slice. No voxel is in two slices and
no point is moved towards the curve, so the points keep the scattering and have errors of their own.
Lengths are in units of the voxels' pitch, or of a multiple of it in a very wide cloud.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from jaxtrack.tracks.backbone import backbone, link_cells
from jaxtrack.tracks.container import Tracks, offsets_of
from jaxtrack.tracks.lattice import lattice_pull
from jaxtrack.tracks.local_lines import dot, local_lines

CELL = 6.0  # wider than the track, so that its cells form a chain
THICKNESS = 3.0  # thinner slices split the same charge between them, which correlates their errors
CORE = 2.5  # in r.m.s. radii of the track: it holds 99.8% of a Gaussian profile
HALO = 0.05  # with this share of its charge just outside the core, a slice has a delta ray in it
SMOOTH = 1.5  # the slices over which the axis of the core is smoothed


def weights_of(clouds: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Each hit's weight, and whether each track has energies. Without them the weights are 1."""
    energy = np.asarray(clouds.hit_columns.get("energy", np.zeros(len(clouds.points))), float)
    weight = np.maximum(energy, 0)  # noise can make a charge negative
    total, filled = np.zeros(len(clouds)), clouds.n_hits > 0
    total[filled] = np.add.reduceat(weight, clouds.offsets[:-1][filled])
    known = np.isfinite(total) & (total > 0)
    return weight if known.all() else np.where(known.repeat(clouds.n_hits), weight, 1.0), known


def sliced(clouds: Tracks, pitch: np.ndarray) -> Tracks:
    """The slices of thick clouds in order, given the distance between neighbours in each.

    A slice has the summed energy of its core, the error of their weighted mean if the voxels have
    errors, and the other columns of one of its voxels.
    """
    counts, weight = clouds.n_hits, weights_of(clouds)[0]
    owner, origin = (
        np.arange(len(clouds)).repeat(counts),
        clouds.points[clouds.offsets[1:] - counts // 2],
    )
    points = (clouds.points - origin.repeat(counts, axis=0)) / pitch.repeat(counts)[:, None]
    along, off = _rough_curve(points, owner)
    for _ in range(4):  # a cloud that is wider than its cells needs a larger unit
        wide = np.bincount(owner, off > (CELL / 2) ** 2) > counts / 4
        if wide.any():
            pitch, rows = pitch * (1 + wide), np.flatnonzero(wide[owner])
            points[rows] /= 2
            along[rows], off[rows] = _rough_curve(points[rows], wide.cumsum()[owner[rows]] - 1)
    slice_of, member, run = _slices(along, owner, clouds.hit_columns.get("module"))
    track = owner[member]

    core = near = weight * (off < (CELL / 2) ** 2)
    for _ in range(3):
        centre, charge = _means(points, core, slice_of)
        axis = local_lines(centre, np.sign(charge), run, SMOOTH)
        ahead, off = axis.project(points, slice_of)
        spread, total = (np.add.reduceat(x, clouds.offsets[:-1]) for x in (core * off, core))
        # However narrow the track, it shares its charge with the next voxel.
        limit = np.maximum(CORE**2 * spread / np.maximum(total, 1e-300), 1.0)
        core = near * (off < limit.repeat(counts))
    centre, charge = _means(points, core, slice_of)
    rows, outward = _clean(charge, np.bincount(slice_of, near) - charge, track)
    # An end moves out to where its charge ends, or the track's range would be short.
    mean, square = (np.bincount(slice_of, core * x)[rows] / charge[rows] for x in (ahead, ahead**2))
    centre[rows] += axis.tangent[rows] * (outward * np.sqrt(3 * np.abs(square - mean**2)))[:, None]

    centre, member, track = centre[rows], member[rows], track[rows]
    if len(rows):
        centre -= lattice_pull(centre, points[member], track, run[rows], THICKNESS)
    merged = clouds.with_rows(member, offsets_of(np.bincount(track, minlength=len(clouds))))
    if "energy" in clouds.hit_columns:
        energy = np.where(core > 0, clouds.hit_columns["energy"], 0)
        merged.hit_columns["energy"] = np.bincount(slice_of, energy)[rows]
    if clouds.sigma is not None:
        variance = _means(clouds.sigma**2 * core[:, None], core, slice_of)[0][rows]
        merged = replace(merged, sigma=np.sqrt(variance / charge[rows, None]))
    return replace(merged, points=origin[track] + centre * pitch[track, None])


def _rough_curve(points: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's place along a curve through coarse cells, and its squared distance from it."""
    # The shift keeps the walls of the cells between the planes of a lattice.
    x, y, z = np.clip(points / CELL + (2**14 + 0.4), 0, 2**15 - 1).astype(np.int64).T
    cell_of, member = _groups(owner << 45 | x << 30 | y << 15 | z)
    centre, count = _means(points, np.ones(len(points)), cell_of)
    track = owner[member]
    chain, _, root = backbone(centre, track, link_cells(centre, track, 1.5 * CELL), CELL / 2)
    track = track[chain]
    run = np.cumsum((_steps(centre[chain]) > 3 * CELL) | (np.diff(track, prepend=-1) > 0))
    lines = local_lines(centre[chain], count[chain], run, 1.0)
    # Rounded steps add exactly, so that no track depends on those before it.
    place = np.cumsum(np.rint(1024 * np.minimum(_steps(lines.node), 10 * CELL))) / 1024
    place -= place[np.searchsorted(track, track)]
    rank = np.zeros(len(centre), int)
    rank[chain] = np.arange(len(chain))
    nearest = rank[root][cell_of]
    ahead, off = lines.project(points, nearest)
    return place[nearest] + ahead, off


def _slices(
    along: np.ndarray, owner: np.ndarray, module: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each voxel's slice, a voxel of each slice, and the run of slices that each belongs to.

    A run ends at a gap and with its module. Runs that overlap follow one another whole.
    """
    code = 0 if module is None else np.unique(module, return_inverse=True)[1]
    number = np.clip(along / THICKNESS + 2**10, 0, 2**23 - 1).astype(np.int64)
    key = owner << 45 | code << 24 | number
    slice_of, member = _groups(key)
    run = np.cumsum(np.diff(key[member], prepend=key[member[0]]) > 2)
    if module is None:
        return slice_of, member, run
    middle = np.bincount(run, number[member]) / np.bincount(run)
    rows = np.lexsort((middle[run], owner[member]))
    run = np.cumsum(np.diff(run[rows], prepend=0) != 0)
    return np.argsort(rows)[slice_of], member[rows], run


def _clean(
    charge: np.ndarray, halo: np.ndarray, track: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slices with more than a speck of charge and, unless they end a track, no delta ray.

    Returns their rows, and for each -1 if it starts a track, 1 if it ends one, and otherwise 0.
    """
    typical = np.bincount(track, charge) / np.bincount(track)
    rows = np.flatnonzero(charge > typical[track] / 4)
    edge = np.diff(track[rows], prepend=-1, append=-1) != 0
    keep = (halo < HALO * charge)[rows] | edge[:-1] | edge[1:]
    return rows[keep], np.diff(edge.astype(int))[keep]


def _groups(key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank of each row's key among the distinct keys, and the last row with each of those."""
    distinct, group = np.unique(key, return_inverse=True)
    member = np.empty(len(distinct), int)
    member[group] = np.arange(len(key))
    return group, member


def _means(
    values: np.ndarray, weight: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of each group's rows, and its total weight."""
    total = np.bincount(group, weight)
    sums = csc_array((weight, group, np.arange(len(group) + 1)), (len(total), len(group))) @ values
    return sums / np.where(total > 0, total, 1)[:, None], total


def _steps(points: np.ndarray) -> np.ndarray:
    steps = np.diff(points, axis=0, prepend=points[:1])
    return np.sqrt(dot(steps, steps))
