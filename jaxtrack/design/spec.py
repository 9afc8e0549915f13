"""What a design is to achieve, and what it may change."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtrack.design.limits import checked_constraints, checked_free
from jaxtrack.design.repeats import checked_ties, unit_of_scan
from jaxtrack.detector.presets import get_detector
from jaxtrack.detector.toml_tables import check_keys, flag, located, text
from jaxtrack.errors import InputError, unknown
from jaxtrack.physics.checks import count, number, numbers
from jaxtrack.physics.conversion import checked_energy
from jaxtrack.physics.models import UNSAID, get_model
from jaxtrack.physics.particles import is_photon, particle_name
from jaxtrack.simulation.run import MOMENTUM_LIMITS
from jaxtrack.theory.bounds import LEAST_STRIPS, least_for_a_pair

RESOLUTIONS, OF_PHOTONS = ("momentum", "angle"), ("energy", "angle", "sensitivity")
VERTICES = ("first", "material")
MOST_LAYERS = 500  # the constraints are dense matrices


@dataclass(frozen=True, eq=False, kw_only=True)
class Spec:
    """A design problem, checked when it is made. A TOML file for `read_spec` has the same keys.

    Attributes
    ----------
    detector : str, path or Detector
        Where the search starts.
    momentum, angle_degrees : float or array
        The spectrum in MeV/c, or of photons in MeV, and the incidence from z towards x.
    momentum_weights, angle_weights : array, optional
        The share of tracks at each. By default equal.
    free : dict
        [least, most] for any of position, thickness, sigma, pitch and length in cm, stereo in
        degrees, and pressure in bar. Thicknesses may have their limits by material.
    tied : dict
        For thickness, position or stereo, the number of sections within which like layers stay
        alike, or the sizes of those sections.
    vertex : {"first", "material"}
        Tracks start at the first hit, or in any layer in proportion to its material. Photons
        convert anywhere.
    least_hits : int
        A track that starts too late for this many is lost.
    particle, model, radiation, views : optional
        As for `jaxtrack.theory.resolution`. "moliere" forecasts the default fit.
    objective : str, dict or callable
        "momentum", "angle", their weights by name, or a JAX function of a `Detector` and its
        `Performance`, to be minimised. Photons have "energy", "angle" and "sensitivity".
    constraints : dict
        length and least_gap in cm, material in radiation lengths, mass in g/cm², efficiency, cost,
        and the prices that define the cost. Under any other name, a JAX function like an objective
        of your own, whose values must not be negative.
    layers : sequence of int
        The numbers of layers to try, or of a repeated unit with passive layers. By default
        that of `detector`.
    starts, steps, seed : int
        How many searches, the most steps in each, and their random starts.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> spec = jt.design.Spec(detector="silicon", momentum=[100, 300], free={"position": [0, 80]})
    >>> spec.momentum_weights
    array([0.5, 0.5])
    """

    detector: Any
    momentum: Any
    free: Mapping[str, Any]
    momentum_weights: Any = None
    angle_degrees: Any = 0.0
    angle_weights: Any = None
    vertex: str = "first"
    least_hits: int = 3
    particle: Any = None
    model: str = UNSAID
    radiation: bool = True
    views: int = 2
    objective: str | Mapping[str, float] | Callable[..., Any] = "momentum"
    constraints: Mapping[str, Any] = field(default_factory=dict)
    layers: Any = ()
    starts: int = 3
    steps: int = 300
    seed: int = 0
    tied: Any = None

    def __post_init__(self) -> None:
        detector = get_detector(self.detector)
        kind = detector.particle if self.particle is None else self.particle
        kind = "electron" if self.photons else particle_name(kind)
        detector = detector.replace(particle=kind, floating=False)
        count(len(detector.z), "The number of layers", low=0, high=MOST_LAYERS)
        model = "moliere" if self.photons and self.model is UNSAID else self.model
        get_model(text(model, "model"))
        if text(self.vertex, "vertex") not in VERTICES:
            raise unknown("vertex", self.vertex, VERTICES)
        if self.vertex == "material" and detector.is_bulk and not self.photons:
            raise InputError('Only a stack has layers to start in: use vertex = "first".')
        flag(self.radiation, "radiation")
        momentum = _listed(self.momentum, "momentum", **MOMENTUM_LIMITS)
        angles = _listed(self.angle_degrees, "angle_degrees", low=-89, high=89)
        least = count(self.least_hits, "least_hits", low=3)
        if self.photons:
            checked_energy(momentum)
            least = least_for_a_pair(detector, least, detector.n_hits)
        checked = {
            "detector": detector,
            "model": model,
            "momentum": momentum,
            "momentum_weights": _shares(self.momentum_weights, "momentum_weights", len(momentum)),
            "angle_degrees": angles,
            "angle_weights": _shares(self.angle_weights, "angle_weights", len(angles)),
            "least_hits": least,
            "views": count(self.views, "views", high=2),
            "objective": _objective(self.objective, self.photons),
            "starts": count(self.starts, "starts", high=1000),
            "steps": count(self.steps, "steps"),
            "seed": count(self.seed, "seed", low=0, high=2**63),
        }
        with located("free"):
            checked["free"] = checked_free(self.free, detector)
        with located("tied"):
            checked["tied"] = checked_ties(self.tied, checked["free"], detector)
        with located("constraints"):
            checked["constraints"] = checked_constraints(self.constraints, detector)
        vars(self).update(checked)
        vars(self)["layers"] = self._checked_layers()

    def replace(self, **changes: Any) -> "Spec":
        """A checked copy with some attributes changed.

        Parameters
        ----------
        **changes
            New values of attributes.

        Returns
        -------
        Spec
            Otherwise the same.
        """
        check_keys(changes, optional=vars(self))
        return dataclasses.replace(self, **changes)

    @property
    def photons(self) -> bool:
        """Whether the detector is a telescope for photons."""
        return is_photon(self.particle)

    @property
    def angle_share(self) -> float:
        """The weight in the objective of the angular resolution, with that of the sensitivity."""
        weights = self.objective if isinstance(self.objective, Mapping) else {}
        return weights.get("angle", 0.0) + weights.get("sensitivity", 0.0)

    def _checked_layers(self) -> tuple[int, ...]:
        detector = self.detector
        if detector.n_hits < self.least_hits:
            raise InputError(
                f"The detector gives {detector.n_hits} hits, but least_hits is {self.least_hits}:"
                " give it more hits, or ask for fewer."
            )
        if detector.strips and self.vertex == "material" and self.least_hits < LEAST_STRIPS:
            raise InputError(
                f"Fewer than {LEAST_STRIPS} strips show no scattering: set least_hits to that"
                " or more."
            )
        given = numbers(self.layers, "layers").ravel()
        if not len(given):
            return ()
        if detector.is_bulk:
            raise InputError("A bulk has no layers to count: free its pitch or length instead.")
        if any(np.ndim(limits) > 1 for limits in self.free.values()):
            raise InputError("To scan layers, give all layers of a material the same limits.")
        unit = unit_of_scan(detector)
        # A photon needs a converter ahead of its hits.
        fewest = -(-self.least_hits // sum(detector.active[:unit]))
        fewest = max(fewest + (self.photons and detector.active[0]), 2)
        most = MOST_LAYERS // unit
        return tuple(sorted({count(n, "Each of layers", low=fewest, high=most) for n in given}))


def _listed(value: Any, name: str, **limits: float) -> np.ndarray:
    values = np.atleast_1d(numbers(value, name, **limits))
    if values.ndim > 1 or not 0 < len(values) <= 1000:
        raise InputError(f"{name} must be one number, or a flat list of up to 1000.")
    return values


def _shares(weights: Any, name: str, size: int) -> np.ndarray:
    values = np.ones(size) if weights is None else _listed(weights, name, high=1e100)
    if len(values) != size or not values.any():
        raise InputError(f"{name} must hold {size} number(s), and not only zeros.")
    return values / values.sum()


def _objective(given: Any, photons: bool) -> Any:
    if callable(given):
        return given
    names = OF_PHOTONS if photons else RESOLUTIONS
    table = {given: 1} if isinstance(given, str) else given
    if isinstance(table, dict) and photons and "energy" not in table:  # as `momentum` holds it
        table = {"energy" if name == "momentum" else name: x for name, x in table.items()}
    if isinstance(table, dict) and not photons and table.keys() & {"energy", "sensitivity"}:
        raise InputError('Energy and sensitivity are those of photons: add particle = "photon".')
    if isinstance(given, str) and not table.keys() <= {*names}:  # type: ignore[union-attr]
        raise unknown("objective", given, names)
    with located("objective"):
        check_keys(table, optional=names)
        weights = [number(table.get(name, 0), name) for name in names]
    return dict(zip(names, _shares(weights, "objective", len(names)).tolist(), strict=True))
