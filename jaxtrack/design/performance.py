"""A detector's resolutions, averaged over the tracks of a specification. Traceable."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.design.spec import Spec
from jaxtrack.detector.converters import slabs_of
from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.models import get_model
from jaxtrack.physics.particles import get_particle
from jaxtrack.physics.slowing import scattering_strength
from jaxtrack.theory import forecast
from jaxtrack.theory.bounds import fixed_choices, resolution
from jaxtrack.theory.losses import Physics
from jaxtrack.theory.photons import Photons, photon_forecast

# What too few hits cannot measure counts as this bad, which keeps the objective finite.
WORST_MOMENTUM, WORST_ANGLE = 1e6, np.pi


class Performance(NamedTuple):
    """A detector's resolutions: geometric means over tracks, divided by √efficiency.

    Those of photons are not so divided.

    Attributes
    ----------
    momentum : float
        Of sigma_p / p: the Cramér-Rao bound or, under "moliere", a forecast of the fit.
    angle : float
        Of the error in rad of the projected direction at the vertex, or of a photon's 68% radius.
    efficiency : float
        The share of tracks that start early enough to give `least_hits`, or of photons that convert
        and give two such tracks.
    energy, sensitivity : float
        Of photons: sigma_E / E, and `angle` / √`efficiency`. The faintest point source that can be
        seen over a background is in proportion to that.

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

    @property
    def energy(self) -> float:
        return self.momentum

    @property
    def sensitivity(self) -> float:
        return self.angle / self.efficiency**0.5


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

    def performance(self, photons: bool) -> Performance:
        efficiency = self.share.sum()
        means = (
            jnp.exp((self.share * logs).sum() / efficiency) / (1 if photons else efficiency**0.5)
            for logs in (jnp.log(self.momentum), jnp.log(self.angle).mean(-1))
        )
        return Performance(*means, efficiency)  # type: ignore[arg-type, call-arg]


def vertex_layers(spec: Spec, detector: Detector) -> np.ndarray:
    """The layers of a stack in which a track that is not lost can start."""
    active = np.flatnonzero(detector.active)
    return active[:1] if spec.vertex == "first" else np.arange(active[-spec.least_hits] + 1)


def mixed(spec: Spec, performance: Performance, angle_share: Any) -> Any:
    """The weighted geometric mean of the resolutions, with this weight on angle and sensitivity."""
    assert not callable(spec.objective) and not isinstance(spec.objective, str)
    sensitivity = spec.objective.get("sensitivity", 0) / (spec.angle_share or 1)
    angle = performance.angle / performance.efficiency ** (sensitivity / 2)
    return performance.momentum ** (1 - angle_share) * angle**angle_share


def sample(spec: Spec, detector: Detector, hits: Array, most_hits: int) -> Sample:
    """In a bulk, `hits` is a real number up to `most_hits`, so that the pitch has a gradient."""
    model, angle = get_model(spec.model), np.radians(spec.angle_degrees)
    physics = Physics(model, get_particle(detector.particle), spec.radiation)
    fixed = fixed_choices(detector, model, spec.views, most_hits)
    weights = spec.angle_weights[:, None] * spec.momentum_weights
    if spec.photons:
        asked = Photons(physics, fixed, tuple(spec.momentum), tuple(angle), spec.least_hits)
        energy, radius, _, useful = (x[None] for x in photon_forecast(asked, detector, hits))
        return Sample(useful * weights, energy, radius[..., None], jnp.zeros(energy.shape, bool))

    first, share = _vertices(spec, detector, hits, most_hits)
    share = share[:, None, None] * weights
    ahead, along = _paths(detector, first, most_hits, angle)
    if model.tails:
        track = spec.momentum, angle[:, None], first[:, None, None]
        return Sample(share, *forecast.widths(detector, physics, fixed, track, (ahead, along)))
    options: Any = {"model": spec.model, "radiation": spec.radiation, "views": spec.views}
    options |= {"angle": angle[:, None], "first_layer": first[:, None, None], "n_hits": most_hits}
    best = resolution(detector, spec.momentum, **options)
    tables = model.range_tables(materials_of(detector), detector.particle, spec.radiation)
    early = scattering_strength(tables, spec.momentum) * forecast.radiation_lengths(detector, ahead)
    variance = jnp.minimum(best.sigma_entry_angle, WORST_ANGLE) ** 2 + early[..., None]
    bound = (best.information + WORST_MOMENTUM**-2) ** -0.5
    return Sample(share, bound, jnp.sqrt(variance), best.stops)


def radiation_lengths(detector: Detector) -> np.ndarray:
    return np.array([material.radiation_length for material in detector.materials])


def _vertices(spec: Spec, detector: Detector, hits: Array, most_hits: int) -> tuple[Any, Array]:
    """Each kind of track's first layer, or in a bulk its first of `most_hits`, and its share."""
    if detector.is_bulk:
        fewer = jnp.floor(hits)
        first = jnp.maximum(most_hits - fewer - jnp.arange(2), 0)
        return first, jnp.stack([1 - (hits - fewer), hits - fewer])
    layers = vertex_layers(spec, detector)
    if spec.vertex == "first":
        return layers, jnp.ones(1)
    matter = detector.thickness / radiation_lengths(detector) + 1e-30
    return layers, matter[layers] / matter.sum()


def _paths(detector: Detector, first: Any, hits: int, angle: np.ndarray) -> tuple[Array, Array]:
    """(materials, vertices, angles, 1) cm from a vertex to the first hit, and on to the last."""
    if detector.is_bulk:
        along = (hits - 1 - first) * detector.pitch * detector.density_scale
        along = along[None, :, None, None] * np.ones((len(angle), 1))
        return 0 * along, along
    slabs, active = slabs_of(detector), np.cumsum([0, *detector.active])[first, None]
    behind = slabs.layer >= first[:, None]
    crossed = (
        behind & (slabs.next_hit == active),
        (slabs.next_hit > active) & (slabs.next_hit < hits),
    )
    ahead, along = (slabs.paths(detector, x)[..., None] / np.cos(angle) for x in crossed)
    return ahead[..., None], along[..., None]
