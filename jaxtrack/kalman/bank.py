"""The likelihood when any step may hold a rare event, by a bank of interacting filters.

An event, such as a hard kick, shows only over the next few sites. So beside the calm filter, one
runs for each kind of event that may have happened lately. In every step each gives a share of its
weight back to the calm one, and takes in the events that happen there. Merging keeps the mean and
the covariance, and Bayes's rule weighs the filters (Blom and Bar-Shalom, IEEE Trans. Autom.
Control 33 (1988) 780). No choice is made, so the likelihood is smooth in all that it is given.

Arrays are (views or 1, filters, trials, tracks), and the calm filter comes first. The views share
the weights, as one scatter bends them both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.kalman import matrices as m
from jaxtrack.kalman.filter import LOG_2PI, StateSpace
from jaxtrack.kalman.step import Innovation, Measurement, State, Step, advance, measure
from jaxtrack.numerics import choose, computed_once, log


class Events(NamedTuple):
    """What may happen in one step.

    Attributes:
        chance: of each filter's event. The calm filter's is that of none, so that they add to 1.
        release: the share of its weight that each filter gives to the calm one, whose own is 1.
        step: makes the `Step`, given the share of each filter in which its event happens now.
        tally: anything that the caller wants summed over the steps.
        doubted: so many filters before the last are for a bad site, which only the next site tells
            from a kick. All that they do not release goes to the last, whose chance is 0.
    """

    chance: Array
    release: Array
    step: Callable[[Any], Step]
    tally: Any = 0.0
    doubted: int = 0


class Weighed(NamedTuple):
    """`value + constant` is the log-density, as `misfit` normalises it. Events move `value`."""

    value: Array
    constant: Array
    tally: Any


def log_likelihood(
    start: StateSpace, events: Callable[[Any], Events], steps: int | Array, room: int | None = None
) -> Weighed:
    """Of the first `steps` steps. Reverse mode needs a `room` that they never exceed.

    `start` gives the prior and the first site, and `events` takes a step's index.
    """

    def added(
        sums: Weighed, real: Any, evidence: Array, constant: Any, tally: Any = 0.0
    ) -> Weighed:
        value, constant = sums.value + real * evidence, sums.constant + real * constant
        return Weighed(value, constant, sums.tally + tally)

    def visit(index: Any, carry: Any) -> Any:
        states, belief, sums = carry
        now = events(index)
        states, calm, belief, fresh = _interaction(states, belief, now)
        step = now.step(fresh)
        states, innovations = advance(computed_once(lambda: _mixed(states, calm, fresh)), step)
        belief, evidence, constant = _reweighted(belief, step.measurements, innovations)
        return states, belief, added(sums, step.real, evidence, constant, now.tally)

    now = events(0)
    step = now.step(1.0)
    states, innovations = start.second_site(step)
    belief = now.chance + jnp.zeros_like(states.mean[0][:1])
    sums = Weighed(jnp.zeros_like(belief[:, :1]), jnp.zeros_like(step.real), now.tally)
    if start.tests_at_start:
        belief, *evidence = _reweighted(belief, start.first, measure(start.prior, start.first)[1])
        sums = added(sums, 1, *evidence)
        belief, *evidence = _reweighted(belief, step.measurements, innovations)
        sums = added(sums, step.real, *evidence)

    # Reverse mode would store hundreds of arrays for each step, and is faster if it redoes them.
    @partial(jax.checkpoint, prevent_cse=False)
    def if_needed(index: Any, carry: Any) -> Any:
        return jax.lax.cond(index < steps, visit, lambda _, same: same, index, carry)

    end, body = (steps, visit) if room is None else (room, if_needed)
    value, constant, tally = jax.lax.fori_loop(1, end, body, (states, belief, sums))[2]
    return Weighed(value[0, 0], constant[0, 0], tally)


def _interaction(states: State, belief: Array, events: Events) -> tuple[State, State, Array, Array]:
    """The states, the calm one, each filter's prior weight, and its share that starts there."""
    released = belief * events.release
    (calm, weight), kept = _merged(states, released), belief - released
    kind = np.arange(belief.shape[1]).reshape(-1, *[1] * (belief.ndim - 2))
    if events.doubted:
        each = State(*states[:2]), kept
        bad = _merged(*jax.tree.map(lambda x: x[:, -1 - events.doubted : -1], each))
        own, kept = choose(kind == kind.max(), bad, each)
        kept *= (kind == kind.max()) | (kind < kind.max() - events.doubted)
        states = own._replace(diffuse=states.diffuse)
    new = events.chance * jnp.where(kind == 0, weight, 1)
    prior = new + kept * events.chance[:, :1]
    return states, calm, *computed_once(lambda: (prior, new / prior))


def _merged(states: State, weights: Array) -> tuple[State, Array]:
    """One Gaussian with the mean and the covariance of these, and their total weight."""
    weight = computed_once(lambda: _over_filters(weights))
    share = computed_once(lambda: weights * (1 / weight))
    centre = computed_once(lambda: tuple(_over_filters(share * x) for x in states.mean))
    spread = _spread(states, tuple(x - y for x, y in zip(states.mean, centre, strict=True)))
    covariance = jax.tree.map(
        lambda own, between: _over_filters(share * (own + between)), states.covariance, spread
    )
    return computed_once(lambda: State(centre, covariance)), weight


def _mixed(states: State, calm: State, fresh: Array) -> State:
    apart = tuple(x - y for x, y in zip(calm.mean, states.mean, strict=True))
    covariance = jax.tree.map(
        lambda own, new, between: (1 - fresh) * (own + fresh * between) + fresh * new,
        states.covariance,
        calm.covariance,
        _spread(states, apart),
    )
    return State(m.added(states.mean, m.scaled(fresh, apart)), covariance, states.diffuse)


def _spread(states: State, apart: m.Vector) -> m.Symmetric:
    """What means this far apart add to a covariance. Views share it, however they are turned."""
    return jax.tree.map(lambda x: _over_views(jnp.add, x) / len(x), m.outer(apart, apart))


def _reweighted(
    belief: Array, measurements: tuple[Measurement, ...], innovations: tuple[Innovation, ...]
) -> tuple[Array, Array, Any]:
    """Bayes's rule: the new weights of the filters, and the log of the evidence in two parts."""
    chi2: Any = 0
    sharpness: Any = 1
    constant: Any = 0
    for measurement, new in zip(measurements, innovations, strict=True):
        if m.is_number(new.tests, 0):
            continue
        unit = measurement.least_variance[:, :1]
        chi2 = m.total(chi2, m.product(new.tests, new.value**2 * new.precision - 1))
        sharpness = m.product(sharpness, m.total(new.precision * unit, m.difference(1, new.tests)))
        tests = new.tests if isinstance(new.tests, int) else new.tests[:, :1, :1]
        constant -= tests * (1 + LOG_2PI + log(unit)) / 2
    if isinstance(chi2, int):  # these measurements only fix the start
        return belief, jnp.zeros_like(belief[:, :1]), 0
    constant = _over_views(jnp.add, constant) * (len(chi2) // len(constant))
    if len(sharpness) == len(chi2):  # otherwise two views share it, and it stands for both
        sharpness = jnp.sqrt(_over_views(jnp.multiply, sharpness) + 1e-36)
    chi2 = computed_once(lambda: _over_views(jnp.add, chi2))
    least = computed_once(lambda: jax.lax.stop_gradient(_over_filters(chi2, jnp.minimum)))
    belief = computed_once(lambda: belief * sharpness * jnp.exp(jnp.maximum(least - chi2, -90) / 2))
    evidence = computed_once(lambda: _over_filters(belief) + 1e-36)
    return belief * (1 / evidence) + 1e-15, log(evidence) - least / 2, constant


def _over_filters(x: Array, operation: Any = jnp.add) -> Array:
    """Unlike a reduction, XLA fuses and vectorises this."""
    total = x[:, :1]
    for index in range(1, x.shape[1]):
        total = operation(total, x[:, index : index + 1])
    return total


def _over_views(operation: Any, x: Array) -> Array:
    return x if len(x) == 1 else operation(x[:1], x[1:])
