"""The simulator's options, and the effect of one step under each model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import count, is_traced, numbers
from jaxtrack.physics.materials import Material
from jaxtrack.physics.models import Model, get_model
from jaxtrack.physics.particles import Particle, get_particle
from jaxtrack.physics.ranges import range_table
from jaxtrack.physics.scattering import SCATTERING_CONSTANT, moliere_constants
from jaxtrack.precision import as_precision
from jaxtrack.simulation.matter import (
    HARD_SCATTERS,
    Matter,
    kept_after_radiation,
    safe_sqrt,
    single_scatters,
    slowing,
    straggling,
)
from jaxtrack.simulation.steps import Steps

SLOWEST = 1e-6  # kinetic energy over mass, at which a particle has stopped
GRAZING = 1e-3  # a track whose cosine to z is smaller has left a stack
# Normal numbers of a step: 3 for the hit error, 4 for scattering, 1 for straggling.
NORMALS, UNIFORMS = 8, 4 * HARD_SCATTERS + 4


class Setup(NamedTuple):
    """The choices that are fixed at compilation."""

    particle: Particle
    model: Model
    radiation: bool
    views: int
    paraxial: bool
    is_bulk: bool

    @classmethod
    def checked(
        cls,
        detector: Detector,
        particle: Any,
        model: str | Model,
        radiation: bool,
        views: int,
        paraxial: bool,
    ) -> "Setup":
        kind = get_particle(detector.particle if particle is None else particle)
        radiates, views = bool(radiation) and kind.radiates, count(views, "views", high=2)
        return cls(kind, get_model(model), radiates, views, bool(paraxial), detector.is_bulk)

    @property
    def planar(self) -> bool:
        """Whether steps end on planes of z, and not after a length of path."""
        return self.paraxial or not self.is_bulk

    def matter(self, materials: list[Material]) -> Matter:
        """The constants of these materials, stacked."""
        tables = [range_table(material, self.particle, self.radiation) for material in materials]
        each = [
            Matter(material.radiation_length, moliere_constants(material), table)
            for material, table in zip(materials, tables, strict=True)
        ]
        return jax.tree.map(lambda *leaves: np.array(leaves), *each)

    def heading(self, direction: Any) -> Any:
        """(..., 3) unit vectors or, in the paraxial picture, slopes and 1."""
        given = numbers((0, 0, 1) if direction is None else direction, "direction", low=-1e7)
        if given.ndim not in (1, 2) or given.shape[-1] != 3:
            raise InputError("direction must be a vector (x, y, z), or one for each track.")
        norm = (given**2).sum(-1, keepdims=True) ** 0.5
        if not is_traced(given):
            if not norm.all():
                raise InputError("direction is zero: give a vector such as (0, 0, 1).")
            if self.planar and (given[..., 2:] <= GRAZING * norm).any():
                raise InputError("These tracks must travel towards +z: change their direction.")
            if self.views == 1 and given[..., 1].any():
                raise InputError("One view is the x-z plane: give a direction whose y is 0.")
        return given / (given[..., 2:] if self.paraxial else norm)


class Effect(NamedTuple):
    turn: tuple[Array, Array]  # the angles at the end of the step
    mean_turn: tuple[Array, Array]  # their mean along it, which sets the displacement
    loss: Any = 0.0
    reach: Any = 1.0  # the share of the step within the particle's range
    stops: Any = False


def step_effect(
    setup: Setup,
    matter: Matter,
    kinetic: Array,
    path: Array,
    step: Steps,
    normal: list[Array],
    uniform: list[Array],
) -> Effect:
    """What `path` cm of matter does. It is computed in the float width of the random numbers."""
    particle, mass = setup.particle, setup.particle.mass
    given = kinetic, path, step.scattering_scale, step.energy_loss_scale
    (kinetic, path, wider, lossier), is_gap = as_precision(given, normal[0].dtype.name), step.is_gap
    if not setup.model.energy_loss:
        p = jnp.sqrt(kinetic * (kinetic + 2 * mass))
        width = wider * SCATTERING_CONSTANT / p * safe_sqrt(path / matter.radiation_length)
        # A filled gap gives half of its variance at each end.
        start = [width * jnp.where(is_gap, 0.5**0.5, 1) * n for n in normal[:2]]
        end = [width * jnp.where(is_gap, 0.5**0.5, 0) * n for n in normal[2:4]]
        return Effect((start[0] + end[0], start[1] + end[1]), mean_turn=(start[0], start[1]))

    # Energy as a power of the range left is exact for a thin step, and stops in the right place.
    full_range, exponent, radiated = slowing(matter, mass, jnp.maximum(kinetic, SLOWEST * mass))
    full_range /= lossier
    stops = path >= full_range
    reach = jnp.where(stops, full_range / jnp.where(stops, path, 1), 1)
    decay = -exponent * jnp.log1p(-jnp.where(stops, 0, path / full_range))
    # Photons that are drawn one by one leave the continuous loss.
    photons = decay * radiated * (setup.radiation and setup.model.straggling)
    loss = kinetic * jnp.where(stops, 1, -jnp.expm1(photons - decay))
    path, midway = path * reach, kinetic - loss / 2
    p = jnp.sqrt(midway * (midway + 2 * mass))

    hard: list[tuple[Array, Array, Array]] = []
    if not setup.model.tails:
        beta_p = p * p / (midway + mass)
        variance = (SCATTERING_CONSTANT / beta_p) ** 2 * path / matter.radiation_length
    else:
        variance, hard = single_scatters(matter.moliere, particle, p, path, uniform[4:])
    if setup.model.straggling:
        extra = straggling(matter.moliere, particle, p, path * lossier, uniform[:2], normal[4])
        loss = jnp.maximum(loss + extra, 0)
        if setup.radiation:
            loss += (kinetic - loss) * (1 - kept_after_radiation(photons, uniform[2:4]))

    width = safe_sqrt(variance)
    turn, mean_turn = [], []
    for axis in range(2):
        turn.append(width * normal[axis] + sum(scatter[axis] for scatter in hard))
        spread = width * (normal[axis] / 2 + normal[axis + 2] / 12**0.5)
        mean_turn.append(spread + sum(scatter[axis] * (1 - scatter[2]) for scatter in hard))
    stops |= (kinetic - loss <= SLOWEST * mass) & (path > 0)
    at_end, mean = ((wider * a, wider * b) for a, b in (turn, mean_turn))
    return Effect(at_end, mean, loss, reach, stops)
