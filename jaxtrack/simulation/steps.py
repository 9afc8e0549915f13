"""A detector as the list of steps that a simulated particle takes through it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.checks import is_traced
from jaxtrack.physics.materials import Material

LONGEST_STEP = 0.05  # radiation lengths
MAX_SUBSTEPS = 32


class Steps(NamedTuple):
    """A row for each step. The last one has no thickness: it is there for its hit."""

    hit: Any  # whether a hit is recorded at the start
    z: Any  # of that hit, where the geometry fixes it
    sigma: Any  # (steps, 3)
    material: Any  # an index into the list of materials
    thickness: Any  # along z in a stack, along the path in a bulk
    is_gap: Any  # between the layers of a stack
    density_scale: Any
    vacuum: Any  # crossed afterwards
    scattering_scale: Any = None
    energy_loss_scale: Any = None


def steps_of(
    detector: Detector, n_hits: int, substeps: int | None, *, from_face: bool = False
) -> tuple[Steps, list[Material]]:
    """The steps from the first hit, or the detector's face, to the last hit, and their materials.

    Each layer, gap or pitch is cut into `substeps`. None chooses them from its thickness.
    """
    if not is_traced(detector):
        detector = jax.tree.map(np.asarray, detector)
    else:
        detector = jax.tree.map(jnp.asarray, detector)
    materials = list(materials_of(detector))
    if detector.is_bulk:  # the last hit is then on the far face
        whole = _bulk(detector, n_hits + from_face)
    else:
        whole = _stack(detector, materials, from_face)
    pieces = np.full(len(whole.hit), substeps or 1)
    if substeps is None:
        lengths = np.array([material.radiation_length for material in materials])[whole.material]
        wanted = np.ceil(whole.thickness * whole.density_scale / lengths / LONGEST_STEP)
        pieces = np.clip(wanted, 1, MAX_SUBSTEPS).astype(int)
    pieces[-1] = 1
    parent = np.repeat(np.arange(len(pieces)), pieces)
    steps, ones = jax.tree.map(lambda column: column[parent], whole), np.ones(len(parent))
    cut = steps._replace(
        hit=steps.hit & (np.diff(parent, prepend=-1) > 0),
        thickness=steps.thickness / pieces[parent],
        vacuum=steps.vacuum * (np.diff(parent, append=len(pieces)) > 0),
        scattering_scale=ones * detector.scattering_scale,
        energy_loss_scale=ones * detector.energy_loss_scale,
    )
    return cut, materials


def behind(steps: Steps, depth: Any) -> Steps:
    """What is left of the steps for a particle that starts this far in. It has no hit there."""
    whole = steps.thickness + steps.vacuum
    face = jnp.cumsum(whole) - whole
    thickness = jnp.clip(face + steps.thickness - depth, 0, jnp.maximum(steps.thickness, 0))
    vacuum = jnp.clip(face + whole - depth, 0, jnp.maximum(steps.vacuum, 0))
    return steps._replace(hit=steps.hit & (face > depth), thickness=thickness, vacuum=vacuum)


def _bulk(detector: Detector, n_hits: int) -> Steps:
    index, ones = np.arange(n_hits), np.ones(n_hits)
    return Steps(
        hit=ones > 0,
        z=index * detector.pitch,
        sigma=ones[:, None] * detector.sigma,
        material=np.zeros(n_hits, int),
        thickness=(index < n_hits - 1) * detector.pitch,
        is_gap=ones < 0,
        density_scale=ones * detector.density_scale,
        vacuum=np.zeros(n_hits),
    )


def _stack(detector: Detector, materials: list[Material], from_face: bool) -> Steps:
    first, last = np.flatnonzero(detector.active)[[0, -1]]
    filled = detector.medium is not None
    # With a medium, every other row is the gap behind a layer.
    rows = np.arange(0 if from_face else 2 * first, 2 * last + 1, 1 if filled else 2)
    layer, is_gap = rows // 2, rows % 2 == 1
    inside = layer < last
    thickness = detector.thickness[layer] * inside
    gap = detector.z[layer + inside] - detector.z[layer] - thickness
    index = np.array([materials.index(material) for material in detector.materials])
    return Steps(
        hit=np.array(detector.active)[layer] & ~is_gap,
        z=detector.z[layer],
        sigma=detector.sigma[layer],
        material=np.where(is_gap, 0, index[layer]),
        thickness=thickness * ~is_gap + gap * is_gap,
        is_gap=is_gap,
        density_scale=1.0 * ~is_gap + detector.density_scale * is_gap,
        vacuum=gap * (not filled),
    )
