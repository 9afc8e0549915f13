"""The fit with Gaussian scattering. Under a model with tails it is a pilot for the real fit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtrack.inference.energy_loss import by_range
from jaxtrack.inference.interpolation import Samples
from jaxtrack.inference.outliers import outlying_hits, spikes
from jaxtrack.inference.posterior import Interval, Posterior, ScatteringFit
from jaxtrack.inference.preparation import FEWEST_HITS, Selection
from jaxtrack.inference.search import EDGE, Found, by_autodiff, by_differences, rough_peak, search
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.inference.trajectory import Trajectory, follow
from jaxtrack.numerics import pick, rounded_to, running_sum
from jaxtrack.tracks.cells import Cells, merge
from jaxtrack.tracks.hits import Hits
from jaxtrack.tracks.path import Path
from jaxtrack.tracks.rows import Rows, compacted, taken

OUTLIER_ROUNDS = 3
_GRID_POINTS = 12
_DIFFERENCE = 2e-3  # in log_p, for the derivatives
_PILOT_STEP = 1 / 64  # in log_p: all that later stages need of a pilot


class Pilot(NamedTuple):
    """What the Gaussian fit found. `log_p` and later fields have a row for each hypothesis.

    Attributes:
        kept: which of the prepared points are no outliers.
        cells: the track merged for the fit with tails, if the model has them.
        likeliest: the index of the hypothesis that chose the outliers and the cells.
        log_p, limits: the log of the momentum at the last hit, and the ends of its search.
        gaussian: the whole fit, if the model has no tails.
        samples: otherwise, where to begin sampling the likelihood with tails.
        by_range: the momentum of a particle that stops at its last hit, if asked for.
    """

    status: Int[Array, " tracks"]
    kept: Rows[Bool[Array, "hits tracks"]]
    trajectory: Trajectory
    cells: Cells | None
    likeliest: Int[Array, " tracks"]
    log_p: Float[Array, "hypotheses tracks"]
    limits: Float[Array, "hypotheses 2 tracks"]
    gaussian: ScatteringFit | None
    samples: Samples | None
    by_range: Interval | None


def fit_pilot(
    options: Options, setup: Setup, selection: Selection, points: Rows[Hits], status: Array
) -> tuple[Pilot, Selection, Array]:
    """One round: the fit, the points that it would keep, and whether those are fewer."""
    kept = selection.kept.values & points.real
    hits = compacted(points.values, kept)
    path, unrolled = options.trace(hits, setup.detector)
    fit = partial(_under_hypothesis, options, setup.detector.is_bulk, path)
    height, strengths, *each = setup.for_each_hypothesis(fit)

    # All hypotheses share the outliers and the cells of the likeliest, so that they compare.
    likeliest = height.argmax(0)
    strength = pick(strengths, likeliest)
    trajectory, evidence = follow(path, strength, unrolled.end_frames, hits)
    status = jnp.where(
        (status == Status.ok) & (hits.n < FEWEST_HITS), int(Status.too_few_hits), status
    )
    usable = status == Status.ok
    doubles_back = usable & unrolled.doubles_back
    outliers = spikes(hits, doubles_back)
    cells = None
    if options.model.tails:
        outliers |= outlying_hits(path, strength, evidence) & ~doubles_back
        cells = merge(path, strength)
        cells = cells._replace(sums=cells.sums._replace(n=cells.sums.n * (usable & ~doubles_back)))

    status = jnp.where(doubles_back, int(Status.out_of_order), status)
    pilot = Pilot(status, Rows(kept, points.n), trajectory, cells, likeliest, *each)
    outliers = taken(outliers, running_sum(kept.astype(jnp.int32)) - 1) & kept
    again = usable & outliers.any(0) & (selection.rounds < OUTLIER_ROUNDS)
    return pilot, Selection(Rows(kept & ~outliers, points.n), selection.rounds + 1), again


def _under_hypothesis(options: Options, is_bulk: bool, path: Path, hypothesis: Hypothesis) -> Any:
    """The peak's height, the strength in each step there, and the last fields of a `Pilot`."""
    posterior = Posterior.of(path, *hypothesis)
    still = jax.lax.stop_gradient(posterior)
    grid, rough = still.grid(_GRID_POINTS), still.rough(options.prior)
    limits = jnp.stack([grid[0], grid[-1]])
    gaussian = samples = stopped = None
    if options.model.tails:
        peak = rough_peak(rough, grid, rough(grid))
        log_p, height = rounded_to(peak.log_p, _PILOT_STEP), peak.height
        samples = Samples.around(log_p, peak.curvature, limits)
    else:
        found = _maximum(options, posterior, rough, grid)
        log_p, height = found.log_p, found.height
        gaussian = ScatteringFit(posterior.interval(found, limits), found)
    if options.with_range:
        # In a bulk the track is seen to its end. In a stack it ends before the next plane.
        stopped = by_range(path, *hypothesis, options.materials, overshoot=float(not is_bulk))
    strength = still.strength(jax.lax.stop_gradient(log_p))
    return height, strength, log_p, limits, gaussian, samples, stopped


def _maximum(options: Options, posterior: Posterior, rough: Any, grid: Array) -> Found:
    posterior, grid = options.rounded((posterior, grid))
    curve = partial(jax.lax.stop_gradient(posterior).gaussian, prior=options.prior)
    if not options.differentiable:
        # Near an edge the curve is so level that differences in float32 are only rounding.
        single = options.precision == "float32"
        derivatives = by_autodiff(curve) if single else by_differences(curve, _DIFFERENCE)
        return search(curve, derivatives, rough, grid)

    # The last Newton step leaves its square, so the slope is zero to within rounding.
    found = search(curve, by_autodiff(curve), rough, grid, float(jnp.finfo(grid.dtype).eps) ** 0.4)
    on_edge = (found.log_p < grid[0] + EDGE) | (found.log_p > grid[-1] - EDGE)

    def slope(log_p: Array) -> Array:
        one = jnp.ones_like(log_p)
        value = jax.jvp(lambda x: posterior.gaussian(x[None], options.prior)[0], (log_p,), (one,))
        return jnp.where(on_edge, log_p - found.log_p, value[1])

    # The root is known. This gives it the derivatives of the implicit function theorem.
    log_p = jax.lax.custom_root(
        slope, found.log_p, lambda _, root: root, lambda bend, y: y / bend(jnp.ones_like(y))
    )
    return found._replace(log_p=log_p)
