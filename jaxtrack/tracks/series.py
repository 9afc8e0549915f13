"""Tracks whose hits measure a position in each view, as a state space for the filter. Traceable.

The state of a view is the paper's (a, b): a position and a slope. The position is kept relative to
the latest hit, so that no number grows along a track. An error that correlates from hit to hit is
one more component, and so is one that many hits share.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxtrack.kalman.filter import StateSpace
from jaxtrack.kalman.matrices import Vector, diagonal, total
from jaxtrack.kalman.step import Measurement, State, Step, Transition


class Steps(NamedTuple):
    """From each hit to the next: arrays of (steps, views, *batch), with the padding last.

    Any axis but the first may have the length 1.

    Attributes:
        length: l, along the track.
        rise: how far the new hit lies from the last one, in each view.
        error_variance: of the new hit's error, less what `autoregression` explains.
        weight: the variance of the deflection, for a scattering strength of 1.
        lever, spread: the mean and the variance of the distance from a scatter to the new hit.
        valid: 1 for a real step, 0 for padding.
        autoregression: the share of the last hit's error that the new hit repeats. None if the
            errors are independent.
        jump: the variance of a sudden step in position, at a break.
        shared: the share of the last hit's shared error that is left, and the variance added to it.
        blur: for a mean over a long cell, the error variance that each unit of the kick's adds.
    """

    length: Array
    rise: Array
    error_variance: Array
    weight: Array
    lever: Array
    spread: Array
    valid: Array
    autoregression: Array | None = None
    jump: Array | None = None
    shared: tuple[Array, Array] | None = None
    blur: Array | None = None


class Series(NamedTuple):
    """The variances of the first hit's own error and of its shared one are (views, *batch)."""

    first_variance: Array
    steps: Steps
    first_shared: Array | None = None

    def for_trials(self) -> "Series":
        """With room for one more axis, ahead of the batch."""
        own, shared = jax.tree.map(lambda x: x[:, None], (self.first_variance, self.first_shared))
        return Series(own, jax.tree.map(lambda x: x[:, :, None], self.steps), shared)

    def state_space(self) -> StateSpace:
        """Nothing is known of the position and the slope before the first hit."""
        shared = () if self.first_shared is None else (self.first_shared,)
        own = () if self.steps.autoregression is None else (0,)
        zeros = (0,) * len(shared + own)
        prior = State((0, 0, *zeros), diagonal(0, 0, *shared, *own), diagonal(1, 1, *zeros))
        first = Measurement((1, 0, *(1,) * len(shared), *own), 0, self.first_variance)
        return StateSpace(prior, (first,), self.steps, _step, starts_in_two=True)

    def degrees_of_freedom(self) -> Array:
        return self.steps.valid[1:, 0].sum(0) * self.steps.rise.shape[1]


def _step(row: Steps, strength: Array) -> Step:
    kick = strength * row.weight
    drift = total(kick * (row.lever**2 + row.spread), 0 if row.jump is None else row.jump)
    matrix: list[Vector] = [(1, row.length), (0, 1)]
    noise: list[Vector] = [(drift,), (kick * row.lever, kick)]
    if row.shared is not None:
        matrix.append((0, 0, row.shared[0]))
        noise.append((0, 0, row.shared[1]))
    variance = total(row.error_variance, 0 if row.blur is None else kick * row.blur)
    if row.autoregression is not None:
        # The last hit's own error is minus all else that the state says of that hit.
        matrix.append((-row.autoregression, 0, *(-row.autoregression,) * (len(matrix) - 2)))
        noise.append((*(0,) * len(noise), row.error_variance))
        variance = 0
    size = len(matrix)
    square = tuple((*entries, *(0,) * (size - len(entries))) for entries in matrix)
    transition = Transition(square, tuple(noise), (-row.rise, *(0,) * (size - 1)))
    hit = Measurement((1, 0, *(1,) * (size - 2)), 0, variance, floor=row.error_variance)
    return Step(transition, (hit,), row.valid)
