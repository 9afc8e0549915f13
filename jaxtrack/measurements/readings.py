"""What strips and emulsion films measure, in the views of an unrolled track. Traceable.

Arrays are (hits, 1 or 2, *batch). Where `valid` is 0, nothing was measured.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.measurements.unroll import Frames

_STEEPEST = 1e-3  # the cosine of a track that runs along its layers
_NO_RANK = 1e-9  # the share of a cell's weight below which its second coordinate is only rounding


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

    def terms(self, distance: Array, position: Array) -> Array:
        """(8, *batch) sums for `of_cells`, of a hit this far along and across its track."""
        first, _, second, _ = self.projection
        weight = self.valid / self.variance
        value = self.value + first * position[:1] + second * position[1:]
        pairs = (first, first), (first, second), (second, second), (first, value), (second, value)
        sums = jnp.stack([(weight * x * y).sum(0) for x, y in pairs])
        return jnp.concatenate([sums, sums[:3] * distance])

    @classmethod
    def of_cells(cls, sums: Array, distance: Array, position: Array) -> "Coordinates":
        """From the normal equations of each cell's hits, for the state at this mean place."""
        w00, w01, w11, y0, y1, m00, m01, m11 = jnp.split(sums, 8, axis=1)
        a, b = position[:, :1], position[:, 1:]
        one = w00, m00 - w00 * distance, w01, m01 - w01 * distance, y0 - w00 * a - w01 * b
        other = w01, m01 - w01 * distance, w11, m11 - w11 * distance, y1 - w01 * a - w11 * b
        # Gaussian elimination, from the larger weight, makes the two equations independent.
        swap, large = w11 > w00, jnp.maximum(w00, w11) + 1e-30
        small = jnp.minimum(w00, w11) - w01**2 / large
        valid = jnp.concatenate([large > 0, small > _NO_RANK * large], 1)
        weight = jnp.where(valid, jnp.concatenate([large, small], 1), large)

        def eliminated(x: Array, y: Array) -> Array:
            x, y = jnp.where(swap, y, x), jnp.where(swap, x, y)
            return jnp.concatenate([x, y - w01 / large * x], 1) / weight

        p0, s0, p1, s1, value = map(eliminated, one, other)
        return cls((p0, s0, p1, s1), value, 1 / weight, valid.astype(sums.dtype))


class Slopes(NamedTuple):
    """The slope in each view at each hit.

    Attributes:
        smoothing: for the mean of a cell, the share of the kick's variance that averaging hides.
    """

    value: Array
    variance: Array
    valid: Array
    smoothing: Array | None = None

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

    def terms(self) -> Array:
        """(2 views, *batch) sums for `of_cells`, of one hit."""
        weight = self.valid / self.variance
        return jnp.concatenate([weight, weight * self.value])

    @classmethod
    def of_cells(cls, sums: Array, count: Array) -> "Slopes":
        """The weighted mean of each cell's slopes."""
        weight, total = jnp.split(sums, 2, axis=1)
        valid = weight[:, :1] > 0
        variance = 1 / jnp.where(valid, weight, 1)
        return cls(total * variance, variance, valid.astype(sums.dtype), (1 - count**-2) / 6)

    def variance_after(self, kick: Array) -> Array:
        """Means of a random walk are a random walk with less noise than their own errors."""
        if self.smoothing is None:
            return self.variance
        hidden = self.smoothing * kick / self.variance
        return self.variance * (1 - hidden / jnp.sqrt(1 + (3 * hidden) ** 2))
