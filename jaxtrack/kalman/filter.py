"""The filter as a scan along tracks, and the likelihood from its innovations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman.step import Innovation, State, Step, advance, start
from jaxtrack.numerics import log

LOG_2PI = 1.8378770664093453


class Series(NamedTuple):
    """Tracks as the filter sees them.

    Attributes:
        first_variance: (views, *batch) of the first hit's error.
        steps: arrays of (steps, views, *batch), the padding last. Any axis but the first may have
            length 1.
    """

    first_variance: Array
    steps: Step

    def for_trials(self) -> "Series":
        """With room for an axis of trials, ahead of the batch."""
        steps = jax.tree.map(lambda x: x[:, :, None], self.steps)
        return Series(self.first_variance[:, None], steps)


class Misfit(NamedTuple):
    """Sums of nu^2 / S - 1 and ln(S / error_variance), over views and hits from the third on."""

    excess_chi2: Array
    log_determinant: Array

    @property
    def log_likelihood(self) -> Array:
        return -(self.excess_chi2 + self.log_determinant) / 2


def misfit(series: Series, strength: Array) -> Misfit:
    """Filter the tracks, with the variance strength * weight for the angle of each step.

    `strength` is (steps or 1, 1, *batch).
    """
    steps = series.steps
    constant = len(strength) == 1
    rescale = 2.0 ** (50 if strength.dtype == jnp.float32 else 100)

    def visit(carry: Any, inputs: Any) -> tuple[Any, None]:
        (state, chi2, product, scalings), (step, own_strength) = carry, inputs
        kick = (strength[0] if constant else own_strength) * step.weight
        state, new = advance(state, step, kick)
        # Summed about what is expected of a hit, so that float32 can hold it.
        chi2 = chi2 + step.valid * (new.value**2 * new.precision - 1)
        # Logarithms are dear, so the factors are multiplied, and rescaled before they underflow.
        product = product * jnp.where(step.valid > 0, new.precision * step.error_variance, 1)
        small = product < 1 / rescale
        return (state, chi2, jnp.where(small, product * rescale, product), scalings + small), None

    state = start(series.first_variance, row(steps, 0), strength[0] * steps.weight[0])
    rest = row((steps, None if constant else strength), slice(1, None))
    first = state, 0 * state.slope, 1 + 0 * state.bb, 0 * state.bb
    (_, chi2, product, scalings), _ = jax.lax.scan(visit, first, rest)
    log_determinant = scalings * math.log(rescale) - jnp.log(product)
    return Misfit(chi2.sum(0), jnp.broadcast_to(log_determinant, chi2.shape).sum(0))


def degrees_of_freedom(series: Series) -> Array:
    return series.steps.valid[1:, 0].sum(0) * series.steps.rise.shape[1]


def log_likelihood_offset(series: Series) -> Array:
    """What `misfit` leaves out of the log-likelihood: the part that no strength changes."""
    later = row(series.steps, slice(1, None))
    terms = later.valid * (1 + LOG_2PI + log(later.error_variance))
    return -terms.sum(0).mean(0) * later.rise.shape[1] / 2


def log_likelihood(series: Series, strength: Array) -> Array:
    """The log-density of the later hits given the first two: the paper's sum of ln beta_n."""
    return misfit(series, strength).log_likelihood + log_likelihood_offset(series)


def run_filter(
    series: Series, kicks: Array, record: Callable[[State, Innovation], Any]
) -> tuple[State, Any]:
    """The state at the second hit, and what `record` keeps of each hit after it."""

    def visit(state: State, inputs: tuple[Step, Array]) -> tuple[State, Any]:
        state, innovation = advance(state, *inputs)
        return state, record(state, innovation)

    second = start(series.first_variance, row(series.steps, 0), row(kicks, 0))
    return second, jax.lax.scan(visit, second, row((series.steps, kicks), slice(1, None)))[1]


def row(arrays: Any, index: int | slice | Array) -> Any:
    """Index the first axis of every array in a tree."""
    return jax.tree.map(lambda x: x[index], arrays)


def prepend(first: Any, rest: Any) -> Any:
    """Put one more row ahead of every array in a tree."""
    return jax.tree.map(
        lambda x, xs: jnp.concatenate([jnp.broadcast_to(x, xs.shape[1:])[None], xs]), first, rest
    )
