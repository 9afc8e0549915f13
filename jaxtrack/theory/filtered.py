"""What the hits of one straight track can tell, from the filter's covariances alone. Traceable."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman.filter import misfit, run_filter
from jaxtrack.measurements.series import Series
from jaxtrack.numerics import prepend, row
from jaxtrack.theory.flight import Flight


def information_matrix(flight: Flight, size: int) -> Array:
    """The Fisher matrix of ln p and, if `size` is 2, of the log of a factor on all hit errors.

    For a covariance C that is linear in its parameters, it is minus half the Hessian of ln det C.
    Only first derivatives of C enter the Fisher matrix, so C may be linearised first.
    """
    series = flight.path.series()

    def log_determinant(shift: Array) -> Array:
        strength = flight.strength + shift[0] * flight.growth
        if size == 1:
            return misfit(series.state_space(), strength).log_determinant
        # `misfit` measures C in units of the hit errors.
        scale = 1 + 2 * shift[1]
        scaled = flight.path.with_variances_times(scale).series()
        tested = series.measurements() if series.coupled else series.degrees_of_freedom()
        return misfit(scaled.state_space(), strength).log_determinant + tested * jnp.log(scale)

    return -jax.jacfwd(jax.jacfwd(log_determinant))(jnp.zeros(size, flight.strength.dtype)) / 2


def first_variances(flight: Flight) -> tuple[Array, Array]:
    """Of position and slope at the first hit, by filtering from the last. Both are (views, 2).

    The last axis has the direction ahead of the first layer's scattering, then behind it.
    """
    path = flight.path
    steps = path.valid.sum().astype(int)
    hit = jnp.maximum(steps - jnp.arange(len(path.variance)), 0)
    step = hit[1:]
    back = path._replace(
        length=path.length[step],
        variance=path.variance[hit],
        radiation_lengths=path.radiation_lengths[step],
        lever=(path.length - path.lever)[step],
        spread=path.spread[step],
        correlation=None if path.correlation is None else path.correlation[step],
        coordinates=row(path.coordinates, hit),
        slopes=row(path.slopes, hit),
    )
    series = jax.tree.map(lambda x: x[..., None], back.series())
    strength = flight.strength[step][..., None]
    left_out = ((step == 0) * path.valid[:, 0])[:, None, None] * jnp.arange(2)
    series = _without_turn(
        series, strength, flight.first_layer[0] * left_out, flight.first_layer[1]
    )
    second, later = (state.covariance for state, _ in run_filter(series.state_space(), strength))
    covariance = row(prepend(second, rows=later), jnp.maximum(steps - 1, 0))
    (aa,), (_, bb) = series.covariance_in_views(covariance)
    return aa, bb


def _without_turn(series: Series, strength: Array, weight: Array, thickness: Array) -> Series:
    """Take out the turn in a layer that ends a step. Its displacement stays, as a hit error."""
    steps = series.steps
    rest = steps.weight - weight
    remains = rest > 1000 * jnp.finfo(rest.dtype).eps * steps.weight
    moment = steps.weight * steps.lever - weight * thickness / 2
    lever = jnp.where(remains, moment, 0) / jnp.where(remains, rest, 1)
    blur = steps.weight * (steps.lever**2 + steps.spread) - rest * lever**2
    changed = weight > 0
    moved = jnp.where(changed, strength * blur, 0)
    if steps.coordinates is not None:
        first, _, second, _ = steps.coordinates.projection
        variance = steps.coordinates.variance + moved * (first**2 + second**2)
        steps = steps._replace(coordinates=steps.coordinates._replace(variance=variance))
    if steps.slopes is not None:  # a film's slope is that of the entering track
        variance = steps.slopes.variance + strength * weight
        steps = steps._replace(slopes=steps.slopes._replace(variance=variance))
    return series._replace(
        steps=steps._replace(
            weight=rest,
            lever=jnp.where(changed, lever, steps.lever),
            spread=jnp.where(changed, 0, steps.spread),
            error_variance=steps.error_variance + moved,
        )
    )
