"""Where in a detector a photon converts. Traceable."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.checks import is_traced
from jaxtrack.physics.conversion import attenuation


class Slabs(NamedTuple):
    """A detector's matter in the order in which a photon meets it.

    Attributes:
        material: an index into `materials_of(detector)`.
        depth, thickness: in cm along z, from the detector's face.
        matter: the thickness at the material's own density.
        layer, next_hit: in a stack, the layer that it is or follows, and the number of active
            layers ahead of a vertex in it.
    """

    material: np.ndarray
    depth: Any
    thickness: Any
    matter: Any
    layer: np.ndarray
    next_hit: np.ndarray

    def paths(self, detector: Detector, crossed: np.ndarray) -> Any:
        """(materials, ...) cm along z, through the slabs that (..., slabs) marks."""
        kinds = range(len(materials_of(detector)))
        return np.stack([crossed * (self.material == kind) for kind in kinds]) @ self.matter


def slabs_of(detector: Detector, slices: int = 1) -> Slabs:
    """Each layer and each filled gap of a stack, or equal slices of a bulk."""
    if detector.is_bulk:
        index, thickness = np.arange(slices), np.ones(slices) * detector.length / slices
        matter = thickness * detector.density_scale
        return Slabs(0 * index, index * thickness, thickness, matter, 0 * index, 0 * index)
    materials, last = materials_of(detector), len(detector.materials) - 1
    rows = np.arange(0, 2 * last + 1, 2 if detector.medium is None else 1)
    layer, is_gap = rows // 2, rows % 2 == 1
    z, own = detector.z[layer], detector.thickness[layer]
    gap = detector.z[np.minimum(layer + 1, last)] - z - own
    return Slabs(
        material=np.array([materials.index(x) for x in detector.materials])[layer] * ~is_gap,
        depth=z - detector.z[0] + own * is_gap,
        thickness=own * ~is_gap + gap * is_gap,
        matter=own * ~is_gap + gap * is_gap * detector.density_scale,
        layer=layer,
        next_hit=np.cumsum(detector.active)[layer],
    )


def useful_slabs(detector: Detector, hits: Any, least_hits: int, slices: int = 1) -> Slabs:
    """Those from which a track can make `least_hits` of the detector's `hits`."""
    slabs = slabs_of(detector, slices)
    if not detector.is_bulk:
        return Slabs(*(x[: (slabs.next_hit <= hits - least_hits).sum()] for x in slabs))
    share = (hits - least_hits + 1) * detector.pitch / detector.length
    return slabs._replace(
        **{x: share * getattr(slabs, x) for x in ("depth", "thickness", "matter")}
    )


def conversions(
    detector: Detector, slabs: Slabs, energy: np.ndarray, cosine: np.ndarray
) -> tuple[Any, Any]:
    """(..., slabs): a photon's chance to convert in each, and its thickness in mean free paths.

    `cosine` is that of the photon's angle to z. A photon that is Compton scattered is lost.
    """
    xp = jnp if is_traced(slabs) else np
    each = np.stack([attenuation(one, energy) for one in materials_of(detector)], axis=-1)
    pairs, total = each[..., slabs.material]
    slant = np.ones_like(cosine) if detector.is_bulk else cosine
    paths = total * slabs.matter / slant[..., None]
    return pairs / total * xp.exp(paths - paths.cumsum(-1)) * -xp.expm1(-paths), paths
