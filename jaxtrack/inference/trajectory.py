"""What the smoother says of a track at one momentum: its chi-square and its directions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtrack.kalman.smoother import Adjoint, Residual, Site, smooth
from jaxtrack.kalman.step import State
from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.path import Path
from jaxtrack.measurements.rows import Rows
from jaxtrack.measurements.series import Series
from jaxtrack.measurements.unroll import Frames
from jaxtrack.numerics import pick, row

_LEAST_SHARE = 0.02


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


def follow(
    path: Path, strength: Array, ends: Frames, hits: Rows[Hits]
) -> tuple[Trajectory, Evidence]:
    """Filter and smooth, with this scattering strength in each step."""

    def record(site: Site) -> Any:
        chi2 = sum(new.value**2 * new.precision for new in site.innovations)
        return chi2, _slope(series, site.filtered), Evidence.at(series, site)

    path, strength, ends, hits = jax.lax.stop_gradient((path, strength, ends, hits))
    series = path.series()
    first, (chi2, slopes, evidence) = smooth(series.state_space(), strength, record)
    start = first.smoothed()
    if series.coupled:
        narrow = smooth(series.narrow_space(strength), strength, lambda _: None)[0]
        start = start._replace(covariance=narrow.smoothed().covariance)
    at_ends = _slope(series, start), pick(slopes, hits.n - 1)
    slope, variance = jax.tree.map(lambda *both: jnp.stack(both), *at_ends)
    axes = zip(ends.tangent, ends.axes, strict=True)
    turned = [along[:, 0] + (across * (slope - ends.slope)).sum(1) for along, across in axes]
    direction = jnp.stack(turned, axis=1)
    count, within, scale = hits.values.count, hits.values.chi2, hits.values.scale
    if count is not None and within is not None and scale is not None:
        # A few bad stretches are allowed for. If most are bad, the stated error is wrong.
        bad = hits.real & (scale > 1)
        usual = jnp.minimum(within, chi2.shape[1] * (count - 1))
        within = jnp.where(bad & (3 * bad.sum(0) < hits.n), usual, within)
    members = hits.values.members if count is None else count
    n_hits = jnp.where(hits.real, 1.0 if members is None else members, 0).sum(0)
    in_bunches = 0 if count is None else (n_hits - hits.n) * path.rise.shape[1]
    trajectory = Trajectory(
        n_hits,
        None if path.jump is None else (path.jump > 0).sum((0, 1)),
        path.total_length()[0],
        jnp.where(hits.real, chi2.sum(1) + (0 if within is None else within), 0).sum(0),
        series.degrees_of_freedom() + in_bunches,
        direction / jnp.linalg.norm(direction, axis=1, keepdims=True),
        variance.mean(1),
    )
    return trajectory, evidence.by_step()


def _slope(series: Series, state: State) -> tuple[Array, Array]:
    """With its variance."""
    return series.in_views(state.mean)[1], series.covariance_in_views(state.covariance)[1][1]
