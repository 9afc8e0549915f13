"""The straight track that a bound is computed for, and its momentum along the way. Traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.crossing import crossing
from jaxtrack.detector.geometry import Detector
from jaxtrack.numerics import running_sum
from jaxtrack.physics.slowing import Tables, scattering_strength
from jaxtrack.tracks.hits import SMALLEST_ERROR
from jaxtrack.tracks.path import Path, SharedError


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


class Readout(NamedTuple):
    """The choices that are fixed at compilation."""

    n_hits: int
    views: int
    correlated: bool
    unknown_sigma: bool
    thin_scatterers: bool


def fly(
    detector: Detector, tables: Tables, readout: Readout, p: Array, angle: Array, first: Array
) -> Flight:
    path, first_layer = _straight_path(
        detector, readout, angle, first, thin=readout.thin_scatterers
    )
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
    detector: Detector, readout: Readout, angle: Array, first: Array, *, thin: bool
) -> tuple[Path, tuple[Array, Array]]:
    """From the first hit at or after layer `first`, padded at the end to the full length."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    planes = np.arange(readout.n_hits) if detector.is_bulk else np.flatnonzero(detector.active)
    hit = (planes < first).sum() + np.arange(readout.n_hits)[:, None]
    valid = (hit[1:] < readout.n_hits).astype(cos.dtype)
    if detector.is_bulk:
        length, sigma = detector.pitch * valid, detector.sigma + jnp.zeros_like(hit)
        matter = crossing(detector, length, None, thin=thin)
        # The paper's model puts half of a step's scattering on each of its two hits.
        first_layer = (matter.radiation_lengths[0, 0] / 2 * thin, 0 * cos)
    else:
        layer = jnp.asarray(planes)[jnp.minimum(hit, readout.n_hits - 1)]
        length, sigma = jnp.diff(detector.z[layer], axis=0) / cos, detector.sigma[layer[:, 0]]
        matter = crossing(detector, length, layer, thin=thin)
        inverse = np.array([1 / own.radiation_length for own in detector.materials], cos.dtype)
        slant = detector.thickness / cos
        first_layer = ((slant * inverse)[layer[0, 0]], slant[layer[0, 0]] * (not thin))

    def in_views(sigma: Array) -> Array:
        across = [(sigma[..., 0] * cos) ** 2 + (sigma[..., 2] * sin) ** 2, sigma[..., 1] ** 2]
        return jnp.stack(across[: readout.views], axis=-1) + SMALLEST_ERROR**2

    shared = None
    if detector.shared_sigma is not None:
        shared = SharedError(in_views(detector.shared_sigma), detector.shared_length)
    length = jnp.where(valid > 0, length, 1.0)
    path = Path(
        length=length,
        rise=jnp.zeros((len(valid), readout.views), cos.dtype),
        variance=in_views(sigma),
        valid=jnp.asarray(valid),
        radiation_lengths=matter.radiation_lengths,
        lever=matter.lever * length,
        spread=matter.spread * length**2,
        paths=jnp.pad(matter.paths, [(1, 1), (0, 0)]),
        correlation=detector.correlation * valid if readout.correlated else None,
        shared=shared,
    )
    return path, first_layer
