"""The likelihood when the process noise is a mixture of Gaussians, by a Gaussian-sum filter.

A hard kick shows only over the next few sites. So beside the filter in which all recent kicks were
ordinary, one runs for each size and age of the latest hard kick. When the measurements have had
their say it is merged back, keeping the mean and the covariance. The views share these components,
as one scatter bends them both.

Arrays are (views, components, *batch). The ordinary component comes first. Each size of hard kick
has a ring of components, in which the newest takes the place of the oldest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.kalman import matrices as m
from jaxtrack.kalman.filter import StateSpace
from jaxtrack.kalman.step import State, advance, measure
from jaxtrack.numerics import choose, computed_once, log, row

# For how many steps each size of hard kick is followed, smallest first. Large ones show sooner.
FOLLOWED = (3, 3, 2, 2)


class NoiseLaw(NamedTuple):
    """Of one step.

    Attributes:
        weights, strengths: arrays of (1, 1, *batch), for the ordinary kick and each hard one.
        tally: anything of the same law that the caller wants summed over the steps.
    """

    weights: Sequence[Array]
    strengths: Sequence[Array]
    tally: Any = 0.0


def log_likelihood(
    space: StateSpace, law: Callable[[Any], NoiseLaw], steps: int | Array, patience: int = 1
) -> tuple[Array, Array]:
    """The log-likelihood of the first `steps` steps, less `Misfit.constant`, and the tally.

    `space` must have room for the axis of components, and `law` takes a step's index. Reverse-mode
    differentiation needs `steps` to be a Python number. `patience` multiplies `FOLLOWED`, for
    sites that each show only part of a kick.
    """
    rings = (1, *(patience * n for n in FOLLOWED))
    sizes, period = np.repeat(np.arange(len(rings)), rings), int(np.lcm.reduce(rings))
    # For each step of that period, the components that begin anew.
    renewals = [np.concatenate([np.arange(n) == step % n for n in rings]) for step in range(period)]

    def renewed(index: Any, noise: NoiseLaw) -> tuple[Array, Array, Array]:
        """The new components, and all prior weights and strengths. Older kicks are ordinary."""
        new = jnp.asarray(np.array(renewals))[index % period].reshape(shape)
        weights, strengths = noise.weights[0], noise.strengths[0]
        for size in range(1, len(noise.weights)):
            hard = new & np.equal(sizes, size).reshape(shape)
            weights = jnp.where(hard, noise.weights[size], weights)
            strengths = jnp.where(hard, noise.strengths[size], strengths)
        return new, weights, strengths

    def visit(index: Any, carry: Any) -> Any:
        states, belief, total, tally = carry
        noise, own_row = computed_once(lambda: (law(index), row(space.rows, index)))
        new, weights, strengths = computed_once(lambda: renewed(index, noise))
        step = space.step(own_row, strengths)

        def begin_anew() -> Any:
            # A hard kick may follow any history. An ordinary one adds to those that are retired.
            share, retired = _merged(states, jnp.where(new, belief, 0))
            begun: Any = choose(ordinary, (share, retired), (1, _merged(states, belief)[1]))
            chances, components = choose(new, begun, (belief, states[:2]))
            return chances * weights, components

        belief, components = computed_once(begin_anew)
        states, innovations = advance(State(components[0], components[1], states.diffuse), step)
        belief, evidence = _reweighted(belief, step.measurements, innovations)
        return states, belief, total + step.real * evidence, tally + noise.tally

    noise = law(0)
    shape = (1, -1, *[1] * (noise.weights[0].ndim - 2))
    ordinary = (sizes == 0).reshape(shape)
    new, weights, strengths = renewed(0, noise)
    step = space.step(row(space.rows, 0), strengths)
    states, innovations = space.second_site(step)
    belief = jnp.where(new, weights, 0) + jnp.zeros_like(states.mean[0][:1])
    total = jnp.zeros_like(belief[:, :1])
    if space.tests_at_start:
        belief, total = _reweighted(belief, space.first, measure(space.prior, space.first)[1])
        belief, evidence = _reweighted(belief, step.measurements, innovations)
        total += step.real * evidence
    *_, total, tally = jax.lax.fori_loop(1, steps, visit, (states, belief, total, noise.tally))
    return total[0, 0], tally


def _reweighted(belief: Array, measurements: Any, innovations: Any) -> tuple[Array, Array]:
    """Bayes's rule: the new weights of the components, and the log of the evidence."""
    chi2: Any = 0
    sharpness: Any = 1
    for measurement, new in zip(measurements, innovations, strict=True):
        chi2 = m.total(chi2, m.product(new.tests, new.value**2 * new.precision - 1))
        factor = m.product(new.precision, measurement.least_variance)
        sharpness = m.product(sharpness, m.total(factor, m.difference(1, new.tests)))
    if isinstance(chi2, int):  # these measurements only fix the start
        return belief, jnp.zeros_like(belief[:, :1])
    if len(sharpness) == len(chi2):  # otherwise two views share it, and it stands for both
        sharpness = jnp.sqrt(_over_views(jnp.multiply, sharpness))
    chi2 = _over_views(jnp.add, chi2)
    least = jax.lax.stop_gradient(chi2.min(1, keepdims=True))
    belief = belief * sharpness * jnp.exp((least - chi2) / 2)
    evidence = belief.sum(1, keepdims=True) + 1e-36
    return belief / evidence + 1e-20, log(evidence) - least / 2


def _merged(states: State, belief: Array) -> tuple[Array, Any]:
    """The weight of the components, and the mean and the covariance that they have together."""
    share = belief.sum(1, keepdims=True)
    inverse = 1 / share

    def mean(x: Array) -> Array:
        return (belief * x).sum(1, keepdims=True) * inverse

    def pooled(between: Array) -> Array:
        """Over the views, each in its own units, so that their orientation does not matter."""
        if len(between) == 1:
            return between
        if len(unit) == 1:
            return _over_views(jnp.add, between) / 2
        return unit * _over_views(jnp.add, between * per_unit) / 2

    unit = states.covariance[0][0][:, :1]
    per_unit = 1 / unit
    centre = tuple(map(mean, states.mean))
    apart = tuple(x - y for x, y in zip(states.mean, centre, strict=True))
    spreads = states.covariance, m.outer(apart, apart)
    return share, (centre, jax.tree.map(lambda own, between: mean(own + pooled(between)), *spreads))


def _over_views(operation: Any, x: Array) -> Array:
    """Unlike a reduction, XLA fuses this."""
    return x if len(x) == 1 else operation(x[:1], x[1:])
