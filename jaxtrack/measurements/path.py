"""Unrolled tracks with the matter that they cross: all that a fit needs of them. Traceable."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.crossing import crossing
from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.hits import SMALLEST_ERROR, Hits
from jaxtrack.measurements.readings import Coordinates, Slopes
from jaxtrack.measurements.reference import completed
from jaxtrack.measurements.rows import Rows
from jaxtrack.measurements.series import Series, Steps
from jaxtrack.measurements.unroll import Frames, Unrolled, hits_spanned, project, unroll
from jaxtrack.numerics import row

# The variance of a break's step, over the square of the step's length: it may be anything.
_BREAK = 100.0
# The u^4 at which scattering shows in positions, over the kick-to-noise ratio at which in slopes.
_SLOPE_MODE = 50.0


class SharedError(NamedTuple):
    """An error that wanders along a track: its (views or 1, *batch) variance, and its length."""

    variance: Array
    length: Array

    @classmethod
    def of(cls, detector: Detector, axis_shares: Array | None) -> "SharedError | None":
        """`axis_shares` is (3, views, *batch): how much of each view lies along x, y and z."""
        if detector.shared_sigma is None:
            return None
        variance = jnp.asarray(detector.shared_sigma)[:, None, None] ** 2 + SMALLEST_ERROR**2
        variance = variance[0] if axis_shares is None else (variance * axis_shares).sum(0)
        return cls(variance, jnp.asarray(detector.shared_length))

    def at_hits(self, steps: Array, valid: Array, *, of_means: bool) -> tuple[Array, Array]:
        """Its variance at each point, and its correlation over each step.

        Means get the AR(1) error whose spectrum is that of the true one at long wavelengths.
        """
        if not of_means:
            everywhere = jnp.ones((len(steps) + 1, *steps.shape[1:]), steps.dtype)
            return self.variance * everywhere, jnp.exp(-steps / self.length)
        half = steps / (2 * self.length)
        extent = jnp.pad(jnp.where(valid > 0, half, 1e6), [(1, 1), (0, 0), (0, 0)], mode="edge")
        extent = jnp.minimum(extent[1:], extent[:-1])  # of each mean, even beside a gap
        # This is (1 + correlation) / (1 - correlation), from the curvature of that spectrum.
        at_hits, in_steps = (jnp.sqrt(1 + 1 / (x * jnp.tanh(x))) for x in (extent, half))
        return self.variance / (extent * at_hits), (in_steps - 1) / (in_steps + 1)


class Stated(NamedTuple):
    """The attributes of a detector that the bank of filters needs. A `step_size` may be 0."""

    scattering_scale: Any = 1.0
    energy_loss_scale: Any = 1.0
    interval_scale: Any = 1.0
    step_rate: Any = 0.0
    step_size: Any = 0.0

    @classmethod
    def of(cls, detector: Detector, dtype: Any) -> "Stated":
        given = {name: x for name in cls._fields if (x := getattr(detector, name)) is not None}
        return cls(*(jnp.asarray(x, dtype) for x in cls(**given)))


class Path(NamedTuple):
    """Arrays of (steps, 1 or views, *batch). See `Steps` and `Crossing`.

    Attributes:
        variance: (steps + 1, ...) of each hit's error.
        paths: (steps + 2, materials, *batch), as `Slowing` takes them.
        correlation: of the errors at the two ends of each step. None if they are independent.
        error_growth: the size of each hit's error over the last one's. By default, from `variance`.
        counts: (steps + 1, 1, *batch) hits that each point is the mean of. None if all are hits.
        gap: between such means, the length of any gap in the hits.
        jump: the variance of a step in position, where there is a break.
        blur: as in `Steps`.
        coordinates, slopes: the same, with a row for each hit. Beside `coordinates`, `variance`
            only guides the search.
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
    gap: Array | None = None
    jump: Array | None = None
    shared: SharedError | None = None
    blur: Array | None = None
    coordinates: Coordinates | None = None
    slopes: Slopes | None = None
    stated: Stated | None = None

    def series(self) -> Series:
        """For the filter, whose strength is then the variance of the angle per radiation length."""
        fresh, autoregression = self.variance[1:], None
        if self.correlation is not None:
            growth = self.error_growth
            growth = jnp.sqrt(fresh / self.variance[:-1]) if growth is None else growth
            autoregression = self.correlation * growth
            fresh = fresh * (1 - self.correlation**2)
        first_shared = shared = None
        if self.shared is not None:
            of_means = self.counts is not None
            size, kept = self.shared.at_hits(self.length, self.valid, of_means=of_means)
            first_shared = size[0]
            shared = kept * jnp.sqrt(size[1:] / size[:-1]), size[1:] * (1 - kept**2)
        matter = self.radiation_lengths, self.lever, self.spread
        optional: Any = autoregression, self.jump, shared, self.blur
        later: Any = row((self.coordinates, self.slopes), slice(1, None))
        steps = Steps(self.length, self.rise, fresh, *matter, self.valid, *optional, *later)
        readings = row((self.coordinates, self.slopes), 0)
        return Series(self.variance[0], steps, first_shared, *readings)

    def with_variances_times(self, factor: Array, *, shared: bool = True) -> "Path":
        """With this factor on the variance of every error of the hits, or of their own alone."""
        scaled = {
            name: x._replace(variance=x.variance * factor)
            for name in ("coordinates", "slopes", *["shared"] * shared)
            if (x := getattr(self, name)) is not None
        }
        return self._replace(variance=self.variance * factor, **scaled)

    def per_step(self) -> "Path":
        """For a filter whose strength is the whole variance of the angle in a step."""
        return self._replace(radiation_lengths=self.valid)

    def own_noise(self) -> Array:
        """(steps, 1, *batch) variance of independent errors that would blur a track as much."""
        variance = self.variance[1:].min(1, keepdims=True)
        if self.correlation is None:
            return variance
        return variance * (1 + self.correlation) / (1 - self.correlation)

    def noise(self) -> Array:
        """The same with the shared error, as that is in the longest bending mode."""
        if self.shared is None:
            return self.own_noise()
        size, length = self.shared
        power = 2 * size.min(0) * length / (1 + (5 * length / self.total_length()) ** 2)
        return self.own_noise() + power / self.length

    def coarseness(self, strength: Array) -> Array:
        """The paper's x: each step's length, in scattering lengths."""
        kick = strength * self.radiation_lengths
        shown = kick * self.length**2 / self.noise()
        if self.slopes is not None:
            shown += (kick * self.slopes.weight()[1:]).clip(0, 1e9) ** 2
        return jnp.sqrt(jnp.sqrt(shown + 1e-30))

    def thickness_scale(self) -> Array:
        """The paper's u^4 for a strength of 1: how well scattering shows above the hit errors."""
        information = (self.valid / self.noise()).sum(0) * self.total_length() ** 2
        if self.slopes is not None:
            information += _SLOPE_MODE * (self.valid * self.slopes.weight()[1:]).sum(0)
        return (information * self.radiation_lengths.sum(0))[0]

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
    points, variance, layer, count, gap, segment, scale, *_ = hits.values
    valid = hits.real[1:, None].astype(points.dtype)
    count = None if count is None else count[:, None]
    if hits.values.measured is not None:
        points, variance = completed(hits.values, valid), 0 * variance[:, :1] + SMALLEST_ERROR**2
    if paraxial:
        track = project(points, variance, valid, views=views)
    else:
        extra: Any = 0
        if detector.shared_sigma is not None:
            power = 2 * jnp.asarray(detector.shared_sigma) ** 2 * detector.shared_length
            extra = power[:, None] / detector.pitch / (1 if count is None else count)
        if hits.values.slopes is not None:  # their errors want the views along the azimuth
            extra = 10 * variance[:, :1] * jnp.array([0, 0, 1])[:, None]
        track = unroll(points, variance, valid, views=views, count=count, shared=extra)
    shares = None
    if layer is None and variance.shape[1] > 1:
        shares = jnp.stack([(x**2 * valid).sum(0) for x in track.frames.axes]) / valid.sum(0)

    layer = None if layer is None else layer[:, None]
    crossed = track.length * valid
    if hits.values.layer_z is not None:  # a wider gap holds no more matter
        own, stated = (abs(jnp.diff(z, axis=0)) for z in (points[:, 2], hits.values.layer_z))
        crossed *= (stated / jnp.where(own > 0, own, 1))[:, None]
    matter = crossing(detector, crossed, layer, thin=thin).scaled(detector)
    length = jnp.where(valid > 0, track.length, 1.0)
    # Not from the views' variances: those follow the track's wiggles, and would explain them away.
    factor = 1 if scale is None else scale[:, None]
    size = jnp.sqrt(variance.sum(1, keepdims=True) * factor)
    broken = None if segment is None else (segment[1:] != segment[:-1])[:, None]
    path = Path(
        *(length, track.rise * valid, track.variance * factor, valid),
        *(matter.radiation_lengths, matter.lever * length, matter.spread * length**2),
        jnp.pad(matter.paths, [(1, 1)] + [(0, 0)] * (valid.ndim - 1)),
        detector.correlation * valid if correlated else None,
        size[1:] / size[:-1] if correlated else None,
        jump=None if broken is None else jnp.where(broken, _BREAK * length**2, 0),
        shared=SharedError.of(detector, shares),
        stated=Stated.of(detector, length.dtype),
    )
    if count is not None and gap is not None:
        path = _between_means(path, count, gap[1:, None] * valid)
    return with_readings(path, hits.values, points, track.frames_at_hits(), detector), track


def _between_means(path: Path, count: Array, gap: Array) -> Path:
    """Averaging smooths a track. These terms give the means of equal cells their exact covariance.

    The second differences of the means then have 11/20, 13/60 and 1/120 of a kick's variance times
    l^2 at the lags 0, 1 and 2, as those of a continuous random walk in angle do.
    """
    averaged = jnp.clip(1 - gap / path.length, 0, 1) ** 2 * (1 - hits_spanned(count) ** -2)
    blur = (path.length * averaged) ** 2 / 120
    return path._replace(counts=count, gap=gap, spread=path.spread * (1 - averaged), blur=blur)


def with_readings(
    path: Path, hits: Hits, points: Array, frames: Frames, detector: Detector
) -> Path:
    """Add what strips and films measure, for a track through `points` with these frames there."""
    if hits.axis is not None and hits.measured is not None:
        offset = hits.position - points
        found = Coordinates.of(frames, offset, hits.axis, hits.variance, hits.measured)
        path = path._replace(coordinates=found, variance=found.variance_in_views())
    if hits.slopes is not None and hits.has_slopes is not None:
        sigma, known = jnp.asarray(detector.sigma_slope)[hits.layer], hits.has_slopes[:, None]
        slopes = Slopes.of(frames, hits.slopes, sigma[:, None], detector.slope_growth, known)
        path = path._replace(slopes=slopes)
    return path
