"""What the smoother says of a track at one momentum: its chi-square and its directions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtrack.kalman.smoother import Adjoint, Residual, Site, smooth
from jaxtrack.kalman.step import State
from jaxtrack.numerics import pick, row
from jaxtrack.tracks.hits import Hits
from jaxtrack.tracks.path import Path
from jaxtrack.tracks.rows import Rows
from jaxtrack.tracks.unroll import Frames


class Trajectory(NamedTuple):
    """Its two ends come in the order of the hits, and so do their directions."""

    n_hits: Float[Array, " tracks"]
    n_breaks: Int[Array, " tracks"] | None
    length: Float[Array, " tracks"]
    chi2: Float[Array, " tracks"]
    end_directions: Float[Array, "2 3 tracks"]
    end_variances: Float[Array, "2 tracks"]


class Evidence(NamedTuple):
    """What the rest of a track says of each of its hits, and of the scattering in each step."""

    hits: Residual
    steps: Adjoint

    @classmethod
    def at(cls, site: Site) -> "Evidence":
        gradient, curvature, _ = site.arriving
        return cls(site.residuals[0], Adjoint(gradient[:2], curvature[:2]))

    @classmethod
    def along(cls, path: Path, strength: Array) -> "Evidence":
        return smooth(path.series().state_space(), strength, cls.at)[1].by_step()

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
        (new,), state = site.innovations, site.filtered
        return new.value**2 * new.precision, _slope(state), Evidence.at(site)

    path, strength, ends, hits = jax.lax.stop_gradient((path, strength, ends, hits))
    first, (chi2, slopes, evidence) = smooth(path.series().state_space(), strength, record)
    at_ends = _slope(first.smoothed()), pick(slopes, hits.n - 1)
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
    trajectory = Trajectory(
        jnp.where(hits.real, 1.0 if count is None else count, 0).sum(0),
        None if path.jump is None else (path.jump > 0).sum((0, 1)),
        path.total_length()[0],
        jnp.where(hits.real, chi2.sum(1) + (0 if within is None else within), 0).sum(0),
        direction / jnp.linalg.norm(direction, axis=1, keepdims=True),
        variance.mean(1),
    )
    return trajectory, evidence.by_step()


def _slope(state: State) -> tuple[Array, Array]:
    """With its variance."""
    return state.mean[1], state.covariance[1][1]
