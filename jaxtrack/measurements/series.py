"""Tracks whose hits measure a position in each view, as a state space for the filter. Traceable.

The state of a view is the paper's (a, b): a position and a slope. The position is kept relative to
the latest hit, so that no number grows along a track. An error that correlates from hit to hit is
one more component, and so is one that many hits share.

Strips couple the views. The state is then (a, b) of one and (a, b) of the other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman.filter import StateSpace, run_filter
from jaxtrack.kalman.matrices import Symmetric, Vector, diagonal, total
from jaxtrack.kalman.step import Measurement, State, Step, Transition
from jaxtrack.measurements.readings import Coordinates, Slopes
from jaxtrack.numerics import pick

# Coupled views start with this variance of the slope, and of the position over a step's length.
# An exact start would let two strips that are parallel to within rounding fix the other view.
VAGUE = 100.0
_NARROW = 1e5  # a start this much vaguer than the end adds nothing, and outlasts rounding
_FINEST = 1e-11  # the least variance of a coordinate, in that unit, which rounding then allows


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
        coordinates: if the views are coupled, what the new hit measures in place of a position.
        slopes: what a film measures besides.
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
    coordinates: Coordinates | None = None
    slopes: Slopes | None = None

    def with_errors_times(self, factor: Any) -> "Steps":
        """With this factor on the variances of the new hit's own errors."""
        coordinates, slopes = (_times(x, factor) for x in (self.coordinates, self.slopes))
        variance = self.error_variance * factor
        return self._replace(error_variance=variance, coordinates=coordinates, slopes=slopes)


def _times(reading: Any, factor: Any) -> Any:
    return None if reading is None else reading._replace(variance=reading.variance * factor)


class Series(NamedTuple):
    """The variances of the first hit's own error and of its shared one are (views, *batch)."""

    first_variance: Array
    steps: Steps
    first_shared: Array | None = None
    first_coordinates: Coordinates | None = None
    first_slopes: Slopes | None = None

    @property
    def coupled(self) -> bool:
        return self.first_coordinates is not None

    def with_first_errors_times(self, factor: Any) -> "Series":
        return self._replace(
            first_variance=self.first_variance * factor,
            first_coordinates=_times(self.first_coordinates, factor),
            first_slopes=_times(self.first_slopes, factor),
        )

    def for_trials(self) -> "Series":
        """With room for one more axis, ahead of the batch."""
        first = jax.tree.map(lambda x: x[:, None], self._replace(steps=None))  # type: ignore[arg-type]
        return first._replace(steps=jax.tree.map(lambda x: x[:, :, None], self.steps))  # type: ignore[no-any-return]

    def state_space(self) -> StateSpace:
        """Nothing is known of the position and the slope before the first hit."""
        if self.coupled:
            return self._coupled_space()
        shared = () if self.first_shared is None else (self.first_shared,)
        own = () if self.steps.autoregression is None else (0,)
        zeros = (0,) * len(shared + own)
        prior = State((0, 0, *zeros), diagonal(0, 0, *shared, *own), diagonal(1, 1, *zeros))
        first = Measurement((1, 0, *(1,) * len(shared), *own), 0, self.first_variance)
        slope = _slope_in_view(self.first_slopes, len(prior.mean))
        return StateSpace(prior, (first, *slope), self.steps, _step, starts_in_two=True)

    def _coupled_space(self) -> StateSpace:
        steps, unit = self.steps, self._step_length() ** 2
        first, later = (
            x._replace(variance=jnp.maximum(x.variance, _FINEST * unit))  # type: ignore[union-attr]
            for x in (self.first_coordinates, steps.coordinates)
        )
        prior = State((0 * unit,) * 4, diagonal(*(VAGUE * unit, VAGUE + 0 * unit) * 2))
        readings = _coupled_readings(first, self.first_slopes)
        if unit.dtype == jnp.float32:  # too coarse for that start, but pixels allow the exact one
            prior = State((0,) * 4, diagonal(*(0,) * 4), diagonal(*(1,) * 4))
            return StateSpace(prior, readings, steps, _coupled_step, starts_in_two=True)
        return StateSpace(prior, readings, steps._replace(coordinates=later), _coupled_step)

    def narrow_space(self, strength: Array) -> StateSpace:
        """For the smoothed covariance of coupled views, but not for their means.

        The smoother subtracts from the start's variance, and rounding grows as the square of that.
        """
        space, valid = self._coupled_space(), self.steps.valid
        last = jnp.maximum(valid[:, 0].sum(0).astype(int) - 2, 0)
        end = pick(run_filter(space, strength)[1][0].covariance, last)
        reach = (self.steps.length * valid).sum(0) ** 2
        scales = [x for i in (0, 2) for x in (end[i][i] + end[i + 1][-1] * reach, end[i + 1][-1])]
        vague = (row[-1] for row in space.prior.covariance)
        start = diagonal(*map(jnp.minimum, (_NARROW * x for x in scales), vague))
        return space._replace(prior=space.prior._replace(covariance=start))

    def _step_length(self) -> Array:
        """The mean one, to the nearest power of two, so that small changes leave the start."""
        length, valid = jax.lax.stop_gradient((self.steps.length, self.steps.valid))
        return jnp.exp2(jnp.round(jnp.log2((length * valid).sum(0) / valid.sum(0).clip(1) + 1e-9)))

    def in_views(self, vector: Vector) -> tuple[Array, Array]:
        """The position and the slope of a state's mean, or of a gradient, as (views, *batch)."""
        if not self.coupled:
            return vector[0], vector[1]
        return _side_by_side(vector[0], vector[2]), _side_by_side(vector[1], vector[3], vector[0])

    def covariance_in_views(self, matrix: Symmetric) -> Symmetric:
        """The same for a symmetric matrix, without its terms between the views."""
        if not self.coupled:
            return matrix[:2]
        aa, ab, bb = (
            _side_by_side(matrix[i][j], matrix[i + 2][j + 2], matrix[0][0])
            for i, j in ((0, 0), (1, 0), (1, 1))
        )
        return (aa,), (ab, bb)

    def measurements(self) -> Array:
        """(*batch) how many numbers the hits give."""
        valid, views = self.steps.valid, self.steps.rise.shape[1]
        count = (1 + valid[:, 0].sum(0)) * views
        if self.first_coordinates is not None and self.steps.coordinates is not None:
            later = (self.steps.coordinates.valid * valid).sum((0, 1))
            count = self.first_coordinates.valid.sum(0) + later
        if self.first_slopes is not None and self.steps.slopes is not None:
            count += views * (self.first_slopes.valid + (self.steps.slopes.valid * valid).sum(0))[0]
        return count

    def degrees_of_freedom(self) -> Array:
        return (self.measurements() - 2 * self.steps.rise.shape[1]).clip(0)


def _side_by_side(one: Any, other: Any, *like: Any) -> Array:
    return jnp.concatenate(jnp.broadcast_arrays(one, other, *like)[:2])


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
    return Step(transition, (hit, *_slope_in_view(row.slopes, size)), row.valid)


def _slope_in_view(slopes: Slopes | None, size: int) -> tuple[Measurement, ...]:
    if slopes is None:
        return ()
    return (Measurement((0, 1, *(0,) * (size - 2)), *slopes),)


def _coupled_step(row: Steps, strength: Array) -> Step:
    kick = strength * row.weight
    drift, cross = kick * (row.lever**2 + row.spread), kick * row.lever
    transition = Transition(
        ((1, row.length, 0, 0), (0, 1, 0, 0), (0, 0, 1, row.length), (0, 0, 0, 1)),
        ((drift,), (cross, kick), (0, 0, drift), (0, 0, cross, kick)),
        (-row.rise[:1], 0, -row.rise[1:], 0),
    )
    return Step(transition, _coupled_readings(row.coordinates, row.slopes), row.valid)


def _coupled_readings(
    coordinates: Coordinates | None, slopes: Slopes | None
) -> tuple[Measurement, ...]:
    assert coordinates is not None

    def part(arrays: Any, index: int) -> Any:
        return jax.tree.map(lambda x: x if len(x) == 1 else x[index : index + 1], arrays)

    each = [
        Measurement(tuple(0 if x is None else x for x in own.projection), *own[1:])
        for own in (part(coordinates, index) for index in (0, 1))
    ]
    for view, projection in enumerate([(0, 1, 0, 0), (0, 0, 0, 1)]):
        for slope in _slope_in_view(part(slopes, view), 2):
            each.append(slope._replace(projection=projection))
    return tuple(each)
