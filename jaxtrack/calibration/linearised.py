"""The Gaussian likelihood of a block of tracks in the moves of their layers or modules.

Each track is unrolled once. About that reference, a move only changes the values that it measures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import single_hits
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.trajectory import Evidence
from jaxtrack.kalman.filter import log_likelihood
from jaxtrack.measurements.hits import FlatHits, Hits
from jaxtrack.measurements.path import Path
from jaxtrack.measurements.readings import Coordinates
from jaxtrack.measurements.unroll import Frames
from jaxtrack.numerics import pick
from jaxtrack.runtime.kernel import Kernel

MOVES = 4  # of a layer or a module: along x, y and z, and a turn about z in rad


class Linearised(NamedTuple):
    """Tracks about their reference curves, with the `frames` at their hits.

    Attributes:
        strength, profile: the mean scattering strength of each track, and each step's over that.
        real: (hits, tracks) which rows are not padding.
        response: (MOVES, hits, measurements, tracks) of each measurement to a move of its layer.
    """

    path: Path
    hits: Hits
    frames: Frames
    strength: Array
    profile: Array
    real: Array
    response: Array


@Kernel
def linearise(
    options: Options,
    setup: Setup,
    flat: FlatHits,
    hypothesis: Array,
    log_p: Array,
    direction: Array,
) -> Linearised:
    """From each track's fit, with its `direction` at the first hit."""
    hits = single_hits(options, setup.detector, flat.padded(options.room))[0].padded()
    path, track = options.trace(hits, setup.detector)
    frames, matter = track.frames_at_hits(), path.radiation_lengths
    each = setup.for_each_hypothesis(lambda own: Posterior.of(path, *own).strength(log_p))
    strength = pick(each, hypothesis)
    mean = (strength * matter).sum((0, 1)) / matter.sum((0, 1))
    if setup.detector.is_bulk:
        response = jnp.stack([*frames.axes, 0 * frames.axes[0]])
    else:
        response = _response(setup, hits.values, track.points, frames, direction)
    response *= hits.real[:, None]
    return Linearised(path, hits.values, frames, mean, strength / mean, hits.real, response)


def _response(setup: Setup, hits: Hits, points: Array, frames: Frames, direction: Array) -> Array:
    """Lever arms come from the line on which a track enters. Those at the hit itself follow the
    track's own kinks, and would bias the rotations and z."""
    tx, ty = direction[:2] / direction[2]
    depth = points[:, 2] - points[:1, 2]
    shift = jnp.asarray(setup.detector.shift if setup.detector.shift is not None else 0.0)
    x, y = (
        points[:1, axis] + slope * depth - (shift[:, axis][hits.layer] if shift.ndim else 0)
        for axis, slope in enumerate((tx, ty))
    )
    zero, (ax, ay, _) = 0 * x, frames.axes

    def measured(dx: Array, dy: Array, turn: float) -> Array:
        dx, dy = dx[:, None], dy[:, None]
        value = ax * dx + ay * dy
        if hits.axis is not None and hits.measured is not None:
            offset = jnp.concatenate([dx, dy], 1)
            value = Coordinates.of(frames, offset, hits.axis, hits.variance, hits.measured).value
        if hits.has_slopes is None:
            return value
        slopes = turn * (ay * tx - ax * ty) * frames.tangent[2] * hits.has_slopes[:, None]
        return jnp.concatenate([value, slopes], 1)

    moves = (zero + 1, zero, 0), (zero, zero + 1, 0), (zero - tx, zero - ty, 0), (-y, x, 1)
    return jnp.stack([measured(*move) for move in moves])


@Kernel
def likelihood_at(options: Options, tracks: Linearised, strength: Array) -> Array:
    """ln L at (trials, tracks) mean strengths."""
    space = tracks.path.series().for_trials().state_space()
    return log_likelihood(space, tracks.profile[:, :, None] * strength)


@Kernel
def residuals(options: Options, tracks: Linearised, strength: Array) -> tuple[Array, Array]:
    """The gradient of -ln L in each measurement, and its curvature there."""
    score, precision = Evidence.along(tracks.path, tracks.profile * strength).hits
    return score * tracks.real[:, None], (precision + 0 * score) * tracks.real[:, None]


@Kernel
def curvature_in_moves(
    options: Options, tracks: Linearised, strength: Array, moved: Array
) -> Array:
    """(MOVES, MOVES, hits, tracks) of -ln L, in a move of the hits `moved` and one of each hit.

    The gradient is linear in the measurements, so this is the gradient for the move alone.
    """
    path, views = tracks.path, options.views

    def gradient(values: Array) -> Array:
        own = path._replace(rise=jnp.diff(values[:, :views], axis=0) * path.valid)
        if path.coordinates is not None:
            coordinates = path.coordinates._replace(value=values[:, :views])
            own = own._replace(rise=0 * path.rise, coordinates=coordinates)
        if path.slopes is not None:
            own = own._replace(slopes=path.slopes._replace(value=values[:, views:]))
        score = Evidence.along(own, tracks.profile * strength).hits.score
        return (tracks.response * score).sum(2)

    return jax.vmap(gradient)(tracks.response * moved[:, None])
