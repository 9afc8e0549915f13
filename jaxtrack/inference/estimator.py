"""The estimator: one pure JAX function from a block of tracks to their results.

    flat hits -> ends -> bunches -> cells -> unrolled path -> coarse trials -> fine trials
              -> a Gaussian filter at the best momentum -> the row

A stack's layers are its cells. The Gaussian models fit every hit, and search their exact curve.
The last axis of every array is the track, and no track affects another.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxtrack.inference.conclusion import Result, conclude
from jaxtrack.inference.curves import around_peak, beam_curves
from jaxtrack.inference.diagnosis import Faults, diagnose
from jaxtrack.inference.maximum import ScatteringFit, best_momentum, curve_at
from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import Block, Prepared, prepare
from jaxtrack.inference.search import Found
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.inference.tails import usual_strength
from jaxtrack.measurements.cells import HitsInCells
from jaxtrack.measurements.turning_back import CURLING
from jaxtrack.numerics import pick, stage


class AtTrials(NamedTuple):
    """At a block's `trials`, under each hypothesis.

    Attributes:
        p: the momentum at the first hit.
        log_likelihood, added: the log-density of the hits, and the prior that the fit adds to it.
    """

    p: Float[Array, "hypotheses trials tracks"]
    log_likelihood: Float[Array, "hypotheses trials tracks"]
    added: Float[Array, "hypotheses trials tracks"]


class Workings(NamedTuple):
    """What became of each point, for `examine` and for alignment.

    Attributes:
        kept, members: whether the path runs through each point, and its number of hits.
        faults: of the points that are kept.
        joined: as in `Prepared`.
    """

    kept: Bool[Array, "points tracks"]
    members: Float[Array, "points tracks"]
    faults: Faults | None
    cells: HitsInCells | None
    joined: Any = None


class Estimate(NamedTuple):
    """`peak` and `limits` are in ln p at the last hit, under the hypothesis of the result."""

    result: Result
    peak: Found
    limits: Float[Array, "2 tracks"]
    workings: Workings
    at_trials: AtTrials | None
    beam_curve: Float[Array, "columns tracks"] | None


def estimate(options: Options, setup: Setup, block: Block) -> Estimate:
    """Fit a block of tracks."""
    track = prepare(options, setup, block.hits, block.leaves)
    return _finish(options, setup, block, track, _search(options, setup, block, track))


@stage
def _search(options: Options, setup: Setup, block: Block, track: Prepared) -> Any:
    def under(hypothesis: Hypothesis) -> Any:
        posterior = Posterior.of(track.path, *hypothesis)
        fit, curve = best_momentum(options, track.path, hypothesis), None
        strength = usual_strength(options, *jax.lax.stop_gradient((posterior, fit.found.log_p)))
        if options.beam:
            curve = beam_curves(options, posterior, fit)
        at_trials = _at_trials(options, track, block, posterior, fit)
        return fit._replace(mapped=None), strength, at_trials, curve

    return setup.for_each_hypothesis(under)


@stage
def _finish(
    options: Options, setup: Setup, block: Block, track: Prepared, searched: Any
) -> Estimate:
    fits, strengths, at_trials, curves = searched
    # All hypotheses share the diagnosis of the likeliest.
    strength = pick(strengths, fits.found.height.argmax(0))
    diagnosis = diagnose(options, track, strength)
    status = _with_curls_judged(track, strength)
    result = conclude(options, setup, status, fits, diagnosis, block, track)
    cells = None if track.cells is None else track.cells.hits
    members = track.points.values.members
    members = jnp.where(track.points.real, 1.0 if members is None else members, 0)
    workings = Workings(track.kept, members, diagnosis.faults, cells, track.joined)
    peak, limits, curve = pick((fits.found, fits.limits, curves), result.hypothesis)
    return Estimate(result, peak, limits, workings, at_trials, curve)


def _with_curls_judged(track: Prepared, strength: Array) -> Array:
    """Only a particle that scatters much can have curled. Any other is out of order."""
    scattering = (strength * track.path.radiation_lengths).sum((0, 1))
    scattering *= track.points.n / track.hits.n
    scattering *= 1 if track.cells is None else 4  # cells miss its last cm, where it scatters most
    disordered = (track.status == Status.ok) & track.cut_short & ~(scattering > CURLING)
    return jnp.where(disordered, int(Status.out_of_order), track.status)


def _at_trials(
    options: Options, track: Prepared, block: Block, posterior: Posterior, fit: ScatteringFit
) -> AtTrials | None:
    if (trials := block.trials) is None or block.asked is None:
        return None

    def found() -> AtTrials:
        log_p = jnp.where(jnp.isnan(trials), around_peak(fit, len(trials)), trials)
        value, added = curve_at(options, posterior, fit, log_p)
        return AtTrials(posterior.momenta(jnp.clip(log_p, *fit.limits))[1], value, added)

    return jax.lax.cond(block.asked.any(), found, lambda: AtTrials(*(0 * trials,) * 3))
