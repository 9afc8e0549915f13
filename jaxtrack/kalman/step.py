"""One step of a Kalman filter, for any small state: `predict`, then `update` for each measurement.

The start is exactly diffuse (Koopman, JASA 92 (1997) 1630). The covariance is P + kappa P_inf in
the limit of infinite kappa, and the first measurements use up P_inf, in whatever order they come.
"""

import sys
from typing import NamedTuple

import jax.numpy as jnp

from jaxtrack.kalman import matrices as m
from jaxtrack.kalman.matrices import Entry, Matrix, Symmetric, Vector

_ROUNDING = 0.67  # a share below this power of the machine's epsilon counts as zero


class State(NamedTuple):
    """A Gaussian. `diffuse` is P_inf, and None once measurements have fixed every component."""

    mean: Vector
    covariance: Symmetric
    diffuse: Symmetric | None = None


class Transition(NamedTuple):
    """x -> F x + shift + w, where the process noise w has the covariance Q."""

    matrix: Matrix
    process_noise: Symmetric
    shift: Vector


class Measurement(NamedTuple):
    """A number h . x, with a Gaussian error.

    Attributes:
        projection: h.
        valid: 1, or 0 where it is missing. There it still needs a finite value and a positive
            variance.
        floor: a positive variance that no innovation goes below, needed if `variance` is 0.
    """

    projection: Vector
    value: Entry
    variance: Entry
    valid: Entry = 1
    floor: Entry = None

    @property
    def least_variance(self) -> Entry:
        return self.variance if self.floor is None else self.floor


class Step(NamedTuple):
    """From one site to the next. `real` is 0 for padding, which must come after all real steps."""

    transition: Transition
    measurements: tuple[Measurement, ...]
    real: Entry = 1


class DiffuseTerms(NamedTuple):
    """The terms of 1 / S in 1 / kappa and 1 / kappa^2, and that of the gain in 1 / kappa."""

    first_precision: Entry
    second_precision: Entry
    gain: Vector


class Innovation(NamedTuple):
    """What a measurement adds: the paper's nu, 1 / S and gain K.

    Attributes:
        tests: 1 if it tests the state, and 0 if it is missing or only serves to fix the start.
    """

    value: Entry
    precision: Entry
    gain: Vector
    tests: Entry
    diffuse: DiffuseTerms | None = None


def predict(state: State, transition: Transition) -> State:
    """The state at the next site: x = F x + shift, and P = F P F^T + Q."""
    f = transition.matrix
    return State(
        m.added(m.applied(f, state.mean), transition.shift),
        m.summed(m.congruent(f, state.covariance), transition.process_noise),
        None if state.diffuse is None else m.congruent(f, state.diffuse),
    )


def update(state: State, measurement: Measurement) -> tuple[State, Innovation]:
    """The state given one more measurement, and its innovation.

    With S = h P h + variance and K = P h / S, it is x + K nu, with the covariance P - K S K^T.
    """
    h, valid = measurement.projection, measurement.valid
    cross = m.applied(m.square(state.covariance), h)
    variance = m.total(m.dot(h, cross), measurement.variance)
    value = m.difference(measurement.value, m.dot(h, state.mean))
    if state.diffuse is None:
        precision, diffuse = valid / variance, None
        new = Innovation(value, precision, m.scaled(precision, cross), valid)
        covariance = m.reduced(state.covariance, m.outer(new.gain, cross))
    else:
        unknown = m.applied(m.square(state.diffuse), h)
        fixes = m.product(valid, _stands_out(m.dot(h, unknown), _projected_size(state.diffuse, h)))
        tests = m.difference(valid, fixes)
        precision, first = _share_of(tests, variance), _share_of(fixes, m.dot(h, unknown))
        gain = m.added(m.scaled(precision, cross), m.scaled(first, unknown))
        later_gain = m.scaled(first, m.added(cross, m.scaled(-variance, gain)))
        terms = DiffuseTerms(first, m.product(-variance, m.product(first, first)), later_gain)
        new = Innovation(value, precision, gain, tests, terms)
        explained = m.summed(m.outer(gain, cross), m.outer(later_gain, unknown))
        covariance = m.reduced(state.covariance, explained)
        diffuse = _used_up(state.diffuse, m.outer(m.scaled(first, unknown), unknown))
    if m.is_number(h[0], 1) and m.is_number(valid, 1):
        covariance = _without_cancellation(covariance, measurement, new.gain)
    return State(m.added(state.mean, m.scaled(value, new.gain)), covariance, diffuse), new


def measure(
    state: State, measurements: tuple[Measurement, ...]
) -> tuple[State, tuple[Innovation, ...]]:
    """`update` with each measurement in turn. Their errors must be independent."""
    innovations = []
    for measurement in measurements:
        state, innovation = update(state, measurement)
        innovations.append(innovation)
    return state, tuple(innovations)


def advance(state: State, step: Step) -> tuple[State, tuple[Innovation, ...]]:
    """The filtered state at the end of a step, and the innovations of its measurements."""
    return measure(predict(state, step.transition), step.measurements)


def _without_cancellation(
    covariance: Symmetric, measurement: Measurement, gain: Vector
) -> Symmetric:
    """The first column from P h = K variance, which stays exact for a very precise measurement."""
    rest = measurement.projection[1:]

    def entry(row: int, others: Vector) -> Entry:
        return m.difference(m.product(gain[row], measurement.variance), m.dot(rest, others))

    below = tuple(entry(i, row[1:]) for i, row in enumerate(m.square(covariance)) if i)
    column = (entry(0, below), *below)
    return tuple((first, *row[1:]) for first, row in zip(column, covariance, strict=True))


def _projected_size(matrix: Symmetric, h: Vector) -> Entry:
    """What h P h would be if none of its terms cancelled."""
    return m.dot(tuple(m.product(x, x) for x in h), tuple(row[-1] for row in matrix))


def _stands_out(value: Entry, size: Entry) -> Entry:
    """1 if `value` is more than the rounding error of numbers of this size, and otherwise 0."""
    if isinstance(value, int | float) and (value == 0 or isinstance(size, int | float)):
        return int(abs(value) > sys.float_info.epsilon**_ROUNDING * abs(size))
    value = jnp.asarray(value)
    return (abs(value) > jnp.finfo(value.dtype).eps ** _ROUNDING * abs(size)).astype(value.dtype)


def _share_of(flag: Entry, variance: Entry) -> Entry:
    """flag / variance, for a flag of 0 or 1. The variance may be 0 where the flag is."""
    if isinstance(flag, int | float):
        return flag and 1 / variance
    return flag / jnp.where(flag > 0, variance, 1)


def _used_up(diffuse: Symmetric, known: Symmetric) -> Symmetric:
    """Their difference, with exact zeros for each component of which only rounding is left.

    Its whole row and column go: rounding there would later pass for something still unknown.
    """
    left = m.reduced(diffuse, known)
    unknown = tuple(_stands_out(row[-1], old[-1]) for row, old in zip(left, diffuse, strict=True))
    kept = m.outer(unknown, unknown)
    return m.symmetric(len(left), lambda i, j: m.product(kept[i][j], left[i][j]))
