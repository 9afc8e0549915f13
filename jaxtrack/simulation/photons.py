"""Photons that convert: each one's vertex, and the momenta with which its two leptons start."""

from typing import NamedTuple

import numpy as np

from jaxtrack.detector.converters import conversions, useful_slabs
from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.physics.conversion import PAIR_UNIFORMS, converting_charge, pair_candidates
from jaxtrack.simulation.models import GRAZING, Setup

_AT_ONCE = 1024
_CANDIDATES = (
    64  # one is chosen by its weight, which biases the law by about 1 / 64 of their spread
)


class Leptons(NamedTuple):
    """Two rows for each photon. `depth` is that of the vertex, in cm from the detector's face."""

    momentum: np.ndarray
    heading: np.ndarray
    depth: np.ndarray


def converted(
    detector: Detector,
    setup: Setup,
    energy: np.ndarray,
    heading: np.ndarray,
    seeds: np.random.SeedSequence,
    least_hits: int,
) -> Leptons:
    """Every photon converts, and early enough for `least_hits` hits."""
    heading, parts = heading / np.linalg.norm(heading, axis=1, keepdims=True), []
    for first in range(0, len(energy), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        random = np.random.default_rng([*seeds.generate_state(4), first])
        uniform = random.random((len(energy[some]), 3 + PAIR_UNIFORMS * _CANDIDATES)).T
        depth, charge = _vertices(detector, energy[some], heading[some, 2], least_hits, uniform[:2])
        tried = uniform[3:].reshape(PAIR_UNIFORMS, _CANDIDATES, -1)
        pair = pair_candidates(energy[some], charge, tried)
        chosen = np.s_[:, _drawn(pair.weight.T, uniform[2]), np.arange(len(depth))]
        angle = pair.angle[chosen] if setup.views == 2 else pair.angle[chosen].real
        parts.append(
            (pair.momentum[chosen].T, _deflected(heading[some], angle), np.c_[depth, depth])
        )
    p, heading, depth = (
        np.concatenate(x).reshape(2 * len(energy), -1) for x in zip(*parts, strict=True)
    )
    if setup.planar:  # a lepton that starts backward leaves no hit
        lost = heading[:, 2:] <= GRAZING
        heading, depth = np.where(lost, (0, 0, 1), heading), np.where(lost, np.inf, depth)
    return Leptons(p[:, 0], setup.heading(heading), depth[:, 0])


def _vertices(
    detector: Detector, energy: np.ndarray, cosine: np.ndarray, least_hits: int, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The depth of each, and the charge of the atoms there."""
    slabs = useful_slabs(detector, detector.n_hits, least_hits)
    chance, paths = conversions(detector, slabs, energy, cosine)
    if not chance.any():
        raise InputError("Photons meet no matter ahead of the hits: give the detector some.")
    slab = _drawn(chance, uniform[0])
    paths = paths[np.arange(len(slab)), slab]
    within = -np.log1p(uniform[1] * np.expm1(-paths)) / paths
    charge = np.array([converting_charge(material) for material in materials_of(detector)])
    return slabs.depth[slab] + within * slabs.thickness[slab], charge[slabs.material[slab]]


def _drawn(weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """A column for each row, in proportion to its weight."""
    cumulative = weights.cumsum(1)
    return (cumulative <= uniform[:, None] * cumulative[:, -1:]).sum(1)


def _deflected(heading: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """(photons, 2, 3) unit vectors at these (2, photons) angles x + iy to each heading."""
    first = np.cross(np.where(np.abs(heading[:, 1:2]) < 0.9, (0, 1, 0), (1, 0, 0)), heading)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    angle, second = angle.T[..., None], np.cross(heading, first)
    across = angle.real * first[:, None] + angle.imag * second[:, None]
    return np.cos(np.abs(angle)) * heading[:, None] + np.sinc(np.abs(angle) / np.pi) * across
