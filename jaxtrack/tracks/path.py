"""Unrolled tracks with the matter that they cross: all that a fit needs of them. Traceable."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman.filter import Series
from jaxtrack.kalman.step import Step
from jaxtrack.physics.crossing import crossing
from jaxtrack.physics.detector import Detector
from jaxtrack.tracks.unroll import Unrolled, project, unroll

SMALLEST_ERROR = 1e-8  # cm: keeps the filter finite for hits that are given as exact


class Path(NamedTuple):
    """Arrays of (steps, 1 or views, *batch). See `Step` and `Crossing`.

    Attributes:
        variance: (steps + 1, ...) of each hit's error.
        paths: (steps + 2, materials, *batch), as `Slowing` takes them.
        correlation: of the errors at the two ends of each step. None if they are independent.
        error_growth: the size of each hit's error over the last one's. By default, from `variance`.
    """

    length: Array
    rise: Array
    variance: Array
    valid: Array
    radiation_lengths: Array
    lever: Array
    spread: Array
    paths: Array
    correlation: Array | None
    error_growth: Array | None = None

    def series(self) -> Series:
        """For the filter, whose strength is then the variance of the angle per radiation length."""
        fresh, memory = self.variance[1:], None
        if self.correlation is not None:
            growth = self.error_growth
            growth = jnp.sqrt(fresh / self.variance[:-1]) if growth is None else growth
            memory = self.correlation * growth
            fresh = fresh * (1 - self.correlation**2)
        steps = Step(
            self.length,
            self.rise,
            fresh,
            self.radiation_lengths,
            self.lever,
            self.spread,
            self.valid,
            memory,
        )
        return Series(self.variance[0], steps)

    def noise(self) -> Array:
        """(steps, 1, *batch) variance of independent errors that would blur a track as much."""
        variance = self.variance[1:].min(1, keepdims=True)
        if self.correlation is None:
            return variance
        return variance * (1 + self.correlation) / (1 - self.correlation)

    def thickness_scale(self) -> Array:
        """The paper's u^4 for a strength of 1: how well scattering shows above the hit errors."""
        information = (self.valid / self.noise()).sum(0)
        return (information * self.radiation_lengths.sum(0) * self.total_length() ** 2)[0]

    def total_length(self) -> Array:
        return (self.length * self.valid).sum(0)


class Hits(NamedTuple):
    """Tracks padded to one length by repeating their last hit.

    Attributes:
        points: (hits, *batch, 3) in cm. A single view lies in the x-z plane.
        n_hits: (*batch) how many are real.
        sigma: (hits or 1, *batch or 1s, 3 or 1) hit errors along each axis, or along all alike.
        layer: (hits, *batch) of each hit in a stack. None in a bulk.
    """

    points: Any
    n_hits: Any
    sigma: Any
    layer: Any = None


def trace(
    hits: Hits, detector: Detector, views: int, *, thin: bool, correlated: bool, paraxial: bool
) -> tuple[Path, Unrolled]:
    """Unroll tracks and add the detector's matter."""
    points = jnp.moveaxis(hits.points, -1, 1)
    variance = jnp.moveaxis(hits.sigma, -1, 1) ** 2 + SMALLEST_ERROR**2
    variance = jnp.broadcast_to(variance, (len(points), variance.shape[1], *points.shape[2:]))
    place = jnp.arange(1, len(points)).reshape(-1, *[1] * (points.ndim - 1))
    valid = (place < hits.n_hits).astype(hits.points.dtype)
    track = (project if paraxial else unroll)(points, variance, valid, views=views)

    layer = None if hits.layer is None else hits.layer[:, None]
    matter = crossing(detector, track.length * valid, layer, thin=thin)
    length = jnp.where(valid > 0, track.length, 1.0)
    # Not from the views' variances: those follow the track's wiggles, and would explain them away.
    size = jnp.sqrt(variance.sum(1, keepdims=True))
    path = Path(
        length,
        track.rise * valid,
        track.variance,
        valid,
        matter.radiation_lengths,
        matter.lever * length,
        matter.spread * length**2,
        jnp.pad(matter.paths, [(1, 1)] + [(0, 0)] * (valid.ndim - 1)),
        detector.correlation * valid if correlated else None,
        size[1:] / size[:-1] if correlated else None,
    )
    return path, track
