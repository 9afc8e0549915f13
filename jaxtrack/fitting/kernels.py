"""The compiled stages of a fit. Each works on a block of tracks, which is the last axis."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.energy_loss import by_range, widened
from jaxtrack.inference.outliers import stray_hits
from jaxtrack.inference.posterior import Posterior, Prior
from jaxtrack.inference.search import EDGE, Found, by_autodiff, by_differences, rough_peak, search
from jaxtrack.kalman.filter import row, run_filter
from jaxtrack.kalman.smoother import run_backward, smooth_first
from jaxtrack.numerics import running_sum
from jaxtrack.physics.materials import Material
from jaxtrack.physics.slowing import Tables
from jaxtrack.precision import as_precision
from jaxtrack.runtime.kernel import Kernel, in_narrow_blocks, native_routine
from jaxtrack.tracks.cells import merge, path_of_cells
from jaxtrack.tracks.path import Hits, Path, trace
from jaxtrack.tracks.unroll import Frames, Unrolled

GRID_POINTS = 12
_DIFFERENCE = 2e-3  # in theta, for the derivatives
_KINK_PULL = 7.0  # standard deviations of a kick, hit errors included

Columns = dict[str, Array]


@dataclass(frozen=True)
class Recipe:
    """All that is fixed when a kernel is compiled."""

    model: str
    views: int
    materials: tuple[Material, ...]
    correlated: bool = False
    paraxial: bool = False
    prior: Prior | None = None
    precision: str = "float64"
    platform: str = "cpu"

    def rounded(self, arrays: Any) -> Any:
        """For the passes that are repeated. The rest stays in float64, so that a long track far
        from the origin is exact, and both precisions choose the same strays and cells."""
        return as_precision(arrays, self.precision)

    def trace(self, hits: Hits, detector: Detector) -> tuple[Path, Unrolled]:
        thin = self.model == "paper"
        return trace(
            hits,
            detector,
            self.views,
            thin=thin,
            correlated=self.correlated,
            paraxial=self.paraxial,
        )


class Hypothesis(NamedTuple):
    """What the particle was, and whether it ran from the last hit to the first."""

    tables: Tables
    backward: Any


@Kernel
def fit_hits(
    recipe: Recipe,
    hits: Hits,
    detector: Detector,
    hypothesis: Hypothesis,
    used: Array,
    stragglers: Array,
) -> Columns:
    """The Gaussian fit of the first `used` lanes. Under `moliere` it is a pilot, with cells."""
    fit = partial(_fit_hits, recipe, detector, hypothesis, stragglers)
    return in_narrow_blocks(fit, hits, used) if recipe.platform == "cpu" else fit(hits)


def _fit_hits(
    recipe: Recipe, detector: Detector, hypothesis: Hypothesis, stragglers: Array, hits: Hits
) -> Columns:
    path, ends, columns = _unrolled(recipe, hits, detector)
    strength, found = _searched(recipe, path, hypothesis, stragglers)
    return columns | found | _describe(recipe, path, strength, ends)


@native_routine
def _unrolled(recipe: Recipe, hits: Hits, detector: Detector) -> tuple[Path, Frames, Columns]:
    path, track = recipe.trace(hits, detector)
    return path, track.end_frames, {"length": path.total_length()[0], "folds": track.folds}


@native_routine
def _searched(
    recipe: Recipe, path: Path, hypothesis: Hypothesis, stragglers: Array
) -> tuple[Array, Columns]:
    """With the scattering strength in each step at the maximum."""
    exact = Posterior.of(path, *hypothesis)
    grid, rough = exact.grid(GRID_POINTS), exact.rough(recipe.prior)
    if recipe.model == "moliere":
        pilot = rough_peak(rough, grid, rough(grid), stragglers)
        theta, late = pilot.theta, jnp.isnan(pilot.theta)
        columns = {"pilot": theta, "log_likelihood": pilot.height, "curvature": pilot.curvature}
    else:
        posterior = recipe.rounded(exact)
        curve = partial(posterior.gaussian, prior=recipe.prior)
        # Near an edge the curve is so level that differences in float32 are only rounding.
        single = recipe.precision == "float32"
        derivatives = by_autodiff(curve) if single else by_differences(curve, _DIFFERENCE)
        found = search(curve, derivatives, rough, recipe.rounded(grid), stragglers=stragglers)
        theta, late = found.theta, jnp.isnan(found.theta + found.low + found.high)
        columns = _momenta(exact, found, grid)
    columns |= {"limits": jnp.stack([grid[0], grid[-1]]), "late": late & (stragglers > 0)}
    return exact.slowing.strength(exact.slowing.profile(jnp.exp(theta))[0]), columns


class Cells(NamedTuple):
    rows: Any  # (cells, tracks, terms)
    n_cells: Any
    total: Any
    correlation: Array

    def posterior(self, recipe: Recipe, hypothesis: Hypothesis) -> Posterior:
        valid = (jnp.arange(1, len(self.rows))[:, None, None] < self.n_cells).astype(float)
        correlation = self.correlation if recipe.correlated else None
        rows = self.rows.transpose(0, 2, 1)
        path = path_of_cells(rows, valid, self.total, correlation, views=recipe.views)
        return Posterior.of(*recipe.rounded((path, *hypothesis)))


@Kernel
@native_routine
def weigh_cells(recipe: Recipe, cells: Cells, hypothesis: Hypothesis, theta: Array) -> Array:
    """The log-posterior with tails at theta, (trials, lanes). Last rows of NaN cost nothing."""
    posterior = cells.posterior(recipe, hypothesis)

    def weigh(trial: Array, values: Array) -> Array:
        value = posterior.moliere(recipe.rounded(theta[trial]), recipe.materials, recipe.prior)
        return jax.lax.dynamic_update_index_in_dim(values, value.astype(values.dtype), trial, 0)

    return jax.lax.fori_loop(0, (~jnp.isnan(theta)).sum(0).max(), weigh, 0 * theta)


@Kernel
@native_routine
def finish_cells(
    recipe: Recipe, cells: Cells, hypothesis: Hypothesis, found: Found, limits: Array
) -> Columns:
    """The momenta with straggling, and the hardest kink."""
    posterior, found = cells.posterior(recipe, hypothesis), recipe.rounded(found)
    columns = _momenta(posterior, found, limits) | _kink(recipe, posterior, found.theta)
    return columns | widened(posterior, recipe.materials, columns)


@Kernel
@native_routine
def fit_range(recipe: Recipe, hits: Hits, detector: Detector, hypothesis: Hypothesis) -> Columns:
    path = recipe.trace(hits, detector)[0]
    # In a bulk the track is seen to its end. In a stack it ends before the next plane.
    return by_range(path, *hypothesis, recipe.materials, overshoot=float(not detector.is_bulk))


def _momenta(posterior: Posterior, found: Found, grid: Array) -> Columns:
    theta = jnp.stack([found.theta, found.low, found.high])
    p = jnp.where(theta > grid[-1] - EDGE, jnp.inf, posterior.momenta(theta)[1])
    if not posterior.slowing.tables:  # with no range to set one, the lower limit is no answer
        p = jnp.where(theta < grid[0] + EDGE, 0, p)
    return {
        "theta": found.theta,
        "theta_interval": theta[1:],
        "p": p[0],
        "p_low": p[1],
        "p_high": p[2],
        "log_likelihood": found.height,
        "log_likelihood_if_stopping": found.first_value,
    }


@native_routine
def _describe(recipe: Recipe, path: Path, strength: Array, ends: Frames) -> Columns:
    """The chi-square, the directions at both ends in the order of the hits, strays and cells."""
    series = path.series()
    kicks = strength * path.radiation_lengths
    _, (slope, bb, new) = run_filter(series, kicks, lambda x, new: (x.slope, x.bb, new))
    backward = run_backward(series, new)
    first = smooth_first(series, kicks[0], row(backward.on_state, 0))
    last = path.valid.sum(0)[0].astype(int) - 2
    turn = jnp.stack([first.slope, _at_last(slope, last)]) - ends.slope
    axes = zip(ends.tangent, ends.axes, strict=True)
    direction = jnp.stack([along[:, 0] + (across * turn).sum(1) for along, across in axes], axis=1)
    columns = {
        "chi2": (new.value**2 * new.precision * path.valid[1:]).sum((0, 1)),
        "end_directions": direction / jnp.linalg.norm(direction, axis=1, keepdims=True),
        "end_variances": jnp.stack([first.bb.mean(0), _at_last(bb, last).mean(0)]),
    }
    if recipe.model != "moliere":
        return columns
    if recipe.correlated:
        series = path._replace(correlation=None).series()
        backward = run_backward(series, run_filter(series, kicks, lambda _, new: new)[1])
    closes, sums = merge(path, strength)
    cells = {"closes": closes, "sums": sums, "total": path.paths.sum(0)}
    return columns | cells | {"stray": stray_hits(path, backward, strength)}


def _kink(recipe: Recipe, posterior: Posterior, theta: Array) -> Columns:
    """The place and the angle of the most significant kick, if it is a hard one."""
    path = posterior.path
    p = posterior.slowing.profile(jnp.exp(theta))[0]
    law = posterior.scattering_law(recipe.materials, p, path.radiation_lengths.sum(0))
    series, usual = path.series(), law.variances[:, :, 0]
    innovations = run_filter(series, usual, lambda _, new: new)[1]
    pull = run_backward(series, innovations).on_kick.drifted_back(path.lever)
    angle = pull.b / (pull.bb + 1e-30)
    significance = (angle * pull.b * path.valid).sum(1)
    hardest = jnp.arange(len(angle))[:, None] == significance.argmax(0)
    place = running_sum(path.length) - path.lever
    head = path.paths[0].sum(0) / path.paths[1].sum(0) * path.length[0]
    absent = jnp.where(significance.max(0) > _KINK_PULL**2, 0, jnp.nan)
    return {
        "kink_at": ((place + head)[:, 0] * hardest).sum(0) + absent,
        "kink_angle": jnp.sqrt(((angle**2).sum(1) * hardest).sum(0)) + absent,
    }


def _at_last(rows: Array, index: Array) -> Array:
    return jnp.take_along_axis(rows, index[None, None], axis=0, mode="clip")[0]
