"""The likelihood of a block of tracks as a function of their hit errors, and its gradient."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import prepare
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.measurements.hits import SMALLEST_ERROR, RawHits
from jaxtrack.measurements.path import Path
from jaxtrack.measurements.rows import Rows
from jaxtrack.numerics import row, running_sum
from jaxtrack.runtime.kernel import Kernel

_AROUND = 16  # steps: several times as far as unrolling smooths


class Views(NamedTuple):
    """`variances` holds the part of each view's error variance that comes from x, y and z."""

    path: Path
    variances: tuple[Array, ...]


@Kernel
def four_views(options: Options, setup: Setup, raw: Rows[RawHits]) -> Views:
    """Two views do not see how errors correlate between them. Their two diagonals do."""
    prepared = prepare(options, setup, raw)
    segment = prepared.selection.points.values.segment
    hits = Rows(prepared.hits.values._replace(segment=segment), prepared.hits.n)
    path, track = options.trace(hits, setup.detector)

    def with_diagonals(x: Array) -> Array:
        if options.views == 1:
            return x
        u, v = x[:, :1], x[:, 1:]
        return jnp.concatenate([x, (u + v) / math.sqrt(2), (u - v) / math.sqrt(2)], axis=1)

    # The frame at a hit tilts with the errors of its neighbours. Taken as it is, the tilt would
    # pass for a large error along the track.
    squares = [with_diagonals(_sum_around(x * path.valid)) ** 2 for x in track.frames.axes]
    norm = sum(squares)
    variances = tuple(
        jnp.where(norm > 0, square / norm, 1) * hits.values.variance[:, axis, None]
        for axis, square in enumerate(squares)
    )
    return Views(path._replace(rise=with_diagonals(path.rise), slopes=None), variances)


def _sum_around(steps: Array) -> Array:
    """For each hit, over the steps on both sides of it."""
    total = running_sum(jnp.pad(steps, [(_AROUND + 1, _AROUND), (0, 0), (0, 0)]))
    return total[2 * _AROUND :] - total[: -2 * _AROUND]


@Kernel
def cost_and_gradient(
    options: Options, setup: Setup, hypothesis: Array, views: Views, trial: Any, real: Array
) -> Any:
    """`trial` is ((a factor on the error along each axis, the correlation), each lane's log_p)."""

    def cost(trial: Any) -> Array:
        (factors, correlation), log_p = trial
        variance = sum(part * factors[axis] ** 2 for axis, part in enumerate(views.variances))
        path = views.path._replace(
            variance=jnp.asarray(variance + SMALLEST_ERROR**2),
            correlation=correlation * views.path.valid,
        )
        posterior = Posterior.of(path, *row(setup.hypotheses, hypothesis))
        each = posterior.gaussian(log_p[None], normalised=True)[0]
        return -jnp.where(real, each, 0).sum() * options.views / path.rise.shape[1]

    return jax.value_and_grad(cost)(trial)
