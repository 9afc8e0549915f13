"""A thick cloud as ordered points: the centre of the charge in each slice across its track.

A smooth curve only decides which voxels count, and in which slice. No voxel is in two slices and
no point is moved towards the curve, so the points keep the scattering and have errors of their own.
Lengths are in units of the voxels' pitch, or of a multiple of it in a very wide cloud.
Vectors have the shape (3, points).
"""

from dataclasses import replace

import numpy as np

from jaxtrack.ordering.groups import Blocks, Groups
from jaxtrack.ordering.lattice import lattice_pull
from jaxtrack.ordering.local_lines import gathered, local_lines
from jaxtrack.ordering.rough_curve import NEAR, rough_curve
from jaxtrack.tracks.container import SHARE, Tracks, offsets_of

THICKNESS = 3.0  # thinner slices split the same charge between them, which correlates their errors
CORE = 2.5  # in r.m.s. radii of the track: it holds 99.8% of a Gaussian profile
HALO = 0.05  # with this share of its charge just outside the core, a slice has a delta ray in it
SMOOTH = 1.5  # the slices over which the axis of the core is smoothed
_BLOCK = 10  # most slices have no more voxels than this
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
    origin = clouds.points[clouds.offsets[1:] - counts // 2]
    points, scale = np.empty((3, len(clouds.points)), np.float32), (1 / pitch).repeat(counts)
    for x, measured, x0 in zip(points, clouds.points.T, origin.T, strict=True):
        np.clip((measured - x0.repeat(counts)) * scale, -_FARTHEST, _FARTHEST, out=x)
    along, off = rough_curve(points, counts)
    for _ in range(4):  # a cloud that is wider than its cells needs a larger unit
        wide = np.add.reduceat(off > NEAR, firsts, dtype=np.int32) > counts / 4
        if not wide.any():
            break
        pitch, rows = pitch * (1 + wide), np.flatnonzero(wide.repeat(counts))
        points[:, rows] /= 2
        along[rows], off[rows] = rough_curve(gathered(points, rows), counts[wide])
    owner = np.arange(len(clouds)).repeat(counts)
    slices, run = _slices(along, owner, clouds.hit_columns.get("module"))
    member, blocks = slices.members(), Blocks.of(slices.counts, _BLOCK)
    track, anchor = owner[member], gathered(points, member)
    # From here on the voxels are in blocks, and are measured from one voxel of their slice.
    voxels, block_track = gathered(slices.rows, blocks.rows), track[blocks.group]
    first_blocks = np.searchsorted(block_track, np.arange(len(clouds)))
    local = gathered(points, voxels)
    local -= gathered(anchor, blocks.group)[:, None]

    def centres(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        charge, moments = blocks.total(weight), np.stack([blocks.total(weight, x) for x in local])
        return anchor + moments / np.maximum(charge, 1e-300), charge

    def within_core(weight: np.ndarray, off: np.ndarray) -> np.ndarray:
        sums = np.einsum("kb,kb->b", weight, off), weight.sum(axis=0)
        spread, whole = np.add.reduceat(sums, first_blocks, axis=1)
        # However narrow the track, it shares its charge with the next voxel.
        limit = np.maximum(CORE**2 * spread / np.maximum(whole, 1e-30), 1.0)
        return near * (off < gathered(limit, block_track))

    near = gathered(weights_of(clouds)[0].astype(np.float32) * (off < NEAR), voxels) * blocks.real
    core = within_core(near, gathered(off, voxels))  # the rough curve is the first axis
    for _ in range(2):
        centre, charge = centres(core)
        axis = local_lines(centre, np.sign(charge), run, SMOOTH)
        ahead, off = axis._replace(node=axis.node - anchor).take(blocks.group).project(local)
        core = within_core(core, off)
    centre, charge = centres(core)
    rows, outward = _clean(charge, blocks.total(near) - charge, track)
    # An end moves out to where its charge ends, or the track's range would be short.
    ends = rows[outward != 0]
    mean, square = (blocks.total(core, x)[ends] / charge[ends] for x in (ahead, ahead**2))
    reach = outward[outward != 0] * np.sqrt(3 * np.abs(square - mean**2))
    centre[:, ends] += axis.tangent[:, ends] * reach

    centre, member, track = gathered(centre, rows), member[rows], track[rows]
    if len(rows):
        tangent, anchor = gathered(axis.tangent, rows), gathered(anchor, rows)
        centre -= lattice_pull(centre, tangent, anchor, track, run[rows], THICKNESS)
    offsets = offsets_of(np.bincount(track, minlength=len(clouds)))
    merged = clouds.map_hits(lambda column: gathered(column.T, member).T, offsets)
    merged.hit_columns[SHARE] = slices.counts[rows] / counts[track]
    if "energy" in clouds.hit_columns:
        energy = gathered(clouds.hit_columns["energy"], voxels)
        merged.hit_columns["energy"] = blocks.total(np.where(core > 0, energy, 0.0))[rows]
    if clouds.sigma is not None:
        variance = [blocks.total((gathered(x, voxels) * core) ** 2)[rows] for x in clouds.sigma.T]
        merged = replace(merged, sigma=np.sqrt(np.stack(variance, axis=1)) / charge[rows, None])
    centre = gathered(origin.T, track) + centre * pitch[track]
    return replace(merged, points=np.ascontiguousarray(centre.T))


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
