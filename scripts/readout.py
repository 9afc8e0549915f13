"""Turn Geant4's steps in liquid argon into what a reconstruction delivers."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from scripts.geant4_steps import END, START
from scripts.smear import XYZ, rounded

PITCH = 0.3  # cm: between centroids, and the side of a voxel
DIFFUSION = 0.07  # cm along each axis
THRESHOLD = 0.05  # MeV
GAIN_ERROR = 0.05
PACKETS = 8  # of charge in each step
FEWEST_HITS = 10

Readout = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


def with_delta_rays(steps: pd.DataFrame) -> pd.DataFrame:
    """The primary and its knock-on electrons, without what it decays or breaks up into."""
    end = steps.loc[steps["track"] == 1, END].to_numpy()[-1]
    born = steps[steps["pdg"] == 11].groupby("track").first()
    family = {1.0}
    for track, parent in born.loc[(born[START] != end).any(axis=1), "parent"].items():
        if parent in family:
            family.add(track)
    return steps[steps["track"].isin(family)]


def charge(steps: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Packets of diffused charge, their energies and the true path, turned and moved at random."""
    steps = with_delta_rays(steps)
    turn, shift = Rotation.random(random_state=rng), rng.uniform(-100, 100, 3)
    start, end = (turn.apply(steps[names].to_numpy(copy=True)) + shift for names in (START, END))
    share = rng.random((PACKETS, len(steps), 1))
    points = rng.normal(start + share * (end - start), DIFFUSION).reshape(-1, 3)
    path = np.r_[start[:1], end[steps["track"].to_numpy() == 1]]
    return points, np.tile(steps["deposit"].to_numpy() / PACKETS, PACKETS), path


def centroids(steps: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Ordered points, as from a wire chamber, with 0.05 cm of noise and each slice's energy.

    Each is the centre of the charge within 1 cm of a slice of the path, so delta rays pull runs
    of points aside.
    """
    points, energy, path = charge(steps, rng)
    along = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
    fine = np.arange(0, along[-1] + 0.005, 0.01)
    line = np.transpose([np.interp(fine, along, axis) for axis in path.T])
    distance, nearest = KDTree(line).query(points, distance_upper_bound=1)
    near = np.isfinite(distance)
    slices, energy = ((fine[nearest[near]] + 0.005) / PITCH).astype(int), energy[near]
    total = np.bincount(slices, energy)
    moments = np.transpose([np.bincount(slices, energy * axis) for axis in points[near].T])
    seen = total > THRESHOLD
    centres = rng.normal(moments[seen] / total[seen, None], 0.05)
    energy = total[seen] * rng.normal(1, GAIN_ERROR, len(centres))
    return pd.DataFrame(rounded(centres), columns=XYZ).assign(energy=rounded(energy))


def voxels(steps: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The cubes above threshold that are connected to the track, with their energies.

    Delta rays stay attached. The first row is the start, and the rest are in no order.
    """
    points, energy, path = charge(steps, rng)
    cubes, owner = np.unique(np.floor(points / PITCH).astype(int), axis=0, return_inverse=True)
    energy = np.bincount(owner.ravel(), energy) * rng.normal(1, GAIN_ERROR, len(cubes))
    centres, energy = (cubes[energy > THRESHOLD] + 0.5) * PITCH, energy[energy > THRESHOLD]
    pairs = KDTree(centres).query_pairs(1.8 * PITCH, output_type="ndarray")
    touching = coo_matrix((np.ones(len(pairs)), pairs.T), (len(centres),) * 2)
    cluster = connected_components(touching, directed=False)[1]
    kept = np.isin(cluster, cluster[KDTree(path).query(centres)[0] < PITCH])
    order = rng.permutation(np.flatnonzero(kept))
    from_start = np.linalg.norm(centres[order] - path[0], axis=1)
    order = order[np.argsort(from_start > from_start.min(initial=np.inf), kind="stable")]
    return pd.DataFrame(centres[order], columns=XYZ).assign(energy=rounded(energy[order]))


def read_out(
    events: Iterable[pd.DataFrame], readout: Readout, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hits (track_id, x, y, z, energy) and the truth (track_id, p at the start, stops)."""
    tracks, truth = [], []
    for steps in events:
        track_id, p = int(steps["event"].iloc[0]), steps.loc[steps["track"] == 1, "p"].to_numpy()
        hits = readout(steps, np.random.default_rng([seed, track_id]))
        if len(hits) >= FEWEST_HITS:
            hits.insert(0, "track_id", track_id)
            tracks.append(hits)
            truth.append((track_id, round(p[0], 2), p[-1] < min(40, p[0] / 4)))
    if not tracks:
        raise ValueError(f"No track has {FEWEST_HITS} hits: simulate more of them.")
    truth_table = pd.DataFrame(truth, columns=["track_id", "p", "stops"])
    return pd.concat(tracks, ignore_index=True), truth_table
