"""Unrolled tracks with the matter that they cross: all that a fit needs of them. Traceable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.crossing import crossing
from jaxtrack.detector.geometry import Detector
from jaxtrack.tracks.hits import Hits, autocorrelation
from jaxtrack.tracks.rows import Rows
from jaxtrack.tracks.series import Series, Steps
from jaxtrack.tracks.unroll import Unrolled, hits_spanned, project, unroll


class Path(NamedTuple):
    """Arrays of (steps, 1 or views, *batch). See `Steps` and `Crossing`.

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
        across = autocorrelation(rho, count)
        curvature = rho * (1 + across) / (count * (1 - rho**2) * (1 - across))
        # For pairs of errors that alternate, phi would pass -1. It goes no lower than rho.
        curvature = jnp.where(rho < 0, jnp.maximum(curvature, rho / (1 - rho) ** 2), curvature)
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
        fresh, autoregression = self.variance[1:], None
        if self.correlation is not None:
            growth = self.error_growth
            growth = jnp.sqrt(fresh / self.variance[:-1]) if growth is None else growth
            autoregression = self.correlation * growth
            fresh = fresh * (1 - self.correlation**2)
        steps = Steps(
            self.length,
            self.rise,
            fresh,
            self.radiation_lengths,
            self.lever,
            self.spread,
            self.valid,
            autoregression,
        )
        return Series(self.variance[0], steps)

    def per_step(self) -> "Path":
        """For a filter whose strength is the whole variance of the angle in a step."""
        return self._replace(radiation_lengths=self.valid)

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


def trace(
    hits: Rows[Hits],
    detector: Detector,
    views: int,
    *,
    thin: bool,
    correlated: bool,
    paraxial: bool,
) -> tuple[Path, Unrolled]:
    """Unroll tracks whose padding repeats their last hit, and add the detector's matter."""
    points, variance, layer, count, _ = hits.values
    valid = hits.real[1:, None].astype(points.dtype)
    count = None if count is None else count[:, None]
    variance = variance if count is None else variance / count
    if paraxial:
        track = project(points, variance, valid, views=views)
    else:
        track = unroll(points, variance, valid, views=views, count=count)

    layer = None if layer is None else layer[:, None]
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
