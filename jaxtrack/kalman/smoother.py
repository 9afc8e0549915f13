"""What later hits say about each state and each kick: the Bryson-Frazier backward pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman.filter import Series, prepend, row, run_filter
from jaxtrack.kalman.step import Innovation, State, Step


class Pull(NamedTuple):
    """The gradient (a, b) and the curvature of the log-likelihood in a position and a slope."""

    a: Array
    b: Array
    aa: Array
    ab: Array
    bb: Array

    def drifted_back(self, length: Array) -> "Pull":
        """The same pull, on the straight line's state this much earlier."""
        ab = self.ab + length * self.aa
        bb = self.bb + length * (self.ab + ab)
        return Pull(self.a, self.b + length * self.a, self.aa, ab, bb)


class Residual(NamedTuple):
    """A hit's distance from the track through all other hits is `score / precision`."""

    score: Array
    precision: Array


class Backward(NamedTuple):
    """For each step: the pull on its end state, on its scattering, and the end hit's residual."""

    on_state: Pull
    on_kick: Pull
    residual: Residual


def retreat(pull: Pull, step: Step, new: Innovation) -> tuple[Pull, Backward]:
    """Carry the pull on a step's end back to its start."""
    precision = new.precision * step.valid
    gain_a = pull.aa * new.offset_gain + pull.ab * new.slope_gain
    gain_b = pull.ab * new.offset_gain + pull.bb * new.slope_gain
    score = new.value * precision - new.offset_gain * pull.a - new.slope_gain * pull.b
    weight = precision + new.offset_gain * gain_a + new.slope_gain * gain_b
    on_kick = Pull(pull.a + score, pull.b, pull.aa - 2 * gain_a + weight, pull.ab - gain_b, pull.bb)
    earlier = on_kick.drifted_back(step.length)
    if step.memory is not None:
        link = weight - gain_a
        earlier = earlier._replace(
            a=earlier.a - step.memory * score,
            aa=earlier.aa + step.memory * (step.memory * weight - 2 * link),
            ab=earlier.ab - step.memory * (step.length * link - gain_b),
        )
    return earlier, Backward(pull, on_kick, Residual(score, weight))


def run_backward(series: Series, innovations: Innovation) -> Backward:
    """The backward pass over all steps. `innovations` begin at the third hit."""

    def visit(pull: Pull, inputs: Any) -> tuple[Pull, Backward]:
        return retreat(pull, *inputs)

    mean, covariance = 0 * innovations.value[0], 0 * innovations.precision[0]
    nothing = Pull(mean, mean, covariance, covariance, covariance)
    inputs = row(series.steps, slice(1, None)), innovations
    pull, later = jax.lax.scan(visit, nothing, inputs, reverse=True)

    # The first two hits fix the second state, so the first kick acts only through its slope.
    length = series.steps.length[0]
    on_kick = Pull(-pull.b / length, pull.b, pull.bb / length**2, -pull.bb / length, pull.bb)
    weight = pull.aa + 2 * pull.ab / length + on_kick.aa
    return prepend(Backward(pull, on_kick, Residual(on_kick.a - pull.a, weight)), later)


def hit_residuals(backward: Backward) -> Residual:
    """Of every hit, the first too. They hold for independent hit errors."""
    first = row(backward.on_kick, 0)
    return prepend(Residual(-first.a, first.aa), backward.residual)


def smooth(series: Series, kicks: Array) -> tuple[State, State, Backward]:
    """The filtered states from the second hit on, and the smoothed states at every hit."""
    second, (later, innovations) = run_filter(series, kicks, lambda *both: both)
    filtered = prepend(second, later)
    backward = run_backward(series, innovations)
    cross = (filtered.aa, filtered.ab, filtered.ab, filtered.bb)
    smoothed = _pulled(filtered, cross, backward.on_state)
    first = smooth_first(series, kicks[0], row(backward.on_state, 0))
    return filtered, prepend(first, smoothed), backward


def smooth_first(series: Series, kick_variance: Array, pull: Pull) -> State:
    """The smoothed state at the first hit, from the pull on the second."""
    step, first = row(series.steps, 0), series.first_variance
    length, memory = step.length, 0.0 if step.memory is None else step.memory
    shared = memory * first
    second = step.error_variance + memory * shared
    chord = (first - 2 * shared + second) / length**2
    ab = (shared - first) / length
    bb = chord + kick_variance * (step.lever**2 + step.spread) / length**2
    slopes = chord + kick_variance * (step.spread - step.lever * (length - step.lever)) / length**2
    guess = State(jnp.zeros_like(step.rise), step.rise / length, first, ab, bb)
    return _pulled(guess, (shared, ab, (second - shared) / length, slopes), pull)


def _pulled(state: State, cross: tuple[Any, ...], pull: Pull) -> State:
    """Apply a pull on another state, with which this one has the covariance `cross`."""
    aa, ab, ba, bb = cross
    a_on_a, a_on_b = aa * pull.aa + ab * pull.ab, aa * pull.ab + ab * pull.bb
    b_on_a, b_on_b = ba * pull.aa + bb * pull.ab, ba * pull.ab + bb * pull.bb
    return State(
        state.offset + aa * pull.a + ab * pull.b,
        state.slope + ba * pull.a + bb * pull.b,
        state.aa - a_on_a * aa - a_on_b * ab,
        state.ab - a_on_a * ba - a_on_b * bb,
        state.bb - b_on_a * ba - b_on_b * bb,
    )
