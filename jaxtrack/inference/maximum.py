"""The momentum and its interval under one hypothesis, from the scattering and from the range."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.energy_loss import by_range, with_straggling
from jaxtrack.inference.posterior import Interval, Posterior
from jaxtrack.inference.search import EDGE, Found, by_autodiff, by_differences, search
from jaxtrack.inference.setup import Hypothesis, Options
from jaxtrack.inference.tails import TRUST, with_tails
from jaxtrack.inference.trials import TRIALS, Sampled, Scale, sampled
from jaxtrack.measurements.path import Path
from jaxtrack.numerics import choose

_GRID_POINTS = 12
_DIFFERENCE = 2e-3  # in log_p, for the derivatives


class Mapped(NamedTuple):
    """The curve under a model with tails.

    Attributes:
        likelihood, centring: the terms of `WithTails`, against the places of `scale`.
    """

    scale: Scale
    likelihood: Sampled
    centring: Sampled
    constant: Array


class ScatteringFit(NamedTuple):
    """The momentum from the scattering alone, and the peak in `log_p` that it comes from.

    Attributes:
        limits: of the search.
        by_range: the momentum of a particle that stops at its last hit, if asked for.
        p_min: with tails, the least momentum that reaches the last hit.
        as_straight: with tails, ln L of a straight line less that of a particle that stops.
    """

    momentum: Interval
    found: Found
    limits: Array
    by_range: Interval | None = None
    p_min: Array | None = None
    mapped: Mapped | None = None
    as_straight: Array | None = None


def best_momentum(options: Options, path: Path, hypothesis: Hypothesis) -> ScatteringFit:
    posterior = Posterior.of(path, *hypothesis)
    fit = (_with_tails if options.model.tails else _gaussian)(options, posterior)
    if not options.with_range:
        return fit
    # In a bulk the track is seen to its end. In a stack it ends before the next plane.
    stopped = by_range(path, *hypothesis, options.materials, overshoot=float(not options.is_bulk))
    return fit._replace(by_range=stopped)


def curve_at(
    options: Options, posterior: Posterior, fit: ScatteringFit, log_p: Array
) -> tuple[Array, Array]:
    """The log-density of the points at (trials, tracks), and what the fit adds to that."""
    log_p = jnp.clip(log_p, *fit.limits)
    added = posterior.log_prior(options.prior, log_p)
    if fit.mapped is None:
        return posterior.gaussian(log_p, normalised=True), added
    scale, likelihood, centring, constant = fit.mapped
    place = scale.place(log_p).astype(constant.dtype)
    value = likelihood(place).astype(log_p.dtype) + constant
    return value, added + (centring(place) if options.prior is None else 0)


def _with_tails(options: Options, posterior: Posterior) -> ScatteringFit:
    scale, quick = Scale.of(posterior), options.ample(posterior)
    assert quick.path.stated is not None
    like, trust = quick.slowing.total[0], TRUST / quick.path.stated.interval_scale**2

    def log_prior(place: Array) -> Array:
        if options.prior is None:
            return jnp.zeros_like(place)
        return posterior.log_prior(options.prior, scale.log_p(place)).astype(place.dtype)

    def curve(place: Array) -> Any:
        terms = with_tails(options, quick, scale.log_p(place).astype(place.dtype))
        terms = terms._replace(value=_past_rounding(terms.value, place))
        return jax.tree.map(lambda x: trust * x, terms)

    def total(terms: Any) -> Array:
        return terms.value + (terms.centring if options.prior is None else 0)

    middle, terms = sampled(curve, total, log_prior, like)
    through = partial(Sampled.through, middle)
    mapped = Mapped(scale, through(terms.value), through(terms.centring), terms.constant[0])
    found = through(total(terms)).maximum(log_prior)
    assert found.outer is not None
    places = scale.log_p(jnp.stack([*found[:3], *found.outer]))
    found = Found(places[0], places[1], places[2], found.height, found.at_lower_limit)

    near, limits, (low, high) = options.ample((found, scale.limits, places[3:]))
    momentum = alone = quick.interval(near, limits)
    if options.model.straggling:
        momentum = with_straggling(quick, options.materials, momentum, near)
    wider = quick.interval(near._replace(low=low, high=high), limits)
    momentum, lowest = _wide_enough(momentum, alone.p, wider), quick.momenta(limits[:1])[1][0]
    as_straight = terms.value[TRIALS - 1] - terms.value[0]
    return ScatteringFit(momentum, found, scale.limits, None, lowest, mapped, as_straight)


def _past_rounding(values: Array, place: Array) -> Array:
    """At the slowest trial a step may scatter by so many hit errors that float32 gives NaN.

    If the curve rises after that trial, it is far from the peak, and a line stands in for it.
    """
    first, second, third = values[:1], values[1:2], values[2:3]
    lost = jnp.isnan(first) & (place[:1] == 0) & (third > second)
    return jnp.concatenate([jnp.where(lost, 2 * second - third, first), values[1:]])


def _wide_enough(fit: Interval, peak: Array, outer: Interval) -> Interval:
    """Let three errors in 1 / p reach the ends of the `outer` interval around the same `peak`.

    They do so anyway, unless the curve levels off: a short track that seems to stop may be fast.
    """
    peak, outer = jax.lax.stop_gradient((peak, outer))
    low, high = (fit.p * 3 / (2 + peak / end) for end in outer[1:])
    wider = Interval(fit.p, jnp.minimum(fit.low, low), jnp.maximum(fit.high, high))
    return choose(jnp.isfinite(peak), wider, fit)


def _gaussian(options: Options, posterior: Posterior) -> ScatteringFit:
    still = jax.lax.stop_gradient(posterior)
    grid = still.grid(_GRID_POINTS)
    found = _exact_maximum(options, posterior, still.rough(options.prior), grid)
    limits = jnp.stack([grid[0], grid[-1]])
    return ScatteringFit(posterior.interval(found, limits), found, limits)


def _exact_maximum(options: Options, posterior: Posterior, rough: Any, grid: Array) -> Found:
    posterior, grid = options.rounded((posterior, grid))
    curve = partial(jax.lax.stop_gradient(posterior).gaussian, prior=options.prior)
    if not (options.differentiable or options.derivatives):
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
