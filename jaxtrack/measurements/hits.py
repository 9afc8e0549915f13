"""The hits of a block of tracks, as the estimator holds them. Traceable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtrack.measurements.rows import Rows
from jaxtrack.numerics import computed_once

SMALLEST_ERROR = 1e-8  # cm: keeps the filter finite for hits that are given as exact


class RawHits(NamedTuple):
    """Positions in cm, and whatever else the hits give. NaN stands for what a hit of a stack lacks.

    Attributes:
        sigma: each hit's own errors. In a stack, a negative one along z stands for its layer's.
        module: of a bulk detector.
        segment: a number that changes at breaks which are known already.
        u, slopes: the coordinate of a stereo strip, and tx and ty.
        layer: of a stack, where z does not tell it.
        correction: from `correction_of`. Cells are formed from the hits as they were measured.
    """

    position: Float[Array, "hits 3 tracks"]
    sigma: Float[Array, "hits 3 tracks"] | None = None
    module: Int[Array, "hits tracks"] | None = None
    segment: Int[Array, "hits tracks"] | None = None
    u: Float[Array, "hits tracks"] | None = None
    slopes: Float[Array, "hits 2 tracks"] | None = None
    layer: Int[Array, "hits tracks"] | None = None
    correction: Float[Array, "hits 4 tracks"] | None = None


class FlatHits(NamedTuple):
    """The hits of a block's tracks, one track after another, in arrays of (room, ...).

    Attributes:
        first, n: the row of each track's first hit, and how many it has.
    """

    values: RawHits
    first: Any
    n: Any

    def at(self, index: Int[Array, "rows tracks"]) -> Any:
        """`RawHits` with these numbers, or at a track's nearest end. A vector is a tuple."""
        rows = computed_once(lambda: self.first + jnp.maximum(jnp.minimum(index, self.n - 1), 0))

        def of(column: Array) -> Any:
            own = (
                jnp.asarray(column)
                .at[rows]
                .get(mode="promise_in_bounds", wrap_negative_indices=False)
            )
            return own if column.ndim == 1 else tuple(jnp.unstack(own, axis=-1))

        return jax.tree.map(of, self.values)

    def padded(self, rows: int) -> Rows[RawHits]:
        """With each track's last hit repeated up to this many."""
        found = self.at(jnp.arange(rows, dtype=self.n.dtype)[:, None])
        columns = [jnp.stack(x, 1) if isinstance(x, tuple) else x for x in found]
        return Rows(RawHits(*columns), self.n)


class Hits(NamedTuple):
    """Points along tracks. A single view lies in the x-z plane.

    Attributes:
        position: in cm.
        variance: of one hit's error along x, y and z, or along all alike.
        layer: of each hit in a stack.
        count: if the points are cells, the hits in each. `variance` is then that of their mean.
        gap: if they are cells, the length of any gap in the hits before each.
        segment: a number that changes at each break, where the track's points step aside.
        scale: a factor on `variance`, for stretches that are worse than the rest, or corrected.
        members: how many of the track's hits each point stands for, if not one.
        axis, measured: if the views are coupled, the cosine and the sine of a hit's first
            coordinate, and 1 for each of its two that it measures. `variance` is then along those.
        slopes, has_slopes: tx and ty, and 1 where they are known.
        layer_z: where the detector has each hit's layer, if the track has gaps of its own.
    """

    position: Float[Array, "hits 3 tracks"]
    variance: Float[Array, "hits axes tracks"]
    layer: Int[Array, "hits tracks"] | None = None
    count: Float[Array, "hits tracks"] | None = None  # type: ignore[assignment]
    gap: Float[Array, "hits tracks"] | None = None
    segment: Int[Array, "hits tracks"] | None = None
    scale: Float[Array, "hits tracks"] | None = None
    members: Float[Array, "hits tracks"] | None = None
    axis: Float[Array, "hits 2 tracks"] | None = None
    measured: Float[Array, "hits 2 tracks"] | None = None
    slopes: Float[Array, "hits 2 tracks"] | None = None
    has_slopes: Float[Array, "hits tracks"] | None = None
    layer_z: Float[Array, "hits tracks"] | None = None


def corrected(position: Array, correction: Array | None) -> tuple[Array, Array | None]:
    """The positions, and the `scale` of their `Hits`."""
    if correction is None:
        return position, None
    return position + correction[:, :3], jnp.exp(correction[:, 3])
