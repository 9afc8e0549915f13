"""The filter as a scan along tracks, and the likelihood from its innovations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman import matrices as m
from jaxtrack.kalman.step import Innovation, Measurement, State, Step, advance, measure
from jaxtrack.numerics import log, row

LOG_2PI = 1.8378770664093453


class StateSpace(NamedTuple):
    """Tracks as the filter sees them.

    Entries are arrays of (views, *batch). Views are independent of each other, and those with
    equal errors have a covariance axis of length 1, so that they share its recursion.

    Attributes:
        prior: the state at the first site, before its measurements `first`.
        rows: arrays with a row for each step.
        step: makes a `Step` from one of those rows, and the strength of its process noise.
        starts_in_two: whether the first two sites always fix the state. Only they then need the
            diffuse terms, which halves the work.
    """

    prior: State
    first: tuple[Measurement, ...]
    rows: Any
    step: Callable[[Any, Any], Step]
    starts_in_two: bool = False

    @property
    def tests_at_start(self) -> bool:
        """Whether the first two sites may measure more than it takes to fix the state."""
        return not self.starts_in_two or len(self.first) > 1

    def second_site(self, step: Step) -> tuple[State, tuple[Innovation, ...]]:
        """The filtered state after the first step, in the shapes that a scan must carry."""
        state, innovations = advance(measure(self.prior, self.first)[0], step)
        state = state._replace(diffuse=None) if self.starts_in_two else state
        spreads = _broadcast(state[1:], like=(state[1:], step.real))
        return State(_broadcast(state.mean, like=(state.mean, spreads)), *spreads), innovations

    def scan(
        self,
        strength: Array,
        visit: Callable[[Any, Step, Any], tuple[Any, Any]],
        carry: Any,
        extra: Any = None,
        reverse: bool = False,
    ) -> tuple[Any, Any]:
        """`jax.lax.scan` of `visit(carry, step, a row of extra)` over all steps but the first."""
        constant = len(strength) == 1

        def body(carry: Any, inputs: Any) -> tuple[Any, Any]:
            (own, own_strength), extra = inputs
            return visit(carry, self.step(own, strength[0] if constant else own_strength), extra)

        rows = row((self.rows, None if constant else strength), slice(1, None))
        return jax.lax.scan(body, carry, (rows, extra), reverse=reverse)

    def first_step(self, strength: Array) -> Step:
        return self.step(row(self.rows, 0), strength[0])


class Misfit(NamedTuple):
    """Sums over views, and over the measurements that test the state.

    Attributes:
        excess_chi2: of nu^2 / S - 1.
        log_determinant: of ln(S / the measurement's least variance).
        constant: of the rest of -2 ln L, which no process noise changes. 0 unless asked for.
    """

    excess_chi2: Array
    log_determinant: Array
    constant: Array

    @property
    def log_likelihood(self) -> Array:
        return -(self.excess_chi2 + self.log_determinant + self.constant) / 2


def misfit(space: StateSpace, strength: Array, *, normalised: bool = False) -> Misfit:
    """Filter the tracks. `strength` is (steps or 1, 1, *batch).

    If `normalised`, the log-likelihood is the log-density of the later measurements given those
    that fix the start: the paper's sum of ln beta_n.
    """
    rescale = 2.0 ** (50 if strength.dtype == jnp.float32 else 100)

    def add(sums: Any, real: Any, measurements: Any, innovations: Any) -> Any:
        chi2, product, scalings, constant = sums
        for measurement, new in zip(measurements, innovations, strict=True):
            counted, floor = m.product(real, new.tests), measurement.least_variance
            # Summed about what is expected of a measurement, so that float32 can hold it.
            chi2 = chi2 + counted * (new.value**2 * new.precision - 1)
            # Logarithms are slow, so factors are multiplied, and rescaled before they underflow.
            product = product * jnp.where(counted > 0, new.precision * floor, 1)
            small = product < 1 / rescale
            product, scalings = jnp.where(small, product * rescale, product), scalings + small
            if normalised:
                constant = constant + counted * (1 + LOG_2PI + log(jnp.asarray(floor)))
        return chi2, product, scalings, constant

    def visit(carry: Any, step: Step, _: None) -> tuple[Any, None]:
        state, innovations = advance(carry[0], step)
        return (state, add(carry[1], step.real, step.measurements, innovations)), None

    step = space.first_step(strength)
    state, innovations = space.second_site(step)
    zero = jnp.zeros_like(state.covariance[0][0])
    sums = jnp.zeros_like(state.mean[0]), 1 + zero, zero, zero
    if space.tests_at_start:
        sums = add(sums, 1, space.first, measure(space.prior, space.first)[1])
        sums = add(sums, step.real, step.measurements, innovations)
    (_, (chi2, product, scalings, constant)), _ = space.scan(strength, visit, (state, sums))
    log_determinant = scalings * math.log(rescale) - jnp.log(product)
    return Misfit(
        *(jnp.broadcast_to(x, chi2.shape).sum(0) for x in (chi2, log_determinant, constant))
    )


def log_likelihood(space: StateSpace, strength: Array) -> Array:
    """The log-density of the later measurements, given those that fix the start."""
    return misfit(space, strength, normalised=True).log_likelihood


def run_filter(space: StateSpace, strength: Array) -> tuple[Any, Any]:
    """(state, innovations) at the second site, and the same with a row for each later site."""

    def visit(state: State, step: Step, _: None) -> tuple[State, Any]:
        state, innovations = advance(state, step)
        return state, (state, innovations)

    second = space.second_site(space.first_step(strength))
    return second, space.scan(strength, visit, second[0])[1]


def _broadcast(entries: Any, like: Any) -> Any:
    """Every entry as an array of the shape and type that those of `like` have together."""
    leaves = jax.tree.leaves(like)
    shape, dtype = jnp.broadcast_shapes(*map(jnp.shape, leaves)), jnp.result_type(*leaves)
    return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(x, dtype), shape), entries)
