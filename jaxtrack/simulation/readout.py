"""What the layers of a stack record of a crossing: strips, slopes, depth and misalignment."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import is_traced
from jaxtrack.simulation.matter import safe_sqrt
from jaxtrack.simulation.transport import Passage

READOUT_NORMALS = 3  # for each hit: one for its depth, and two for its slopes


class Readout(NamedTuple):
    """The attributes of a `Detector` at its active layers. A pytree."""

    sigma_depth: Any
    strips: Any
    stereo: Any
    sigma_slope: Any
    shift: Any
    rotation: Any
    slope_growth: Any


def readout_of(detector: Detector, views: int) -> Readout | None:
    """None for a detector whose hits are plain points."""
    if detector.is_bulk:
        return None
    if detector.strips and views == 1:
        raise InputError("Strips need tracks that move in both x and y: leave out views=1.")
    layers = np.flatnonzero(detector.active)
    depth = detector.sigma[layers, 2]
    strips = np.array(detector.strips) if detector.strips else None
    others = (strips, detector.stereo, detector.sigma_slope, detector.shift, detector.rotation)
    if all(values is None for values in others) and not (is_traced(depth) or depth.any()):
        return None
    at_layers = (None if values is None else values[layers] for values in others)
    return Readout(depth, *at_layers, slope_growth=detector.slope_growth)  # type: ignore[misc]


def recorded(readout: Readout, points: Array, passage: Passage, normal: Array, views: int) -> Array:
    """(hits, 3) rows of x, y and z, or (hits, 5) with tx and ty, in each layer's own frame.

    A strip gives the point (u cos, u sin, z). `points` hold their errors already, and `normal` is
    (hits, READOUT_NORMALS). Traceable.
    """
    slopes, error = jnp.stack(passage.slopes, -1), jnp.stack(passage.error, -1)
    across = points[:, :2] + slopes * (readout.sigma_depth * normal[:, 0])[:, None]
    if readout.shift is not None:
        across += slopes * readout.shift[:, 2:] - readout.shift[:, :2]
    if readout.rotation is not None:  # the errors belong to the layer's axes, and do not turn
        across = _turned(across - error, -readout.rotation) + error
        slopes = _turned(slopes, -readout.rotation)
    if readout.strips is not None:
        angle = jnp.radians(readout.stereo)
        axis = jnp.stack([jnp.cos(angle), jnp.sin(angle)], -1)
        u = (across * axis).sum(-1, keepdims=True)
        across = jnp.where(readout.strips[:, None], u * axis, across)
    seen = np.array([1, views - 1])
    columns = [across * seen, points[:, 2:]]
    if readout.sigma_slope is not None:
        columns.append((slopes + _slope_error(readout, slopes, normal[:, 1:])) * seen)
    return jnp.concatenate(columns, -1).astype(points.dtype)


def as_measured(
    readout: Readout | None, rows: np.ndarray, exists: np.ndarray, views: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The points and columns of `Tracks`, with NaN for all that a layer does not measure.

    `rows` is (tracks, hits, 3 or 5), from `recorded`, and `exists` marks those to keep.
    """
    rows = rows.reshape(-1, rows.shape[-1]).compress(exists.ravel(), axis=0)
    if readout is None:
        return rows, {}
    layer, points, columns = np.nonzero(exists)[1], rows[:, :3].copy(), {}
    if readout.strips is not None:
        gives_x, gives_y = (~readout.strips | (readout.stereo % 180 == a) for a in (0, 90))
        if (oblique := ~gives_x & ~gives_y).any():
            angle = np.radians(readout.stereo)[layer]
            u = rows[:, 0] * np.cos(angle) + rows[:, 1] * np.sin(angle)
            columns["u"] = np.where(oblique[layer], u, np.nan)
        points[~gives_x[layer], 0] = points[~gives_y[layer], 1] = np.nan
    if readout.sigma_slope is not None:
        for name, slopes in zip(("tx", "ty")[:views], rows.T[3:], strict=False):
            columns[name] = np.where(readout.sigma_slope[layer] > 0, slopes, np.nan)
    return points, columns


def _turned(vectors: Array, degrees: Array) -> Array:
    cos, sin = jnp.cos(jnp.radians(degrees)), jnp.sin(jnp.radians(degrees))
    x, y = vectors.T
    return jnp.stack([cos * x - sin * y, sin * x + cos * y], -1)


def _slope_error(readout: Readout, slopes: Array, normal: Array) -> Array:
    error = readout.sigma_slope[:, None] * normal
    if readout.slope_growth is None:
        return error
    along, across = readout.slope_growth
    tangent = safe_sqrt((slopes**2).sum(-1, keepdims=True))
    lengthwise = (slopes * normal).sum(-1, keepdims=True) / jnp.where(tangent > 0, tangent, 1)
    return error + across * tangent * normal + (along - across) * slopes * lengthwise
