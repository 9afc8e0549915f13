"""The likelihood when each kick comes from a mixture of Gaussians, by a Gaussian-sum filter.

A hard kick shows only over the next few hits. So beside the filter in which all recent kicks were
ordinary, one runs for each size and age of the latest hard kick. When the hits have had their say
it is merged back, keeping the mean and the covariance. The views share these hypotheses, as one
scatter bends them both.

Arrays are (views, hypotheses, *batch): the ordinary one first, then by age, then by size.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.kalman.filter import Series, row
from jaxtrack.kalman.step import State, Step, advance, start
from jaxtrack.numerics import log

# How many sizes of hard kick, smallest first, are followed at each age. Large ones show sooner.
FOLLOWED = (4, 4, 2)


def log_likelihood(
    series: Series, law: Callable[[Any], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Less `log_likelihood_offset`. Also the weighted sum of the ordinary kicks' squared strengths.

    `law(step)` gives weights and variances, (1, 1 + sizes, *batch): the ordinary kick, then the
    hard ones.
    """
    series = series.for_trials()
    views = series.steps.rise.shape[1]
    starts = 1 + np.cumsum([0, *FOLLOWED])
    kept = [(s, s + n) for s, n in zip(starts, FOLLOWED[1:], strict=False)]
    retired = np.ones(starts[-1], bool)
    for first, last in kept:
        retired[first:last] = False
    older = starts[-1] - starts[1]

    def extended(law: Array) -> Array:
        return jnp.concatenate([law, jnp.repeat(law[:, :1], older, axis=1)], axis=1)

    def descendants(ordinary: Array, anyone: Array, each: Array) -> Array:
        hard = jnp.repeat(anyone, FOLLOWED[0], axis=1)
        return jnp.concatenate([ordinary, hard, *(each[:, a:b] for a, b in kept)], axis=1)

    def square(step: Step, variance: Array) -> Array:
        return (step.valid * variance[:, :1] ** 2 / (step.weight + 1e-20))[0, 0]

    def visit(index: Any, carry: Any) -> Any:
        states, belief, total, squares = carry
        step, (weight, variance) = row(series.steps, index), law(index)
        share, ordinary = _merged(states, belief, np.flatnonzero(retired))
        _, anyone = _merged(states, belief, np.arange(len(retired)))
        states = jax.tree.map(descendants, ordinary, anyone, states)
        belief = descendants(share, jnp.ones_like(share), belief) * extended(weight)

        states, new = advance(states, step, extended(variance))
        chi2 = _over_views(jnp.add, new.value**2 * new.precision - 1)
        sharpness = new.precision * step.error_variance
        if len(sharpness) == views:
            sharpness = jnp.sqrt(_over_views(jnp.multiply, sharpness))
        least = chi2.min(1, keepdims=True)
        belief = belief * sharpness * jnp.exp((least - chi2) / 2)
        evidence = belief.sum(1, keepdims=True) + 1e-36
        total = total + step.valid * (log(evidence) - least / 2)
        return (
            states,
            belief / evidence + 1e-20,
            total,
            squares + square(step, variance),
        )

    weight, variance = law(0)
    states = start(series.first_variance, row(series.steps, 0), extended(variance))
    belief = jnp.concatenate([weight, 0 * extended(weight)[:, starts[1] :]], axis=1)
    # Steps that are padding in every lane are skipped, so one compiled length serves many.
    longest = series.steps.valid.sum(0).max().astype(int)
    first = states, belief, 0 * belief[:, :1], square(row(series.steps, 0), variance)
    *_, total, squares = jax.lax.fori_loop(1, longest, visit, first)
    return total[0, 0], squares


def _merged(states: State, belief: Array, which: np.ndarray) -> tuple[Array, State]:
    """The belief in some hypotheses, and the one Gaussian with their mean and covariance."""
    belief = belief * np.isin(np.arange(belief.shape[1]), which).reshape(
        -1, *[1] * (belief.ndim - 2)
    )
    share = belief.sum(1, keepdims=True)
    inverse = 1 / share

    def mean(x: Array) -> Array:
        return (belief * x).sum(1, keepdims=True) * inverse

    def shared(x: Array) -> Array:
        return x if len(x) == len(states.aa) else _over_views(jnp.add, x) / len(x)

    offset, slope = mean(states.offset), mean(states.slope)
    a, b = states.offset - offset, states.slope - slope
    spreads = zip(states[2:], (a * a, a * b, b * b), strict=True)
    return share, State(offset, slope, *(mean(own + shared(between)) for own, between in spreads))


def _over_views(operation: Any, x: Array) -> Array:
    """Unlike a reduction, XLA fuses this."""
    return x if len(x) == 1 else operation(x[:1], x[1:])
