"""The options of a fit, checked once and resolved against the detector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import get_detector
from jaxtrack.errors import InputError, unknown
from jaxtrack.inference.setup import Prior
from jaxtrack.physics.models import get_model
from jaxtrack.physics.particles import particle_name
from jaxtrack.precision import PRECISIONS
from jaxtrack.runtime.devices import find_devices
from jaxtrack.tracks.container import Tracks

DIRECTIONS = ("forward", "backward", "auto")
_FLAGS = "stopping leaving radiation unordered pairs paraxial bunching beam curves derivatives"
_RECORDED = "model radiation direction stopping unordered paraxial bunching precision"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `jaxtrack.fit` for the options. It can be pickled if its prior can.

    Attributes:
        hit_errors: "given" with the hits or else by the detector; "stated" as an option; or
            "measured" from the tracks. The last two are in `detector`, and override the hits' own.
        shifted_errors: a detector whose measured errors are one standard deviation off.
    """

    detector: Detector
    particles: tuple[str, ...]
    model: str = "moliere"
    radiation: bool = True
    direction: str = "forward"
    stopping: bool | None = None
    leaving: bool | None = None
    unordered: bool = False
    pairs: bool = False
    paraxial: bool = False
    bunching: bool = True
    prior: Prior | None = None
    precision: str = "float64"
    device: str | None = None
    beam: bool = False
    curves: bool = False
    derivatives: bool = False
    hit_errors: str = "given"
    shifted_errors: Detector | None = None

    @classmethod
    def of(
        cls, detector: Any, *, particle: Any = None, sigma: Any = None, **options: Any
    ) -> "Settings":
        detector = get_detector(detector)
        if sigma is not None:
            detector = detector.with_sigma(sigma)
        if particle is None and options.get("pairs") is True:
            particle = "electron"
        if isinstance(particle, str):
            particle = particle.split(",")
        elif not isinstance(particle, Sequence):
            particle = [detector.particle if particle is None else particle]
        source = "given" if sigma is None else "stated"
        names = tuple(dict.fromkeys(map(particle_name, particle)))
        return cls(detector=detector, particles=names, hit_errors=source, **options)

    def __post_init__(self) -> None:
        model = get_model(self.model)
        for kind, known in (("direction", DIRECTIONS), ("precision", PRECISIONS)):
            if not isinstance(getattr(self, kind), str) or getattr(self, kind) not in known:
                raise unknown(kind, getattr(self, kind), known)
        if not self.particles:
            raise InputError("Name at least one particle.")
        if self.prior is not None and not callable(self.prior):
            raise InputError("prior must be a JAX function from momentum to log-density.")
        for name in _FLAGS.split():
            value = getattr(self, name)
            if np.ndim(value) or value not in (None, True, False):
                cure = f": for single tracks, use a {name} column" * (
                    name in ("stopping", "leaving")
                )
                raise InputError(f"{name} is True or False{cure}.")
        if self.stopping and self.leaving:
            raise InputError("A particle either stops or leaves: give stopping or leaving.")
        if self.pairs and self.beam:
            raise InputError("A fit gives either pairs or a beam: choose one.")
        if (self.pairs or self.beam) and (self.curves or self.derivatives):
            raise InputError(
                "Curves and derivatives belong to single tracks: leave out pairs and beam."
            )
        if self.pairs and len(self.particles) > 1:
            raise InputError("The tracks of a pair are of one kind: name one particle, or none.")
        if self.beam and len(self.particles) > 1:
            raise InputError("A beam has one kind of particle: name only one.")
        needs_loss = {
            "Telling particles apart": len(self.particles) > 1,
            "Finding the direction": self.direction == "auto",
            "The range of stopping tracks": self.stopping,
        }
        for task, wanted in needs_loss.items():
            if wanted and not model.energy_loss:
                raise InputError(f"{task} needs energy loss: use the model gaussian or moliere.")
        find_devices(self.device)

    @property
    def hypotheses(self) -> list[tuple[str, bool]]:
        """The particle of each hypothesis, and whether it runs backward."""
        ways = (False, True) if self.direction == "auto" else (self.direction == "backward",)
        return [(particle, backward) for particle in self.particles for backward in ways]

    def stops(self, tracks: Tracks) -> np.ndarray | None:
        """Which tracks are said to stop. None if nothing is said."""
        if self.stopping is None and not self.leaving:
            return tracks.stops if get_model(self.model).energy_loss else None
        return np.ones(len(tracks), bool) if self.stopping else None

    def leaves(self, tracks: Tracks) -> np.ndarray:
        """Which tracks are said not to stop. One that is also said to stop is tested for that."""
        if self.leaving is not None or tracks.leaves is None:
            return np.full(len(tracks), bool(self.leaving))
        stops = self.stops(tracks)
        return tracks.leaves if stops is None else tracks.leaves & ~stops

    def record(self) -> dict[str, Any]:
        """What a result file keeps of how it was made."""
        names = _RECORDED.split()
        names += [name for name in ("beam", "curves", "derivatives") if getattr(self, name)]
        names += ["leaving"] * (self.leaving is not None)
        return {name: getattr(self, name) for name in names} | {
            "particle": ",".join(self.particles),
            "prior": "flat" if self.prior is None else "the user's",
            "hit_errors": self.hit_errors,
            "detector": self.detector.to_toml(),
            **({"pairs": True} if self.pairs else {}),
        }
