"""The straight track that a bound is computed for, and its momentum along the way. Traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.crossing import crossing
from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.hits import SMALLEST_ERROR, Hits
from jaxtrack.measurements.path import Path, SharedError, with_readings
from jaxtrack.measurements.unroll import Frames
from jaxtrack.numerics import running_sum
from jaxtrack.physics.slowing import Tables, scattering_strength


class Flight(NamedTuple):
    """One track with no deflection and no hit error. Arrays are (steps, 1).

    Attributes:
        path: its steps, valid as far as the particle gets.
        strength, growth: the variance per radiation length, and its derivative in ln p.
        first_layer: the radiation lengths and the cm of the layer that gives the first hit.
        stops: whether the particle runs out of energy before the last plane.
    """

    path: Path
    strength: Array
    growth: Array
    first_layer: tuple[Array, Array]
    stops: Array


class FixedChoices(NamedTuple):
    """The choices that are fixed at compilation."""

    n_hits: int
    views: int
    correlated: bool
    unknown_sigma: bool
    thin_scatterers: bool
    coupled: bool = False


def fly(
    detector: Detector, tables: Tables, fixed: FixedChoices, p: Array, angle: Array, first: Array
) -> Flight:
    path, first_layer = _straight_path(detector, fixed, angle, first, thin=fixed.thin_scatterers)
    strength, growth, reached = jax.jvp(
        lambda p: strength_along(tables, path.paths, p), (p,), (p,), has_aux=True
    )
    stops = ((path.valid > 0) & ~reached).any()
    return Flight(path._replace(valid=path.valid * reached), strength, growth, first_layer, stops)


def strength_along(tables: Tables, paths: Array, p: Array) -> tuple[Array, Array]:
    """Each step's strength for momentum p at the first hit, and whether its end is reached.

    It is `Slowing.profile` run forward, which lets a particle stop on the way.
    """
    steps = paths[1:-1]
    if not tables:
        middle, reached = p + 0 * steps[:, :1], jnp.ones_like(steps[:, :1], bool)
    elif len(tables) == 1:
        left = tables[0].range(p) - running_sum(steps)
        middle, reached = tables[0].momentum(left + steps / 2), left > 0
    else:

        def cross(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], tuple]:
            later, alive = carry
            for index in reversed(range(len(tables))):
                left = tables[index].range(later) - step[index]
                later, alive = tables[index].momentum(left), alive & (left > 0)
            return (later, alive), (jnp.sqrt((carry[0] ** 2 + later**2) / 2)[None], alive[None])

        middle, reached = jax.lax.scan(cross, (p, p > 0), steps)[1]
    return scattering_strength(tables, jnp.where(reached, middle, p)), reached


def _straight_path(
    detector: Detector, fixed: FixedChoices, angle: Array, first: Array, *, thin: bool
) -> tuple[Path, tuple[Array, Array]]:
    """From the first hit at or after layer `first`, padded at the end to the full length."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    planes = np.arange(fixed.n_hits) if detector.is_bulk else np.flatnonzero(detector.active)
    hit = (planes < first).sum() + np.arange(fixed.n_hits)[:, None]
    valid = (hit[1:] < fixed.n_hits).astype(cos.dtype)
    if detector.is_bulk:
        length, sigma = detector.pitch * valid, detector.sigma + jnp.zeros_like(hit)
        matter = crossing(detector, length, None, thin=thin).scaled(detector)
        # The paper's model puts half of a step's scattering on each of its two hits.
        first_layer = (matter.radiation_lengths[0, 0] / 2 * thin, 0 * cos)
    else:
        layer = jnp.asarray(planes)[jnp.minimum(hit, fixed.n_hits - 1)]
        length, sigma = jnp.diff(detector.z[layer], axis=0) / cos, detector.sigma[layer[:, 0]]
        matter = crossing(detector, length, layer, thin=thin).scaled(detector)
        inverse = np.array([1 / own.radiation_length for own in detector.materials], cos.dtype)
        slant, inverse = detector.thickness / cos, inverse * detector.scattering_scale**2
        first_layer = ((slant * inverse)[layer[0, 0]], slant[layer[0, 0]] * (not thin))

    def in_views(sigma: Array) -> Array:
        across = [(sigma[..., 0] * cos) ** 2 + (sigma[..., 2] * sin) ** 2, sigma[..., 1] ** 2]
        return jnp.stack(across[: fixed.views], axis=-1) + SMALLEST_ERROR**2

    shared = None
    if detector.shared_sigma is not None:
        shared = SharedError(in_views(detector.shared_sigma), detector.shared_length)
    length = jnp.where(valid > 0, length, 1.0)
    path = Path(
        length=length,
        rise=jnp.zeros((len(valid), fixed.views), cos.dtype),
        variance=in_views(sigma),
        valid=jnp.asarray(valid),
        radiation_lengths=matter.radiation_lengths,
        lever=matter.lever * length,
        spread=matter.spread * length**2,
        paths=jnp.pad(matter.paths, [(1, 1), (0, 0)]),
        correlation=detector.correlation * valid if fixed.correlated else None,
        shared=shared,
    )
    if not detector.is_bulk:
        path = _with_stack_readings(path, detector, fixed, layer[:, 0], angle)
    return path, first_layer


def _with_stack_readings(
    path: Path, detector: Detector, fixed: FixedChoices, layer: Array, angle: Array
) -> Path:
    one = jnp.ones_like(path.variance[:, :1])
    cos, sin, zero = jnp.cos(angle) * one, jnp.sin(angle) * one, 0 * one
    axes = (cos, zero), (zero, one), (-sin, zero)
    axes = tuple(jnp.concatenate(pair[: fixed.views], 1) for pair in axes)  # type: ignore[assignment]
    points, variance = zero * jnp.ones(3, one.dtype), detector.sigma[layer] ** 2
    hits = Hits(points, variance + SMALLEST_ERROR**2, layer)
    if fixed.coupled:
        strip = jnp.asarray(detector.strips or (False,) * len(detector.active))[layer, None]
        stereo = jnp.radians(detector.stereo[layer, None]) if detector.strips else zero
        turn = stereo + (
            0 if detector.rotation is None else jnp.radians(detector.rotation[layer, None])
        )
        across = variance[:, :1] * jnp.cos(stereo) ** 2 + variance[:, 1:2] * jnp.sin(stereo) ** 2
        hits = hits._replace(
            variance=jnp.concatenate([across, variance[:, 1:]], 1) + SMALLEST_ERROR**2,
            axis=jnp.concatenate([jnp.cos(turn), jnp.sin(turn)], 1),
            measured=jnp.concatenate([one, one * ~strip], 1),
        )
    if detector.sigma_slope is not None:
        known = (detector.sigma_slope[layer] > 0).astype(one.dtype)
        hits = hits._replace(slopes=jnp.concatenate([sin / cos, zero], 1), has_slopes=known)
    return with_readings(path, hits, points, Frames((sin, zero, cos), axes, zero), detector)  # type: ignore[arg-type]
