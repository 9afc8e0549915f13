"""A detector: a bulk medium, or a stack of layers along z."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxtrack.detector.checks import MAX_HITS, MAX_LAYERS, checked_fields
from jaxtrack.detector.fields import DetectorFields
from jaxtrack.detector.readout import strips_of
from jaxtrack.detector.text import as_html, as_text
from jaxtrack.detector.writer import detector_toml
from jaxtrack.errors import InputError, unknown
from jaxtrack.physics.checks import count, is_traced, scalar
from jaxtrack.physics.materials import Material

_Material = str | Material


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Detector(DetectorFields):
    """A pytree whose numbers, in cm, can be differentiated.

    Make one with `bulk`, `stack` or `uniform_stack`. These and `replace` check concrete values
    and let tracers through.

    Attributes:
        sigma: hit error along x, y and z. (3,) for a bulk; (layers, 3) for a stack, where it is
            0 in passive layers, and along z unless the depth of a hit is uncertain.
        correlation: between the errors of successive hits, as an AR(1) process.
        sigma_spread: in a bulk, the rms of ln(hit error) among tracks and stretches. If it is
            given, a fit takes each stretch's error from the scatter of its own hits.
        mean_scale: in a bulk, a factor on the error of a bunch's mean. Once bad stretches have
            lost their weight, the others are better than their hits suggest.
        shared_sigma, shared_length: in a bulk, a further error along x, y and z that many hits
            share, and the path over which its correlation falls by a factor e.
        pitch: path between hits. In a stack, the median distance between active layers.
        length: the longest track. In a stack, the extent along z.
        density_scale: multiplies the density of `medium`, as a change of pressure does.
        z, thickness: (layers,) layer i fills z[i] to z[i] + thickness[i], and its hit is at z[i].
        medium: the bulk, or what fills the gaps of a stack. None is vacuum.
        materials, active: what each layer is made of, and whether it gives a hit.
        strips, stereo: which layers measure only u = x cos(stereo) + y sin(stereo), and (layers,)
            that angle in degrees. Set both with `measures`.
        long_pixels: whether a layer's error is over three times as large in x as in y, or the
            reverse. It follows from `sigma`.
        sigma_slope: (layers,) error of the slopes tx and ty, or 0 for a layer that gives none.
        slope_growth: what that error gains for each unit of tan(theta), along and across the
            track's azimuth.
        shift, rotation: the alignment. A hit is turned about the z axis by its layer's (layers,)
            `rotation`, in degrees from x toward y, and then moved by its (layers, 3) `shift`.
        modules: in a bulk, the numbers of the modules that `shift` has a row for.
        floating: a periodic stack with no stated position, placed on each track's own hits.
        period: in a floating stack, the number of layers after which it repeats.
        particle: the one assumed when none is named.
    """

    @classmethod
    def bulk(
        cls, material: _Material, *, sigma: Any, pitch: Any, length: Any, **options: Any
    ) -> "Detector":
        """A medium that gives a hit every `pitch` of path.

        `sigma` is one number, or three for x, y and z. The options are `name`, `particle`,
        `correlation`, `density_scale`, and the further errors that `Detector` lists.
        """
        return cls(sigma=sigma, pitch=pitch, length=length).replace(medium=material, **options)

    @classmethod
    def stack(
        cls,
        *,
        z: Any,
        thickness: Any,
        material: _Material | Sequence[_Material],
        sigma: Any,
        active: Sequence[bool] | None = None,
        medium: _Material | None = None,
        **options: Any,
    ) -> "Detector":
        """Layers whose upstream faces are at `z`, with `medium` between them.

        `thickness`, `material` and `sigma` are one value, or one for each layer. `sigma` may also
        give x and y, or x, y and z, once or for each layer. The options are those of `bulk`, the
        further attributes of layers that `Detector` lists, and `measures`: "x", "y", "xy" or an
        angle in degrees, once or for each layer.
        """
        if not (isinstance(z, Sequence) or np.ndim(z) == 1) or not len(z):
            raise InputError("z must list the position of each layer.")
        return cls(sigma=sigma, z=z, thickness=thickness).replace(
            materials=[material] * len(z) if isinstance(material, _Material) else material,
            active=[True] * len(z) if active is None else active,
            medium=medium,
            **options,
        )

    @classmethod
    def uniform_stack(
        cls,
        *,
        planes: int,
        pitch: Any,
        thickness: Any,
        material: _Material,
        sigma: Any,
        start: Any = None,
        **options: Any,
    ) -> "Detector":
        """Equal active planes, `pitch` apart. Without `start`, the first plane's z, it floats."""
        steps = np.arange(count(planes, "planes", low=2, high=MAX_LAYERS))
        first = 0.0 if start is None else scalar(start, "start", low=-1e7)
        z = first + steps * scalar(pitch, "pitch", low=1e-7)
        options = {"floating": start is None} | options
        flat = cls.stack(z=z, thickness=thickness, material=material, sigma=0.0, **options)
        return flat.with_sigma(sigma)

    def replace(self, **changes: Any) -> "Detector":
        """A checked copy with these attributes changed."""
        if "measures" in changes:
            layers = len(changes.get("materials", self.materials))
            if not layers:
                raise InputError("Only the layers of a stack have measures: leave it out.")
            changes |= strips_of(changes.pop("measures"), layers)
        for name in changes.keys() - vars(self).keys():
            raise unknown("detector attribute", name, vars(self))
        if len(changes.get("materials", self.materials)) and changes.keys() & {"pitch", "length"}:
            raise InputError("The pitch and length of a stack follow from its layers: move those.")
        if changes.keys() & {"z", "materials", "active"}:
            changes.setdefault("floating", False)
        return dataclasses.replace(self, **checked_fields(vars(self) | changes))

    def with_sigma(self, sigma: Any) -> "Detector":
        """A copy with this error for every hit: one number, or one for each axis."""
        per_axis = isinstance(sigma, Sequence) or np.ndim(sigma) == 1
        return self.replace(sigma=[sigma] if per_axis and not self.is_bulk else sigma)

    def to_toml(self) -> str:
        """The text of a detector file that reads back as this detector."""
        return detector_toml(self.replace())  # an optimiser may have moved the leaves, unchecked

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Detector) or is_traced(self, other):
            return self is other
        (mine, shape), (theirs, other_shape) = jax.tree.flatten(self), jax.tree.flatten(other)
        return shape == other_shape and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __hash__(self) -> int:
        return hash((self.name, self.medium, self.active))

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def hits_in(detector: Detector, n_hits: int | None, *, least: int = 2) -> int:
    """The hits of a whole track. A caller gives `n_hits` if the pitch or length is traced."""
    if n_hits is None:
        n_hits = detector.n_hits
    elif not detector.is_bulk and n_hits != detector.n_hits:
        raise InputError(f"This stack gives {detector.n_hits} hits: leave out n_hits.")
    return count(n_hits, "The number of hits", low=least, high=MAX_HITS)
