"""One step of the filter: scatter, drift to the next hit, and measure.

The state is a position and a slope in each view. The position is kept relative to the latest hit,
so that no number grows along a track. Covariances are scalar entries (aa, ab, bb), not matrices,
and every array broadcasts: views come first, then any axes of trials and tracks. Views with equal
hit errors have a covariance axis of length 1, and so share its recursion.
"""

from typing import NamedTuple

from jax import Array


class Step(NamedTuple):
    """From one hit to the next.

    Attributes:
        length: l, along the track.
        rise: how far the new hit lies from the last one, in each view.
        error_variance: of the new hit's error, less what `memory` explains.
        weight: the variance of the deflection, for a scattering strength of 1.
        lever, spread: the mean and the variance of the distance from a scatter to the new hit.
        valid: 1 for a real step, 0 for padding.
        memory: the share of the last hit's error that the new hit repeats. None if independent.
    """

    length: Array
    rise: Array
    error_variance: Array
    weight: Array
    lever: Array
    spread: Array
    valid: Array
    memory: Array | None = None


class State(NamedTuple):
    """The paper's (a, b) less the latest hit, and their covariance P."""

    offset: Array
    slope: Array
    aa: Array
    ab: Array
    bb: Array


class Innovation(NamedTuple):
    """The paper's nu, 1 / S and gain K."""

    value: Array
    precision: Array
    offset_gain: Array
    slope_gain: Array


def start(first_variance: Array, step: Step, kick: Array) -> State:
    """The state at the second hit, exactly: the limit of knowing nothing before the first."""
    memory = 0.0 if step.memory is None else step.memory
    shared = memory * first_variance
    second_variance = step.error_variance + memory * shared
    early = step.length - step.lever
    bb = first_variance - 2 * shared + second_variance + kick * (early**2 + step.spread)
    slope = step.rise / step.length
    bb = bb / step.length**2
    slope = slope + 0 * bb  # every entry takes its full shape, as a scan's carry must
    ab = (second_variance - shared) / step.length
    return State(0 * slope, slope, second_variance + 0 * bb, ab + 0 * bb, bb)


def advance(state: State, step: Step, kick: Array) -> tuple[State, Innovation]:
    """The state at the next hit, and what that hit added. `kick` is the variance of the angle."""
    offset = state.offset + step.length * state.slope - step.rise
    drifted_ab = state.ab + step.length * state.bb
    aa = state.aa + step.length * (state.ab + drifted_ab)
    aa = aa + kick * (step.lever**2 + step.spread)
    ab = drifted_ab + kick * step.lever
    bb = state.bb + kick

    # The new covariance is written as products, which cannot cancel when hits are very precise.
    if step.memory is None:
        value, precision = -offset, 1 / (aa + step.error_variance)
        offset_gain, slope_gain = aa * precision, ab * precision
        aa, new_ab = offset_gain * step.error_variance, slope_gain * step.error_variance
        bb = bb - slope_gain * ab
    else:
        echo_a = step.memory * (state.aa + step.length * state.ab)
        echo_b = step.memory * state.ab
        rest = step.error_variance - echo_a + step.memory**2 * state.aa
        value, precision = step.memory * state.offset - offset, 1 / (aa - echo_a + rest)
        offset_gain, slope_gain = (aa - echo_a) * precision, (ab - echo_b) * precision
        aa = aa * rest * precision + offset_gain * echo_a
        new_ab = ab * rest * precision + offset_gain * echo_b
        bb = bb - slope_gain * (ab - echo_b)
    new = State(offset + offset_gain * value, state.slope + slope_gain * value, aa, new_ab, bb)
    return new, Innovation(value, precision, offset_gain, slope_gain)
