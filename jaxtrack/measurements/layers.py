"""Which layer of a stack each hit is on. Traceable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.rows import Rows
from jaxtrack.numerics import pick

_MOST_STRETCH = 2.0  # of a track's own gaps: more is a wrong unit or the wrong detector


class Placement(NamedTuple):
    """The nearest active layer of each hit, and which tracks miss theirs or double back."""

    layer: Int[Array, "hits tracks"]
    off_plane: Bool[Array, " tracks"]
    out_of_order: Bool[Array, " tracks"]


def layer_edges(faces: Any, thickness: Any) -> Any:
    """The middle of each gap, but clear of the next face even where layers touch."""
    return (faces[1:] + faces[:-1] + 0.99 * thickness[:-1]) / 2


def find_layers(
    depths: Rows[Float[Array, "hits tracks"]],
    detector: Detector,
    suits: Callable[[Array], Array] | None = None,
) -> Placement:
    """From the z of hits whose padding repeats their last one.

    `suits(layer)` says which hits give a coordinate that those layers measure.
    """
    z, detector = jax.lax.stop_gradient((depths.values, jax.tree.map(jnp.asarray, detector)))
    active = np.flatnonzero(detector.active).astype(np.int32)
    faces, thickness = detector.z[active], detector.thickness[active]
    margin = 0.05 * detector.pitch + 5 * detector.sigma[active, 2]
    if detector.floating:  # the hits of such a stack may be anywhere in the wafer, if all alike
        edges, centres, tolerance = (faces[1:] + faces[:-1]) / 2, faces, thickness + margin
    else:
        edges = layer_edges(faces, thickness)
        centres, tolerance = faces + thickness / 2, thickness / 2 + margin

    def placed(z: Array) -> tuple[Placement, Array]:
        nearest = jnp.searchsorted(edges, z)
        layer, miss = jnp.asarray(active)[nearest], jnp.abs(z - centres[nearest])
        off: Any = miss > tolerance[nearest]
        off = (off if suits is None else off | ~suits(layer)).any(0)
        way = jnp.sign(jnp.diff(nearest, axis=0))
        both_ways = (way.max(0) > 0) & (way.min(0) < 0)
        misfit = jnp.where(off, jnp.inf, jnp.floor(miss.max(0) / (0.05 * detector.pitch)))
        return Placement(layer, off, both_ways), misfit

    if not detector.floating:
        return placed(z)[0]
    # A track may start on any layer of the group that repeats. Of equal places, the first counts.
    starts = range(max(sum(detector.active[: detector.period]), 1))
    each = [placed(z - z.min(0) + faces[start]) for start in starts]
    placements, misfits = jax.tree.map(lambda *x: jnp.stack(x), *each)
    return pick(placements, misfits.argmin(0))


def named_layers(
    layer: Array, z: Array, detector: Detector, suits: Callable[[Array], Array] | None = None
) -> Placement:
    """For hits that name their layers. Their z need only follow the detector's roughly."""
    own, stated = jnp.diff(z, axis=0), jnp.diff(jnp.asarray(detector.z)[layer], axis=0)
    span, stated_span = abs(own).sum(0), abs(stated).sum(0)
    off = (span > _MOST_STRETCH * stated_span) | (stated_span > _MOST_STRETCH * span)
    off |= ((stated != 0) & (own * stated <= 0)).any(0)
    off = off if suits is None else off | ~suits(layer).all(0)
    return Placement(layer, off, (stated.max(0) > 0) & (stated.min(0) < 0))
