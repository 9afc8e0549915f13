"""The models of what matter does to a particle. Fit, simulator and bounds all ask these objects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jaxtrack.errors import unknown
from jaxtrack.physics.materials import Material
from jaxtrack.physics.particles import Particle, get_particle
from jaxtrack.physics.ranges import range_table
from jaxtrack.physics.slowing import Tables
from jaxtrack.physics.tails import Mixture, mixture


@dataclass(frozen=True)
class Model:
    """Without `tails`, scattering is Gaussian, by Highland's formula without its logarithm.

    Attributes:
        thin_scatterers: matter scatters only at hits and at layers, not along the way.
        energy_loss: the particle has a mass, and slows down as its CSDA range says.
        straggling: that loss fluctuates.
        tails: the law of a step's angles as a mixture of Gaussians, like `tails.mixture`.
    """

    name: str
    thin_scatterers: bool = False
    energy_loss: bool = True
    straggling: bool = False
    tails: Callable[..., Mixture] | None = field(default=None, repr=False)

    def range_tables(
        self, materials: tuple[Material, ...], particle: str | int | Particle, radiation: bool
    ) -> Tables:
        """One for each material, or none if the model has no energy loss."""
        if not self.energy_loss:
            return ()
        kind = get_particle(particle)
        return tuple(range_table(one, kind, radiation and kind.radiates) for one in materials)

    @property
    def without_tails(self) -> "Model":
        """The nearest model that has an exact bound and a differentiable simulation."""
        return self if self.tails is None else GAUSSIAN


PAPER = Model("paper", thin_scatterers=True, energy_loss=False)
GAUSSIAN = Model("gaussian")
MOLIERE = Model("moliere", straggling=True, tails=mixture)
MODELS = {model.name: model for model in (PAPER, GAUSSIAN, MOLIERE)}


class _Unsaid(str):
    """A default that can be told from the same word, when a caller says it."""


UNSAID = _Unsaid("gaussian")  # for tracks. Photons have "moliere" by default


def get_model(model: Any) -> Model:
    """The model of this name."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str) or model not in MODELS:
        raise unknown("model", model, MODELS)
    return MODELS[model]
