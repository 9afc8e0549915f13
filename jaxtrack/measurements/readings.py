"""What strips and emulsion films measure, in the views of an unrolled track. Traceable.

Arrays are (hits, 1 or 2, *batch). Where `valid` is 0, nothing was measured.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.measurements.unroll import Frames

_STEEPEST = 1e-3  # the cosine of a track that runs along its layers


class Coordinates(NamedTuple):
    """Up to two independent coordinates at each hit, which may each depend on both views.

    Attributes:
        projection: the response to the position and the slope of one view, and then of the other.
        value: from the reference track.
    """

    projection: tuple[Any, Any, Any, Any]
    value: Array
    variance: Array
    valid: Array

    @classmethod
    def of(
        cls, frames: Frames, offset: Array, axis: Array, variance: Array, measured: Array
    ) -> "Coordinates":
        """From `frames` at the hits, and their x and y `offset`. The rest is as in `Hits`."""
        cos, sin = axis[:, :1], axis[:, 1:]
        along_x, along_y = jnp.concatenate([cos, -sin], 1), jnp.concatenate([sin, cos], 1)
        (tx, ty, tz), (ax, ay, az) = frames.tangent, frames.axes
        # A track that moves across itself must also move along itself to stay on the layer.
        slant = (along_x * tx + along_y * ty) / jnp.where(abs(tz) > _STEEPEST, tz, _STEEPEST)
        views = [
            along_x * ax[:, v, None] + along_y * ay[:, v, None] - slant * az[:, v, None]
            for v in (0, 1)
        ]
        value = along_x * offset[:, :1] + along_y * offset[:, 1:2]
        # An error in depth moves both coordinates. The second loses its part in the first.
        total = variance[:, :2] + variance[:, 2:] * slant**2
        common = variance[:, 2:] * (slant * measured).prod(1, keepdims=True)
        share = jnp.concatenate([0 * common, common / total[:, :1]], 1)
        first, second, value = (x - share * x[:, :1] for x in (*views, value))
        return cls((first, None, second, None), value * measured, total - share * common, measured)

    def variance_in_views(self) -> Array:
        """(hits, 1, *batch) of a hit that measures both views, and tells as much."""
        return 2 / (self.valid / self.variance).sum(1, keepdims=True).clip(1e-12)


class Slopes(NamedTuple):
    """The slope in each view at each hit."""

    value: Array
    variance: Array
    valid: Array

    @classmethod
    def of(cls, frames: Frames, slopes: Array, sigma: Array, growth: Any, valid: Array) -> "Slopes":
        """From `frames` at the hits, their tx and ty, and the errors as a `Detector` gives them."""
        tx, ty = slopes[:, :1], slopes[:, 1:]
        tangent, (ax, ay, az) = frames.tangent, frames.axes
        ahead = tangent[0] * tx + tangent[1] * ty + tangent[2]
        ahead = jnp.where(abs(ahead) > _STEEPEST, ahead, _STEEPEST)
        value = frames.slope + (ax * tx + ay * ty + az) / ahead
        variance = sigma**2 * (ax**2 + ay**2)
        if growth is not None:
            steepness = jnp.sqrt(tx**2 + ty**2 + 1e-12)
            along, across = ((sigma + growth[k] * steepness) ** 2 for k in (0, 1))
            in_azimuth = (ax * tx + ay * ty) / steepness
            variance = across * (ax**2 + ay**2) + (along - across) * in_azimuth**2
        variance *= jnp.maximum(tangent[2] ** 2, _STEEPEST**2)
        return cls(value * valid, jnp.where(valid > 0, variance, 1), valid)

    def weight(self) -> Array:
        """(hits, 1, *batch) one over the variance, on average over the views."""
        return (self.valid / self.variance).mean(1, keepdims=True)
