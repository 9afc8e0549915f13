"""The fit with Gaussian scattering. Under a model with tails it is a pilot for the real fit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtrack.inference.energy_loss import by_range
from jaxtrack.inference.interpolation import Samples
from jaxtrack.inference.outliers import Verdict, judge
from jaxtrack.inference.posterior import Interval, Posterior, ScatteringFit
from jaxtrack.inference.preparation import Judgement, Selection, has_too_few
from jaxtrack.inference.search import EDGE, Found, by_autodiff, by_differences, rough_peak, search
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.inference.trajectory import Evidence, Trajectory, follow
from jaxtrack.measurements.cells import Cells, merge
from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.path import Path
from jaxtrack.measurements.rows import Rows, taken
from jaxtrack.measurements.turning_back import CURLING, left_out
from jaxtrack.numerics import pick, rounded_to, running_sum

_REFITS = 4
_NOTABLE_CHANGE = 4.0  # summed over a track, of ln(scale): less is not worth another fit
_GRID_POINTS = 12
_DIFFERENCE = 2e-3  # in log_p, for the derivatives
_PILOT_STEP = 1 / 64  # in log_p: all that later stages need of a pilot


class Pilot(NamedTuple):
    """What the Gaussian fit found. `log_p` and later fields have a row for each hypothesis.

    Attributes:
        selection: the outliers, breaks and bad stretches that it allowed for.
        cells: the track merged for the fit with tails, if the model has them.
        likeliest: the index of the hypothesis that chose the outliers and the cells.
        log_p, limits: the log of the momentum at the last hit, and the ends of its search.
        gaussian: the whole fit, if the model has no tails.
        samples: otherwise, where to begin sampling the likelihood with tails.
        by_range: the momentum of a particle that stops at its last hit, if asked for.
    """

    status: Int[Array, " tracks"]
    selection: Selection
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
    """One round: the fit, the choices that its residuals suggest, and whether those are new."""
    hits = selection.applied(points)
    path, unrolled = options.trace(hits, setup.detector)
    fit = partial(_under_hypothesis, options, setup.detector.is_bulk, path)
    height, strengths, *each = setup.for_each_hypothesis(fit)

    # All hypotheses share the outliers and the cells of the likeliest, so that they compare.
    likeliest = height.argmax(0)
    strength = pick(strengths, likeliest)
    trajectory, evidence = follow(path, strength, unrolled.end_frames, hits)
    status = jnp.where((status == Status.ok) & has_too_few(hits), int(Status.too_few_hits), status)
    usable = status == Status.ok
    doubles_back = usable & unrolled.doubles_back
    in_space = Rows(hits.values._replace(position=unrolled.points), hits.n)
    dropped, cut = left_out(in_space, unrolled.turns_back & usable, setup.hypotheses.backward)
    # Only a particle that scatters much can have curled.
    scattering = (strength * path.radiation_lengths).sum((0, 1)) * points.n / hits.n
    disordered = doubles_back | (usable & selection.cut_short & ~(scattering > CURLING))
    status = jnp.where(disordered, int(Status.out_of_order), status)

    kept, segment, scale = selection.points.values
    kept &= points.real
    rank = running_sum(kept.astype(jnp.int32)) - 1  # the row of `hits` that each point became
    cells, changed = None, jnp.zeros_like(usable)
    if options.model.tails:
        cells = merge(path, strength)
        cells = cells._replace(sums=cells.sums._replace(n=cells.sums.n * (status == Status.ok)))
        verdict = _verdict(setup, selection.rounds, hits, path, strength, evidence)
        dropped |= verdict.outliers & ~disordered
        if segment is not None and scale is not None:
            segment, scale, changed = _with_breaks_and_scales(
                Judgement(kept, segment, scale), verdict, rank, disordered, selection.rounds
            )
    dropped = taken(dropped, rank) & kept
    judged = Rows(Judgement(kept & ~dropped, segment, scale), points.n)
    again = usable & (changed | dropped.any(0)) & (selection.rounds < _REFITS)
    pilot = Pilot(status, selection, trajectory, cells, likeliest, *each)
    return pilot, Selection(judged, selection.cut_short | cut, selection.rounds + 1), again


def _verdict(
    setup: Setup, rounds: Array, hits: Rows[Hits], path: Path, strength: Array, evidence: Evidence
) -> Verdict:
    if setup.detector.sigma_spread is None:
        return judge(hits, path, strength, evidence)
    # Where errors vary, a first fit takes its bad stretches for scattering.
    first = (rounds == 0) & (setup.detector.sigma_spread > 0)
    return judge(hits, path, strength * jnp.where(first, 0.1, 1), None)


def _with_breaks_and_scales(
    points: Judgement, verdict: Verdict, rank: Array, disordered: Array, rounds: Array
) -> tuple[Array, Array, Array]:
    """The points' new segments and scales, and which tracks change enough for another fit."""
    kept, segment, scale = points
    assert segment is not None and scale is not None
    breaks, better = taken((jnp.asarray(verdict.breaks), jnp.asarray(verdict.scale)), rank)
    breaks, better = breaks & kept & ~disordered, jnp.where(kept & ~disordered, better, scale)
    change = jnp.where(kept, jnp.abs(jnp.log(better / scale)), 0).sum(0)
    changed = breaks.any(0) | (change > _NOTABLE_CHANGE * (1 + rounds))
    return segment + running_sum(breaks.astype(segment.dtype)), better, changed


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
