"""Which layer of a stack each hit is on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.tracks.container import Tracks


def _bounds(detector: Detector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The z between active layers, their centres, and how far off a hit may be. Traceable."""
    active = np.flatnonzero(detector.active)
    faces, depth = detector.z[active], detector.thickness[active]
    margin = 0.05 * detector.pitch
    if detector.floating:  # the hits of such a stack may be anywhere in the wafer, if all alike
        return (faces[1:] + faces[:-1]) / 2, faces, depth + margin
    # The middle of each gap, but clear of the next face even where layers touch.
    edges = (faces[1:] + faces[:-1] + 0.99 * depth[:-1]) / 2
    return edges, faces + depth / 2, depth / 2 + margin


def find_layers(tracks: Tracks, detector: Detector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest active layer of each hit, and which tracks miss theirs or double back."""
    active = np.flatnonzero(detector.active)
    z, faces, counts = tracks.points[:, 2], detector.z[active], tracks.n_hits
    starts = tracks.offsets[:-1][counts > 0]
    if detector.floating:
        z = z - np.repeat(np.minimum.reduceat(z, starts) - faces[0], counts[counts > 0])
    edges, centres, tolerance = _bounds(detector)
    if detector.floating:  # evenly spaced, which spares the search
        z -= faces[0]
        z /= detector.pitch
        place = np.clip(np.rint(z), 0, len(edges))
        z -= place
        nearest, far = place.astype(np.int32), np.abs(z, out=z) > tolerance[0] / detector.pitch
    else:
        nearest = np.searchsorted(edges, z).astype(np.int32)
        far = np.abs(z - centres[nearest]) > tolerance[nearest]
    missed = np.flatnonzero(far)

    way = np.sign(np.diff(nearest))
    turns = np.flatnonzero((way[1:] != way[:-1]) | (way[1:] == 0))
    owner = np.searchsorted(tracks.offsets, turns, "right") - 1
    off_plane, out_of_order = np.zeros((2, len(tracks)), bool)
    off_plane[np.searchsorted(tracks.offsets, missed, "right") - 1] = True
    out_of_order[owner[turns + 2 < tracks.offsets[owner + 1]]] = True
    layer = nearest if all(detector.active) else active[nearest]
    return layer.astype(np.int32, copy=False), off_plane, out_of_order


def layers_of_one(z: Array, real_steps: Array | bool, detector: Detector) -> tuple[Array, Array]:
    """`find_layers` for one track: its hits' layers, and whether it can be fitted. Traceable."""
    z, detector = jax.lax.stop_gradient((z, detector))
    active = np.flatnonzero(detector.active)
    if detector.floating:
        z = z - z.min() + detector.z[active[0]]
    edges, centres, tolerance = _bounds(detector)
    nearest = (z[:, None] > edges).sum(1)
    way = jnp.sign(jnp.diff(nearest))
    in_order = jnp.where(real_steps, way * way[0] > 0, True).all()
    on_planes = (jnp.abs(z - centres[nearest]) <= tolerance[nearest]).all()
    return jnp.asarray(active)[nearest], in_order & on_planes
