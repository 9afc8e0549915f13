"""Which layer of a stack each hit is on. Traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtrack.detector.geometry import Detector
from jaxtrack.tracks.rows import Rows


class Placement(NamedTuple):
    """The nearest active layer of each hit, and which tracks miss theirs or double back."""

    layer: Int[Array, "hits tracks"]
    off_plane: Bool[Array, " tracks"]
    out_of_order: Bool[Array, " tracks"]


def find_layers(depths: Rows[Float[Array, "hits tracks"]], detector: Detector) -> Placement:
    """From the z of hits whose padding repeats their last one."""
    z, detector = jax.lax.stop_gradient((depths.values, jax.tree.map(jnp.asarray, detector)))
    active = np.flatnonzero(detector.active).astype(np.int32)
    faces, thickness, margin = detector.z[active], detector.thickness[active], 0.05 * detector.pitch
    if detector.floating:  # the hits of such a stack may be anywhere in the wafer, if all alike
        z = z - z.min(0) + faces[0]
        edges, centres, tolerance = (faces[1:] + faces[:-1]) / 2, faces, thickness + margin
    else:  # the middle of each gap, but clear of the next face even where layers touch
        edges = (faces[1:] + faces[:-1] + 0.99 * thickness[:-1]) / 2
        centres, tolerance = faces + thickness / 2, thickness / 2 + margin
    nearest = jnp.searchsorted(edges, z)
    way = jnp.sign(jnp.diff(nearest, axis=0))
    return Placement(
        jnp.asarray(active)[nearest],
        (jnp.abs(z - centres[nearest]) > tolerance[nearest]).any(0),
        (depths.real[1:] & (way * way[0] <= 0)).any(0),
    )
