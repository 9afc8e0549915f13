"""A detector's resolutions, averaged over the tracks of a specification. Traceable."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.design.spec import Spec
from jaxtrack.detector.crossing import crossing, materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.models import get_model
from jaxtrack.physics.slowing import scattering_strength
from jaxtrack.theory.bounds import resolution

# What too few hits cannot measure counts as this bad, which keeps the objective finite.
WORST_MOMENTUM, WORST_ANGLE = 1e6, np.pi


class Performance(NamedTuple):
    """A detector's resolutions: geometric means over tracks, divided by √efficiency.

    Attributes
    ----------
    momentum : float
        Of the Cramér-Rao bound on sigma_p / p.
    angle : float
        Of the error in rad of the projected direction at the vertex.
    efficiency : float
        The share of tracks that start early enough to give `least_hits`.

    Examples
    --------
    An objective of your own is a function of one:

    >>> import jaxtrack as jt
    >>> def both_goals(detector, performance):
    ...     return performance.momentum / 0.25 + performance.angle / 0.005
    >>> both_goals(None, jt.design.Performance(momentum=0.25, angle=0.01, efficiency=1))
    3.0
    """

    momentum: float
    angle: float
    efficiency: float


class Sample(NamedTuple):
    """Kinds of track, as arrays of (vertices, angles, momenta).

    Attributes:
        share: of all tracks. It adds up to the efficiency.
        angle: has a last axis of views.
    """

    share: Array
    momentum: Array
    angle: Array
    stops: Array

    def performance(self) -> Performance:
        efficiency = self.share.sum()
        means = (
            jnp.exp((self.share * logs).sum() / efficiency) / jnp.sqrt(efficiency)
            for logs in (jnp.log(self.momentum), jnp.log(self.angle).mean(-1))
        )
        return Performance(*means, efficiency)  # type: ignore[arg-type, call-arg]


def vertex_layers(spec: Spec, detector: Detector) -> np.ndarray:
    """The layers of a stack in which a track that is not lost can start."""
    active = np.flatnonzero(detector.active)
    return active[:1] if spec.vertex == "first" else np.arange(active[-spec.least_hits] + 1)


def sample(spec: Spec, detector: Detector, hits: Array, most_hits: int) -> Sample:
    """In a bulk, `hits` is a real number up to `most_hits`, so that the pitch has a gradient."""
    p, angle = spec.momentum, np.radians(spec.angle_degrees)[:, None]
    first: Array | np.ndarray
    if detector.is_bulk:
        fewer = jnp.floor(hits)
        first = jnp.maximum(most_hits - fewer - jnp.arange(2), 0)
        share = jnp.stack([1 - (hits - fewer), hits - fewer])
    else:
        first, share = vertex_layers(spec, detector), jnp.ones(1)
        if spec.vertex == "material":
            matter = detector.thickness / radiation_lengths(detector) + 1e-30
            share = matter[first] / matter.sum()
    best = resolution(
        detector,
        p,
        model=spec.model,
        radiation=spec.radiation,
        views=spec.views,
        angle=angle,
        first_layer=first[:, None, None],
        n_hits=most_hits,
    )
    variance = jnp.minimum(best.sigma_entry_angle, WORST_ANGLE) ** 2
    if spec.vertex == "material" and not all(detector.active):
        model, materials = get_model(spec.model), materials_of(detector)
        strength = scattering_strength(
            model.range_tables(materials, detector.particle, spec.radiation), p
        )
        ahead = _ahead_of_first_hit(detector, np.asarray(first))[:, None, None] / np.cos(angle)
        variance += (strength * ahead)[..., None]
    return Sample(
        share[:, None, None] * spec.angle_weights[:, None] * spec.momentum_weights,
        (best.information + WORST_MOMENTUM**-2) ** -0.5,
        jnp.sqrt(variance),
        best.stops,
    )


def radiation_lengths(detector: Detector) -> np.ndarray:
    return np.array([material.radiation_length for material in detector.materials])


def _ahead_of_first_hit(detector: Detector, vertices: np.ndarray) -> Array:
    """The radiation lengths from the face of each of these layers to the next active one."""
    active = np.flatnonzero(detector.active)
    layers = np.stack([vertices, active[np.searchsorted(active, vertices)]])[:, None]
    depth = jnp.diff(jnp.asarray(detector.z)[layers], axis=0)
    return crossing(detector, depth, jnp.asarray(layers), thin=True).radiation_lengths[0, 0]
