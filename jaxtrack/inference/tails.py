"""The fit with tails, on tracks that are merged into cells."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.energy_loss import with_straggling
from jaxtrack.inference.goodness import Goodness, goodness_of
from jaxtrack.inference.interpolation import Samples
from jaxtrack.inference.posterior import Interval, Kink, Posterior, ScatteringFit
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.trajectory import Evidence
from jaxtrack.kalman.filter import run_filter
from jaxtrack.measurements.cells import Cells
from jaxtrack.measurements.path import Path
from jaxtrack.numerics import choose, pick, running_sum, with_derivatives_of

_HARD_PULL, _KINK_PULL = 3.5, 7.0  # standard deviations of a kick, hit errors included


def sample_likelihood(
    options: Options, setup: Setup, samples: Samples, cells: Cells
) -> tuple[Samples, Samples, Array]:
    """One round: more samples of each hypothesis's curve, and which tracks need still more."""
    setup, samples, cells = jax.lax.stop_gradient((setup, samples, cells))

    def extend(hypothesis: Hypothesis, own: Samples) -> Any:
        posterior = posterior_of(options, setup, cells, hypothesis)
        # Steps that are padding in every lane are skipped, so one compiled length serves many.
        curve = partial(curve_with_tails, options, posterior, steps=cells.sums.n.max() - 1)
        return own.extended(curve, partial(posterior.log_prior, options.prior), cells.sums.n > 2)

    samples, again = setup.for_each_hypothesis(extend, samples)
    return samples, samples, again.any(0)


def fit_with_tails(options: Options, setup: Setup, cells: Cells, samples: Samples) -> ScatteringFit:
    """The momentum under each hypothesis, from the samples of its curve."""

    def fit(hypothesis: Hypothesis, own: Samples) -> ScatteringFit:
        posterior = posterior_of(options, setup, cells, hypothesis)
        log_prior = partial(posterior.log_prior, options.prior)
        places = jnp.where(own.real, own.log_p, own.log_p[0])
        value = with_derivatives_of(lambda x: curves(options, *x), (posterior, places), own.value)
        found = own._replace(value=value).maximum(log_prior)
        limits = jnp.stack([own.grid[0], own.grid[-1]])
        if options.with_range:
            at_rest = curve_with_tails(options, posterior, limits[0]) + log_prior(limits[:1])[0]
            found = found._replace(at_lower_limit=at_rest)
        narrow = options.rounded(found)
        momentum = alone = posterior.interval(narrow, limits)
        assert narrow.outer is not None
        low, high = narrow.outer
        outer = posterior.interval(narrow._replace(low=low, high=high), limits)
        if options.model.straggling:
            momentum = with_straggling(posterior, options.materials, momentum, narrow)
        momentum = _wide_enough(momentum, alone.p, outer)
        lowest = posterior.momenta(options.rounded(limits[:1]))[1][0]
        return ScatteringFit(momentum, found, lowest, *_examined(options, posterior, narrow.log_p))

    return setup.for_each_hypothesis(fit, samples)


def _wide_enough(fit: Interval, peak: Array, outer: Interval) -> Interval:
    """Let three errors in 1 / p reach the ends of the `outer` interval around the same `peak`.

    They do so anyway, unless the curve levels off: a short track that seems to stop may be fast.
    """
    peak, outer = jax.lax.stop_gradient((peak, outer))
    low, high = (fit.p * 3 / (2 + peak / end) for end in outer[1:])
    wider = Interval(fit.p, jnp.minimum(fit.low, low), jnp.maximum(fit.high, high))
    return choose(jnp.isfinite(peak), wider, fit)


def posterior_of(options: Options, setup: Setup, cells: Cells, hypothesis: Hypothesis) -> Posterior:
    path = cells.path(setup.detector, options.views, correlated=options.correlated)
    return Posterior.of(*options.rounded((path, *hypothesis)))


def curve_with_tails(
    options: Options, posterior: Posterior, log_p: Array, steps: Array | None = None
) -> Array:
    """What the fit maximises, apart from a user's prior, at one trial for each track."""
    posterior, trial = options.ample((posterior, log_p))
    value, correction = posterior.with_tails(options, trial, steps)
    return (value + correction if options.prior is None else value).astype(log_p.dtype)


def curves(options: Options, posterior: Posterior, log_p: Array) -> Array:
    """The same at several trials."""
    return jax.lax.map(partial(curve_with_tails, options, posterior), log_p)


def _examined(options: Options, posterior: Posterior, log_p: Array) -> tuple[Kink, Goodness]:
    """From a Gaussian filter that expects the ordinary kicks and the smallest hard ones."""
    posterior, log_p = options.ample(jax.lax.stop_gradient((posterior, log_p)))
    path, p = posterior.path, posterior.slowing.profile(jnp.exp(log_p))[0]
    (often, seldom, *_), (narrow, wide, *_) = posterior.scattering_law(options, p)
    usual = (often * narrow + seldom * wide) / (often + seldom)

    space = path.per_step().series().state_space()
    kick = Evidence.along(path.per_step(), usual).of_kicks(path.lever)
    angle = kick.score / (kick.precision + 1e-30)
    significance, square = (angle * kick.score * path.valid).sum(1), (angle**2).sum(1)
    # A hard kick belongs to the model. Unforeseen, it would pull the next cells all one way.
    beside = jnp.pad(significance, ((1, 1), (0, 0)))
    hard = (significance > _HARD_PULL**2) & (significance >= jnp.maximum(beside[2:], beside[:-2]))
    _, (_, innovations) = run_filter(space, usual + jnp.where(hard, square, 0)[:, None])
    pulls = [new.value * new.precision**0.5 for new in innovations]
    counted = path.valid[1:] > 0 if path.jump is None else (path.valid * (path.jump == 0))[1:] > 0
    if path.coordinates is not None:  # the first four only fix the start
        counted &= running_sum(path.coordinates.valid.sum(1, keepdims=True))[1:-1] >= 4
    tested = [
        jnp.broadcast_to(counted & (new.precision > 0), pull.shape)
        for new, pull in zip(innovations, pulls, strict=True)
    ]
    goodness = goodness_of(
        jnp.concatenate(pulls, 1), jnp.concatenate(tested, 1), posterior.slowing.backward
    )
    return _hardest_kink(path, significance, jnp.sqrt(square)), goodness


def _hardest_kink(path: Path, significance: Array, angle: Array) -> Kink:
    """The most significant kick, if it is a hard one."""
    head = path.paths[0].sum(0) / path.paths[1].sum(0) * path.length[0]
    place = (head + running_sum(path.length) - path.lever)[:, 0]
    kink = pick(Kink(place, angle), significance.argmax(0))
    return jax.tree.map(lambda x: jnp.where(significance.max(0) > _KINK_PULL**2, x, jnp.nan), kink)
