"""Unrolled tracks with the matter that they cross: all that a fit needs of them. Traceable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.crossing import crossing
from jaxtrack.detector.geometry import Detector
from jaxtrack.kalman.filter import Series
from jaxtrack.kalman.step import Step
from jaxtrack.tracks.unroll import Unrolled, hits_spanned, project, unroll

SMALLEST_ERROR = 1e-8  # cm: keeps the filter finite for hits that are given as exact


class Path(NamedTuple):
    """Arrays of (steps, 1 or views, *batch). See `Step` and `Crossing`.

    Attributes:
        variance: (steps + 1, ...) of each hit's error.
        paths: (steps + 2, materials, *batch), as `Slowing` takes them.
        correlation: of the errors at the two ends of each step. None if they are independent.
        error_growth: the size of each hit's error over the last one's. By default, from `variance`.
        counts: (steps + 1, 1, *batch) hits that each point is the mean of. None if all are hits.
        inflation: the factor that correlation has put on the `variance` of such means.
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
    counts: Array | None = None
    inflation: Array | None = None

    def of_means(self, count: Array, rho: Array | None) -> "Path":
        """For points that are means of `count` hits, whose errors correlate by `rho`.

        They get the AR(1) errors whose spectrum is that of the means at long wavelengths.
        """
        if rho is None:
            return self._replace(counts=count)
        across = rho**count
        curvature = rho * (1 + across) / (count * (1 - rho**2) * (1 - across))
        phi = 2 * curvature / (1 + 2 * curvature + jnp.sqrt(jnp.maximum(1 + 4 * curvature, 0)))
        inflation = (1 + rho) / (1 - rho) * (1 - phi) / (1 + phi)
        growth = jnp.sqrt(inflation[1:] / inflation[:-1])
        return self._replace(
            variance=self.variance * inflation,
            correlation=(phi[1:] + phi[:-1]) / 2 * self.valid,
            error_growth=None if self.error_growth is None else self.error_growth * growth,
            counts=count,
            inflation=inflation,
        )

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

    def hit_steps(self) -> Array:
        """(*batch) steps from hit to hit, however many of them are averaged."""
        return (self.valid * hits_spanned(self.counts)).sum(0)[0]

    def total_length(self) -> Array:
        return (self.length * self.valid).sum(0)


class Hits(NamedTuple):
    """Tracks padded to one length by repeating their last hit.

    Attributes:
        points: (hits, *batch, 3) in cm. A single view lies in the x-z plane.
        n_hits: (*batch) how many are real.
        sigma: (hits or 1, *batch or 1s, 3 or 1) hit errors along each axis, or along all alike.
        layer: (hits, *batch) of each hit in a stack. None in a bulk.
        counts: (hits, *batch) if the points are means of bunches, the hits in each.
    """

    points: Any
    n_hits: Any
    sigma: Any
    layer: Any = None
    counts: Any = None

    def lanes(self, first: Array | int, number: int) -> "Hits":
        """Some of a batch of one axis."""

        def cut(x: Array) -> Array:
            axis = min(x.ndim - 1, 1)
            return x if x.shape[axis] == 1 else jax.lax.dynamic_slice_in_dim(x, first, number, axis)

        return Hits(*jax.tree.map(cut, tuple(self)))


def trace(
    hits: Hits, detector: Detector, views: int, *, thin: bool, correlated: bool, paraxial: bool
) -> tuple[Path, Unrolled]:
    """Unroll tracks and add the detector's matter."""
    points = jnp.moveaxis(hits.points, -1, 1)
    variance = jnp.moveaxis(hits.sigma, -1, 1) ** 2 + SMALLEST_ERROR**2
    variance = jnp.broadcast_to(variance, (len(points), variance.shape[1], *points.shape[2:]))
    place = jnp.arange(1, len(points)).reshape(-1, *[1] * (points.ndim - 1))
    valid = (place < hits.n_hits).astype(hits.points.dtype)
    count = None if hits.counts is None else hits.counts[:, None].astype(valid.dtype)
    variance = variance if count is None else variance / count
    if paraxial:
        track = project(points, variance, valid, views=views)
    else:
        track = unroll(points, variance, valid, views=views, count=count)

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
        matter.spread * (length / hits_spanned(count)) ** 2,  # see tracks/cells.py
        jnp.pad(matter.paths, [(1, 1)] + [(0, 0)] * (valid.ndim - 1)),
        detector.correlation * valid if correlated else None,
        size[1:] / size[:-1] if correlated else None,
    )
    if count is not None:
        path = path.of_means(count, detector.correlation if correlated else None)
    return path, track
