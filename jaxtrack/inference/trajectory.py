"""What the smoother says of a track at one momentum: its chi-square and its directions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtrack.kalman.smoother import Adjoint, Residual, Site, smooth
from jaxtrack.kalman.step import State
from jaxtrack.measurements.path import Path
from jaxtrack.measurements.series import Series
from jaxtrack.measurements.unroll import Frames, tangent_of
from jaxtrack.numerics import pick, row

_LEAST_SHARE = 0.02
_RESOLVED = 3e-4  # of a slope's variance from two hits: float32 gets that to a few percent


class Trajectory(NamedTuple):
    """Its two ends come in the order of the hits, and so do their directions."""

    n_hits: Float[Array, " tracks"]
    n_breaks: Int[Array, " tracks"] | None
    length: Float[Array, " tracks"]
    chi2: Float[Array, " tracks"]
    ndf: Float[Array, " tracks"]
    end_directions: Float[Array, "2 3 tracks"]
    end_variances: Float[Array, "2 tracks"]


class Evidence(NamedTuple):
    """What the rest of a track says of each of its hits, and of the scattering in each step."""

    hits: Residual
    steps: Adjoint

    @classmethod
    def at(cls, series: Series, site: Site) -> "Evidence":
        """The residuals of all that a hit measures lie side by side, as those of views do."""
        gradient, curvature, _ = site.arriving
        curvature = series.covariance_in_views(curvature)
        if series.coupled:  # a view that is hardly measured must not seem to turn wildly
            curvature = jax.tree.map(lambda x: x + _LEAST_SHARE * x[::-1], curvature)
        hits = site.residuals[0]
        if len(site.residuals) > 1:
            each = (jnp.broadcast_arrays(*own) for own in site.residuals)
            hits = Residual(*map(jnp.concatenate, zip(*each, strict=True)))
        return cls(hits, Adjoint(series.in_views(gradient), curvature))

    @classmethod
    def along(cls, path: Path, strength: Array) -> "Evidence":
        series = path.series()
        return smooth(series.state_space(), strength, partial(cls.at, series))[1].by_step()

    def by_step(self) -> "Evidence":
        """No step leads to the first site."""
        return self._replace(steps=row(self.steps, slice(1, None)))

    def of_kicks(self, lever: Array) -> Residual:
        """Of a turn in each step, this far before its end."""
        return self.steps.along((lever, 1))


class Followed(NamedTuple):
    """`pulls` is (sites, measurements, tracks): the normalised innovations, or 0 for none."""

    trajectory: Trajectory
    evidence: Evidence
    pulls: Array


def follow(path: Path, strength: Array, ends: Frames, n: Array, *, paraxial: bool) -> Followed:
    """Filter and smooth the first `n` points, with this scattering strength in each step."""

    def record(site: Site) -> Any:
        pulls = [new.value * new.precision**0.5 + zero for new in site.innovations]
        return jnp.concatenate(pulls), _slope(series, site.filtered), Evidence.at(series, site)

    series = path.series()
    zero = jnp.zeros_like(path.valid[0] if series.coupled else path.rise[0])
    first, (pulls, slopes, evidence) = smooth(series.state_space(), strength, record)
    start = first.smoothed()
    if series.coupled and strength.dtype != jnp.float32:
        narrow = smooth(series.narrow_space(strength), strength, lambda _: None)[0]
        start = start._replace(covariance=narrow.smoothed().covariance)
    (slope, variance), at_end = _slope(series, start), pick(slopes, n - 1)
    if strength.dtype == jnp.float32:
        # Rounding swamps the smoother's result for a nearly straight track, whose ends are alike.
        variance = jnp.where(variance > _RESOLVED * slopes[1][1], variance, at_end[1])
    slope, variance = jax.tree.map(lambda *both: jnp.stack(both), (slope, variance), at_end)
    axes = zip(ends.tangent, ends.axes, strict=True)
    slope = slope - ends.slope if paraxial else tangent_of(slope - ends.slope)
    turned = [along[:, 0] + (across * slope).sum(1) for along, across in axes]
    direction = jnp.stack(turned, axis=1)
    pulls = jnp.where(jnp.arange(len(pulls))[:, None, None] < n, pulls, 0)
    trajectory = Trajectory(
        n.astype(pulls.dtype),
        None,
        path.total_length()[0],
        (pulls**2).sum((0, 1)),
        series.degrees_of_freedom(),
        direction / jnp.linalg.norm(direction, axis=1, keepdims=True),
        variance.mean(1),
    )
    return Followed(trajectory, evidence.by_step(), pulls)


def _slope(series: Series, state: State) -> tuple[Array, Array]:
    """With its variance."""
    return series.in_views(state.mean)[1], series.covariance_in_views(state.covariance)[1][1]
