"""What a detector holds. Code that a `Detector` calls, to print or write itself, reads this."""

from dataclasses import dataclass, field
from typing import Any

from jaxtrack.errors import InputError
from jaxtrack.physics.checks import is_traced
from jaxtrack.physics.materials import Material

_STATIC = {"static": True}


class Uncertainty(dict[str, Any]):
    """The standard deviations of measured attributes, as numbers or tuples. JAX must hash it."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DetectorFields:
    """The attributes of a `Detector`, which describes each of them."""

    sigma: Any
    pitch: Any = 0.0
    length: Any = 0.0
    correlation: Any = 0.0
    sigma_spread: Any = None
    mean_scale: Any = None
    shared_sigma: Any = None
    shared_length: Any = None
    cell_length: Any = None
    smoothing_length: Any = None
    step_rate: Any = None
    step_size: Any = None
    interval_scale: Any = None
    density_scale: Any = 1.0
    scattering_scale: Any = 1.0
    energy_loss_scale: Any = 1.0
    z: Any = ()
    thickness: Any = ()
    stereo: Any = None
    sigma_slope: Any = None
    slope_growth: Any = None
    shift: Any = None
    rotation: Any = None
    name: str = field(default="detector", metadata=_STATIC)
    medium: Material | None = field(default=None, metadata=_STATIC)
    materials: tuple[Material, ...] = field(default=(), metadata=_STATIC)
    active: tuple[bool, ...] = field(default=(), metadata=_STATIC)
    strips: tuple[bool, ...] = field(default=(), metadata=_STATIC)
    long_pixels: bool = field(default=False, metadata=_STATIC)
    modules: tuple[int, ...] = field(default=(), metadata=_STATIC)
    floating: bool = field(default=False, metadata=_STATIC)
    period: int = field(default=0, metadata=_STATIC)
    particle: str = field(default="muon", metadata=_STATIC)
    uncertainty: Uncertainty = field(default_factory=Uncertainty, metadata=_STATIC)

    @property
    def is_bulk(self) -> bool:
        return not self.materials

    @property
    def couples_views(self) -> bool:
        """Whether hits measure so unevenly that a fit must follow x and y together."""
        return bool(self.strips) or self.long_pixels

    @property
    def n_hits(self) -> int:
        """Of a track that crosses the whole detector along z."""
        if not self.is_bulk:
            return sum(self.active)
        if is_traced(self.length, self.pitch):
            raise InputError("A traced pitch or length gives no number of hits: pass n_hits.")
        return int(float(self.length) / float(self.pitch) * (1 + 1e-9))
