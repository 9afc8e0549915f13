"""The matter that lies between one hit and the next. Traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.fields import DetectorFields
from jaxtrack.physics.materials import Material


class Crossing(NamedTuple):
    """Arrays of (steps, 1, *batch).

    Attributes:
        paths: (steps, materials, *batch) cm through each of `materials_of(detector)`.
        radiation_lengths: the same matter, in radiation lengths.
        lever, spread: the mean and the variance of its distance from the end of the step, as
            shares of the step's length and of its square.
    """

    paths: Array
    radiation_lengths: Array
    lever: Array
    spread: Array

    def scaled(self, detector: DetectorFields) -> "Crossing":
        """The paths that lose as much energy, and the matter that scatters as much, as stated."""
        matter = self.radiation_lengths * detector.scattering_scale**2
        return self._replace(
            paths=self.paths * detector.energy_loss_scale, radiation_lengths=matter
        )


def materials_of(detector: DetectorFields) -> tuple[Material, ...]:
    medium = () if detector.medium is None else (detector.medium,)
    return tuple(dict.fromkeys(medium + detector.materials))


def crossing(
    detector: DetectorFields, length: Array, layer: Array | None, *, thin: bool
) -> Crossing:
    """What steps of these lengths cross.

    In a stack, `layer` (steps + 1, 1, *batch) is the layer of each hit, and a step longer than the
    distance between its layers crosses more of them. With `thin`, scattering happens only at
    hits and at layers, as in the paper.
    """
    spread = 1 / 4 if thin else 1 / 12
    if layer is None:
        assert detector.medium is not None
        paths, half = length * detector.density_scale, jnp.full_like(length, 0.5)
        return Crossing(paths, paths / detector.medium.radiation_length, half, 2 * spread * half)

    z = jnp.asarray(detector.z) - detector.z[0]
    paths, moments = _sums_to_each_layer(detector, z, thin, spread)
    end = z[layer[1:]]
    depth = end - z[layer[:-1]]
    depth = jnp.where(depth == 0, 1, depth)
    m0, m1, m2 = (jnp.diff(moment[layer], axis=0) for moment in moments)
    total = jnp.where(m0 == 0, 1, m0)
    centre = jnp.where(m0 == 0, end, m1 / total)
    crossed = jnp.concatenate([jnp.diff(path[layer], axis=0) for path in paths], axis=1)
    # A thin layer's variance is rounding noise, and the gradient must not depend on its sign.
    variance = m2 / total - (m1 / total) ** 2
    variance -= jax.lax.stop_gradient(jnp.minimum(variance, 0))
    return Crossing(
        crossed * length / depth,
        m0 * length / depth,
        (end - centre) / depth,
        variance / depth**2,
    )


def _sums_to_each_layer(
    detector: DetectorFields, z: Array, thin: bool, gap_spread: float
) -> tuple[list[Array], list[Array]]:
    """The path in each material, and the first three moments in z of the radiation lengths."""
    thickness = jnp.asarray(detector.thickness)[:-1]
    layers, z, gap = detector.materials[:-1], z[:-1], jnp.diff(z) - thickness
    filled = gap * detector.density_scale
    paths = [
        thickness * np.array([own == material for own in layers], dtype=float)
        + filled * (material == detector.medium)
        for material in materials_of(detector)
    ]
    extent = 0 * thickness if thin else thickness
    weight = thickness / np.array([material.radiation_length for material in layers])
    parts = [(weight, z + extent / 2, extent**2 / 12)]
    if detector.medium is not None:
        weight = filled / detector.medium.radiation_length
        parts.append((weight, z + thickness + gap / 2, gap**2 * gap_spread))
    moments = sum(jnp.stack([w, w * mean, w * (mean**2 + spread)]) for w, mean, spread in parts)

    def before_each(rows: Array) -> list[Array]:
        return list(jnp.pad(jnp.cumsum(rows, axis=1), ((0, 0), (1, 0))))

    return before_each(jnp.stack(paths)), before_each(jnp.asarray(moments))
