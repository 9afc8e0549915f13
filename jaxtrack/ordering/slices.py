"""A thick cloud as ordered points: the centre of the charge in each slice across its track.

A smooth curve only decides which voxels count, and in which slice. No voxel is in two slices and
no point is moved towards the curve, so the points keep the scattering and have errors of their own.
Lengths are in units of the voxels' pitch, or of a multiple of it in a very wide cloud.
Vectors have the shape (3, points).
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from jaxtrack.ordering.backbone import backbone, link_cells
from jaxtrack.ordering.groups import Groups
from jaxtrack.ordering.lattice import lattice_pull
from jaxtrack.ordering.local_lines import dot, gathered, local_lines
from jaxtrack.tracks.container import Tracks, offsets_of

CELL = 6.0  # wider than the track, so that its cells form a chain
THICKNESS = 3.0  # thinner slices split the same charge between them, which correlates their errors
CORE = 2.5  # in r.m.s. radii of the track: it holds 99.8% of a Gaussian profile
HALO = 0.05  # with this share of its charge just outside the core, a slice has a delta ray in it
SMOOTH = 1.5  # the slices over which the axis of the core is smoothed
_FARTHEST = 1e9  # stray voxels are brought this near, so that float32 holds their squares


def weights_of(clouds: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Each hit's share of its track's charge, and whether each track has energies.

    Without them, all its hits have the same share.
    """
    energy = np.asarray(clouds.hit_columns.get("energy", np.zeros(len(clouds.points))), float)
    weight = np.maximum(energy, 0)  # noise can make a charge negative
    counts = clouds.n_hits
    total, filled = np.zeros(len(clouds)), counts > 0
    total[filled] = np.add.reduceat(weight, clouds.offsets[:-1][filled])
    known = np.isfinite(total) & (total > 0)
    if not known.all():
        weight, total = np.where(known.repeat(counts), weight, 1.0), np.where(known, total, counts)
    return weight / total.repeat(counts), known


def sliced(clouds: Tracks, pitch: np.ndarray) -> Tracks:
    """The slices of thick clouds in order, given the distance between neighbours in each.

    A slice has the summed energy of its core, the error of their weighted mean if the voxels have
    errors, and the other columns of one of its voxels.
    """
    counts, firsts = clouds.n_hits, clouds.offsets[:-1]
    owner = np.arange(len(clouds)).repeat(counts)
    origin = clouds.points[clouds.offsets[1:] - counts // 2]
    points, unit = origin.T.repeat(counts, axis=1), pitch.repeat(counts)
    for x, measured in zip(points, clouds.points.T, strict=True):
        np.clip((measured - x) / unit, -_FARTHEST, _FARTHEST, out=x)
    along, off = _rough_curve(points, owner)
    for _ in range(4):  # a cloud that is wider than its cells needs a larger unit
        wide = np.add.reduceat(off > (CELL / 2) ** 2, firsts, dtype=np.int32) > counts / 4
        if not wide.any():
            break
        pitch, rows = pitch * (1 + wide), np.flatnonzero(wide[owner])
        points[:, rows] /= 2
        along[rows], off[rows] = _rough_curve(
            gathered(points, rows), wide.cumsum()[owner[rows]] - 1
        )
    slices, run = _slices(along, owner, clouds.hit_columns.get("module"))
    member, slice_of = slices.members(), slices.numbers()
    track, anchor = owner[member], gathered(points, member)
    # From here on the voxels are in order of their slices, and are measured from one voxel of each.
    local = np.ones((4, len(owner)), np.float32)
    for relative, x, x0 in zip(local, points, anchor, strict=False):
        relative[:] = gathered(x, slices.rows) - gathered(x0, slice_of)
    by_voxel = np.stack(list(local), axis=1)
    # A product with this matrix sums over each slice, several times faster than `reduceat`.
    summing = csc_array((local[3], slice_of, np.arange(len(owner) + 1)), (len(member), len(owner)))

    def centres(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = csc_array((weight, summing.indices, summing.indptr), summing.shape)
        sums = (weighted @ by_voxel).T.astype(float, order="C")
        return anchor + sums[:3] / np.where(sums[3] > 0, sums[3], 1), sums[3]

    near = weights_of(clouds)[0].astype(np.float32) * (off < (CELL / 2) ** 2)
    core = near = gathered(near, slices.rows)
    for _ in range(3):
        centre, charge = centres(core)
        axis = local_lines(centre, np.sign(charge), run, SMOOTH)
        ahead, off = axis._replace(node=axis.node - anchor).project(local[:3], slice_of)
        spread, whole = (np.add.reduceat(x, firsts) for x in (core * off, core))
        # However narrow the track, it shares its charge with the next voxel.
        limit = np.maximum(CORE**2 * spread / np.maximum(whole, 1e-30), 1.0)
        core = near * (off < gathered(limit, owner))
    centre, charge = centres(core)
    rows, outward = _clean(charge, summing @ near - charge, track)
    # An end moves out to where its charge ends, or the track's range would be short.
    ends = rows[outward != 0]
    mean, square = ((summing @ (core * x))[ends] / charge[ends] for x in (ahead, ahead**2))
    reach = outward[outward != 0] * np.sqrt(3 * np.abs(square - mean**2))
    centre[:, ends] += axis.tangent[:, ends] * reach

    centre, member, track = gathered(centre, rows), member[rows], track[rows]
    if len(rows):
        centre -= lattice_pull(centre, gathered(anchor, rows), track, run[rows], THICKNESS)
    merged = clouds.with_rows(member, offsets_of(np.bincount(track, minlength=len(clouds))))
    if "energy" in clouds.hit_columns:
        energy = np.where(core > 0, gathered(clouds.hit_columns["energy"], slices.rows), 0.0)
        merged.hit_columns["energy"] = (summing @ energy)[rows]
    if clouds.sigma is not None:
        variance = summing @ (clouds.sigma.take(slices.rows, axis=0) * core[:, None]) ** 2
        merged = replace(merged, sigma=np.sqrt(variance[rows]) / charge[rows, None])
    centre = gathered(origin.T, track) + centre * pitch[track]
    return replace(merged, points=np.ascontiguousarray(centre.T))


def _rough_curve(points: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's place along a curve through coarse cells, and its squared distance from it."""
    key = owner.copy()
    for x in points:
        # The shift keeps the walls of the cells between the planes of a lattice.
        cell = np.clip(x * (1 / CELL) + (2**14 + 0.4), 0, 2**15 - 1).astype(np.int32)
        cell -= cell.min()
        key *= cell.max() + 1
        key += cell
    cells = Groups.of(key)
    cell_of = np.empty(len(key), int)
    cell_of[cells.rows] = cells.numbers()
    centre = np.stack([np.bincount(cell_of, x) for x in points]) / cells.counts
    track, places = owner[cells.members()], np.ascontiguousarray(centre.T)
    chain, _, root = backbone(places, track, link_cells(places, track, 1.5 * CELL), CELL / 2)
    centre, track = gathered(centre, chain), track[chain]
    first = np.diff(track, prepend=-1) > 0
    run = np.cumsum((_steps(centre) > 3 * CELL) | first)
    lines = local_lines(centre, cells.counts[chain], run, 1.0)
    # Rounded steps add exactly, so that no track depends on those before it.
    place = np.cumsum(np.rint(1024 * np.minimum(_steps(lines.node), 10 * CELL))) / 1024
    place -= place[first][track]
    rank = np.zeros(len(root), int)
    rank[chain] = np.arange(len(chain))
    nearest = gathered(rank[root], cell_of)
    ahead, off = lines.project(points, nearest)
    return gathered(place, nearest) + ahead, off


def _slices(
    along: np.ndarray, owner: np.ndarray, module: np.ndarray | None
) -> tuple[Groups, np.ndarray]:
    """The voxels of each slice, and the run of slices that each belongs to.

    A run ends at a gap and with its module. Runs that overlap follow one another whole.
    """
    number = np.clip(along * (1 / THICKNESS) + 2**10, 0, 2**23 - 1).astype(np.int32)
    key = owner
    if module is not None:
        modules, code = np.unique(module, return_inverse=True)
        key = owner * len(modules) + code
    key = key << 24 | number
    slices = Groups.of(key)
    member = slices.members()
    run = np.cumsum(np.diff(key[member], prepend=key[member[0]]) > 2)
    if module is None:
        return slices, run
    middle = np.bincount(run, number[member]) / np.bincount(run)
    rows = np.lexsort((middle[run], owner[member]))
    return slices.take(rows), np.cumsum(np.diff(run[rows], prepend=0) != 0)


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


def _steps(points: np.ndarray) -> np.ndarray:
    steps = np.diff(points, prepend=points[:, :1])
    return np.sqrt(dot(steps, steps))
