"""Tracks whose hits measure a position in each view, as a state space for the filter. Traceable.

The state of a view is the paper's (a, b): a position and a slope. The position is kept relative to
the latest hit, so that no number grows along a track. Errors that correlate from hit to hit are a
third component.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxtrack.kalman.filter import StateSpace
from jaxtrack.kalman.matrices import diagonal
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
    """

    length: Array
    rise: Array
    error_variance: Array
    weight: Array
    lever: Array
    spread: Array
    valid: Array
    autoregression: Array | None = None


class Series(NamedTuple):
    """`first_variance` is (views, *batch), of the first hit's error."""

    first_variance: Array
    steps: Steps

    def for_trials(self) -> "Series":
        """With room for one more axis, ahead of the batch."""
        steps = jax.tree.map(lambda x: x[:, :, None], self.steps)
        return Series(self.first_variance[:, None], steps)

    def state_space(self) -> StateSpace:
        """Nothing is known of the position and the slope before the first hit."""
        more = () if self.steps.autoregression is None else (0,)
        prior = State((0, 0, *more), diagonal(0, 0, *more), diagonal(1, 1, *more))
        first = Measurement((1, 0, *more), 0, self.first_variance)
        return StateSpace(prior, (first,), self.steps, _step, starts_in_two=True)

    def degrees_of_freedom(self) -> Array:
        return self.steps.valid[1:, 0].sum(0) * self.steps.rise.shape[1]


def _step(row: Steps, strength: Array) -> Step:
    kick = strength * row.weight
    scattering = (kick * (row.lever**2 + row.spread),), (kick * row.lever, kick)
    if row.autoregression is None:
        drift = Transition(((1, row.length), (0, 1)), scattering, (-row.rise, 0))
        return Step(drift, (Measurement((1, 0), 0, row.error_variance),), row.valid)
    # The last hit's error is minus the position relative to it.
    matrix = (1, row.length, 0), (0, 1, 0), (-row.autoregression, 0, 0)
    drift = Transition(matrix, (*scattering, (0, 0, row.error_variance)), (-row.rise, 0, 0))
    return Step(drift, (Measurement((1, 0, 1), 0, 0, floor=row.error_variance),), row.valid)
