"""The last stage: each track's likeliest hypothesis, its momentum and its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtrack.inference.diagnosis import Diagnosis, Kink
from jaxtrack.inference.goodness import POOR_FIT, Goodness
from jaxtrack.inference.maximum import ScatteringFit
from jaxtrack.inference.posterior import Interval
from jaxtrack.inference.preparation import Block, Prepared
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.numerics import choose, pick

# The log-likelihood ratio against stopping that refutes it. Chance exceeds the first for one in a
# hundred. The second is five standard deviations: it serves where the ratio is less well known,
# with Gaussian kicks, or where a particle may stop anywhere before the next layer.
_NOT_STOPPING, _SURELY_NOT_STOPPING = 2.7, 12.5
_WILD_CHI2, _FEWEST_DEGREES = 10.0, 40  # bad stretches alone do not raise it that many times
_AT_REST = 1.1  # p / p_min, below which a particle that is said to leave seems to stop
# Shares of its hits. With under the first a track is a poor fit, and under the second no curl.
MOST_HITS, _FEW_HITS = 0.5, 0.1


class Alternatives(NamedTuple):
    """A row for each particle or each direction, at the best of the other."""

    log_likelihood: Float[Array, "alternatives tracks"]
    momentum: Interval


class Numbers(NamedTuple):
    """Of the likeliest hypothesis, and at the particle's first hit. NaN where there is no fit."""

    momentum: Interval
    p_end: Float[Array, " tracks"]
    by_scattering: Interval
    by_range: Float[Array, " tracks"] | None
    length: Float[Array, " tracks"]
    chi2: Float[Array, " tracks"]
    direction: Float[Array, "3 tracks"]
    sigma_angle: Float[Array, " tracks"]
    p_min: Float[Array, " tracks"] | None
    kink: Kink | None
    goodness: Goodness | None
    particles: Alternatives
    directions: Alternatives


class Result(NamedTuple):
    """`span` has the numbers of the particle's first hit that is fitted, and of its last."""

    status: Int[Array, " tracks"]
    fitted: Bool[Array, " tracks"]
    span: Int[Array, "2 tracks"]
    n_hits: Float[Array, " tracks"]
    ndf: Float[Array, " tracks"]
    n_breaks: Int[Array, " tracks"] | None
    n_joined: Int[Array, " tracks"] | None
    hypothesis: Int[Array, " tracks"]
    numbers: Numbers


def conclude(
    options: Options,
    setup: Setup,
    status: Array,
    scattering: ScatteringFit,
    diagnosis: Diagnosis,
    block: Block,
    track: Prepared,
) -> Result:
    stops, cut_short = block.stops, track.cut_short
    momenta, height, fitted = scattering.momentum, scattering.found.height, status == Status.ok
    (trajectory, kink, goodness, _), by_range, p_range = diagnosis, scattering.by_range, None
    p_end = jnp.where(momenta.p == jnp.inf, jnp.inf, jnp.exp(scattering.found.log_p))
    if by_range is not None and stops is not None:
        p_range = choose(stops & ~cut_short, by_range.p, jnp.nan * by_range.p)
        at_rest = scattering.found.at_lower_limit
        refuting = (
            _NOT_STOPPING if options.is_bulk and options.model.tails else _SURELY_NOT_STOPPING
        )
        stopped = stops & ~cut_short & (at_rest.max(0) > height.max(0) - refuting)
        if options.is_bulk and scattering.as_straight is not None:  # too short for that ratio
            stopped &= scattering.as_straight.min(0) < 0
        momenta, height = choose(stopped, (by_range, at_rest), (momenta, height))
        p_end = jnp.where(stopped, 0, p_end)
        status = jnp.where(fitted & stops & ~stopped, int(Status.does_not_stop), status)
    best = height.argmax(0)
    momentum, backward = pick(momenta, best), jnp.asarray(setup.hypotheses.backward)[best]
    straight = (status == Status.ok) & (momentum.p == jnp.inf)
    status = jnp.where(straight, int(Status.straight), status)
    if goodness is not None:
        pull = jnp.where(backward, -1, 1) * goodness.direction_pull
        goodness = goodness._replace(direction_pull=pull)
        poor = (status == Status.ok) & (goodness.probability < POOR_FIT)
        status = jnp.where(poor, int(Status.poor_fit), status)
    span = track.span()
    doubtful = trajectory.n_hits < MOST_HITS * block.hits.n
    if track.cells is not None:
        expected = jnp.maximum(trajectory.ndf, _FEWEST_DEGREES) * track.cells.hits.scatter.factor
        doubtful |= trajectory.chi2 > _WILD_CHI2 * expected
    if block.leaves is not None and scattering.p_min is not None:
        doubtful |= block.leaves & (momentum.p < _AT_REST * pick(scattering.p_min, best))
    usable = (status == Status.ok) | (status == Status.straight)
    status = jnp.where(usable & doubtful, int(Status.poor_fit), status)
    disordered = fitted & cut_short & (trajectory.n_hits < _FEW_HITS * block.hits.n)
    status, fitted = jnp.where(disordered, int(Status.out_of_order), status), fitted & ~disordered
    # A NaN under any hypothesis leaves the choice among them open.
    sound = jnp.isfinite(height.sum(0) + momentum.low + trajectory.chi2)
    sound &= (momentum.p > 0) & (momentum.high >= momentum.low)
    status = jnp.where(fitted & ~sound, int(Status.failed), status)

    directions, variances = trajectory.end_directions, trajectory.end_variances
    ways = 1 + options.both_directions
    if kink is not None:
        kink = kink._replace(at=jnp.where(backward, trajectory.length - kink.at, kink.at))
    table = jax.tree.map(lambda x: x.reshape(-1, ways, len(best)), Alternatives(height, momenta))
    numbers = Numbers(
        momentum=momentum,
        p_end=pick(p_end, best),
        by_scattering=pick(scattering.momentum, best),
        by_range=pick(p_range, best),
        length=trajectory.length,
        chi2=trajectory.chi2,
        direction=jnp.where(backward, -directions[1], directions[0]),
        sigma_angle=jnp.sqrt(jnp.where(backward, variances[1], variances[0])),
        p_min=pick(scattering.p_min, best),
        kink=kink,
        goodness=goodness,
        particles=_best_row(jax.tree.map(lambda x: x.swapaxes(0, 1), table)),
        directions=_best_row(table),
    )
    fitted &= sound
    numbers = jax.tree.map(lambda x: jnp.where(fitted, x, jnp.nan), numbers)
    ndf = jnp.where(fitted, trajectory.ndf, 0)
    span = jnp.where(backward, span[::-1], span)
    joined = None if track.joined is None else track.joined.sum(0) * fitted
    counts = trajectory.n_hits, ndf, trajectory.n_breaks, joined
    return Result(status, fitted, span, *counts, best, numbers)


def _best_row(table: Alternatives) -> Alternatives:
    return pick(table, table.log_likelihood.argmax(0))
