"""Voxels of a known path in liquid argon, in cm and MeV."""

import numpy as np
from scipy.spatial import KDTree

STEP = 0.03


def walk(rng, direction, angles):
    """A path from the origin, with a kick of each of these r.m.s. angles at successive steps."""
    way = direction / np.linalg.norm(direction)
    way = way + np.cumsum(rng.normal(size=(len(angles), 3)) * angles[:, None], axis=0)
    return STEP * np.cumsum(way / np.linalg.norm(way, axis=1, keepdims=True), axis=0)


def muon(rng, direction, length=200, momentum=2000.0, stops=False):
    """The path, and the energy left at each step."""
    left = np.arange(length, 0, -STEP)
    # Near the end of its range, a muon's kinetic energy is about 10 MeV (range / cm) ** 0.65.
    p_beta = 17 * (left + 0.1) ** 0.65 if stops else np.full(len(left), momentum)
    loss = np.maximum(1.7, 6.5 * (left + 0.1) ** -0.35 * stops)
    path = walk(rng, np.array(direction, float), 13.6 / p_beta * np.sqrt(STEP / 14))
    return path + rng.uniform(-50, 50, 3), STEP * loss * rng.gamma(2, 0.5, len(left))


def with_delta_rays(rng, path, deposit):
    """One above 0.3 MeV in every 3 cm, with the spectrum 1 / T^2 up to 30 MeV."""
    points, deposits = [path], [deposit]
    for root in rng.integers(1, len(path), rng.poisson(len(path) * STEP / 3)):
        kinetic = 0.3 / rng.uniform(0.01, 1)
        ahead, aside = (path[root] - path[root - 1]) / STEP, rng.normal(size=3)
        aside = np.cross(ahead, aside) / np.linalg.norm(np.cross(ahead, aside))
        left = np.arange(kinetic, 0, -2 * STEP)
        angles = 13.6 / (left + 0.5) * np.sqrt(STEP / 14)
        ray = path[root] + walk(rng, np.sqrt(kinetic) * ahead + aside, angles)
        ray = ray[: len(path) - root]  # it leaves the detector with the muon
        points.append(ray)
        deposits.append(np.full(len(ray), 2 * STEP))
    return np.concatenate(points), np.concatenate(deposits)


def voxels(rng, points, deposit, pitch=0.3, diffusion=0.07):
    """Columns of the voxels above a threshold, in no order but that the first is at the start."""
    packets = rng.normal(points.repeat(4, axis=0), diffusion)
    cells, owner = np.unique(np.floor(packets / pitch), axis=0, return_inverse=True)
    energy = np.bincount(owner.ravel(), deposit.repeat(4) / 4)
    rows = rng.permutation(np.flatnonzero(energy > 0.05 * min(1, pitch / 0.3) ** 2))
    centres = (cells + 0.5) * pitch
    rows = np.roll(rows, -np.linalg.norm(centres[rows] - points[0], axis=1).argmin())
    return dict(zip("xyz", centres[rows].T, strict=True)) | {"energy": energy[rows]}


def residuals(points, path):
    """Each point's place along the path, and its offset across it."""
    nearest = KDTree(path).query(points)[1]
    tangent = np.gradient(path, axis=0)[nearest] / STEP
    offset = points - path[nearest]
    ahead = (offset * tangent).sum(axis=1)
    return nearest * STEP + ahead, offset - ahead[:, None] * tangent
