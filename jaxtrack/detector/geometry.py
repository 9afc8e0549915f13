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
    """A bulk medium or a stack of layers, as a pytree whose numbers can be differentiated.

    Make one with `bulk`, `stack` or `uniform_stack`. These and `replace` check concrete values
    and let tracers through. Lengths are in cm. What a detector does not state is None.

    Attributes
    ----------
    name, particle : str
        A label, and the particle that is assumed when none is named.
    sigma : (3,) or (layers, 3) array
        Hit error along x, y and z. In a stack it is 0 in passive layers, and along z unless the
        depth of a hit is uncertain.
    correlation : float
        Between the errors of successive hits, as an AR(1) process.
    sigma_spread : float
        In a bulk, the rms of ln(hit error) among tracks. If it is given, the default fit takes each
        track's error from the scatter of its own hits.
    mean_scale : float
        In a bulk, a factor on the error of a cell's mean. Once bad stretches have lost their
        weight, the others are better than their hits suggest.
    shared_sigma : (3,) array
        In a bulk, a further error along x, y and z that many hits share.
    shared_length : float
        The path over which its correlation falls by a factor e.
    cell_length : float
        In a bulk, the least length of the cells over which the default fit averages hits.
    smoothing_length : float
        In a bulk, the path over which the reconstruction has averaged each point. `sigma` is then
        the error before that.
    step_rate, step_size : float
        In a bulk, how many unmarked sideways steps come in a cm, and their rms in each view.
    interval_scale : float
        In a bulk, the factor by which the default fit widens its likelihood curve.
    scattering_scale, energy_loss_scale : float
        Factors on every angle of scattering and on every loss of energy, for systematic errors.
    uncertainty : dict
        The standard deviation of each attribute that `calibrate` has measured. No fit uses it.
    pitch : float
        Path between hits. In a stack, the median distance between active layers.
    length : float
        The longest track. In a stack, the extent along z.
    medium : Material
        The bulk, or what fills the gaps of a stack. None is vacuum.
    density_scale : float
        Multiplies the density of `medium`, as a change of pressure does.
    z, thickness : (layers,) array
        Layer i fills z[i] to z[i] + thickness[i], and its hit is at z[i].
    materials, active : tuple
        What each layer is made of, and whether it gives a hit.
    strips : tuple of bool
        Which layers measure only u = x cos(stereo) + y sin(stereo). Set it with `measures`.
    stereo : (layers,) array
        That angle in degrees.
    long_pixels : bool
        Whether a layer's error is over three times as large in x as in y, or the reverse. It
        follows from `sigma`.
    sigma_slope : (layers,) array
        Error of the slopes tx and ty, or 0 for a layer that gives none.
    slope_growth : (2,) array
        What that error gains for each unit of tan(theta), along and across the track's azimuth.
    rotation : (layers,) array
        A hit is first turned about the z axis by this, in degrees from x toward y.
    shift : (layers, 3) or (modules, 3) array
        It is then moved by this.
    modules : tuple of int
        In a bulk, the numbers of the modules that `shift` has a row for.
    floating : bool
        Whether a periodic stack has no stated position, and is placed on each track's own hits.
    period : int
        In a floating stack, the number of layers after which it repeats.
    is_bulk : bool
        Whether it has no layers.
    n_hits : int
        Of a track that crosses the whole detector along z.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tpc = jt.Detector.bulk("liquid_xenon", sigma=0.05, pitch=0.2, length=100)
    >>> tpc.replace(pitch=0.5).n_hits
    200
    >>> planes = jt.Detector.stack(z=[0, 2, 5, 9], thickness=0.03, material="silicon", sigma=0.002)
    >>> planes.with_sigma([0.002, 0.004]).sigma[0].tolist()
    [0.002, 0.004, 0.0]
    """

    @classmethod
    def bulk(
        cls, material: _Material, *, sigma: Any, pitch: Any, length: Any, **options: Any
    ) -> "Detector":
        """A medium that gives hits all along a track.

        Parameters
        ----------
        material : str or Material
            What fills it.
        sigma : float or (3,) array
            Hit error in cm, for all axes or for x, y and z.
        pitch, length : float
            The path between hits, and the longest track, in cm.
        **options
            `name`, `particle`, `correlation`, and the scales and further errors that `Detector`
            lists.

        Returns
        -------
        Detector
            With no layers.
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
        """Layers that are perpendicular to z.

        Parameters
        ----------
        z : (layers,) array
            The upstream face of each, in cm.
        thickness : float or (layers,) array
            In cm.
        material : str or Material, or one for each layer
            What the layers are made of.
        sigma : float or array
            Hit error in cm: one value, or one for each layer. It may also give x and y, or x, y
            and z, once or for each layer.
        active : (layers,) bool, optional
            Which layers give a hit. By default all.
        medium : str or Material, optional
            What fills the gaps. By default vacuum.
        **options
            Those of `bulk`, the further attributes of layers that `Detector` lists, and
            `measures`: "x", "y", "xy" or an angle in degrees, once or for each layer.

        Returns
        -------
        Detector
            Fixed at these z.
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
        """Equal active planes at equal distances.

        Parameters
        ----------
        planes : int
            How many.
        pitch, thickness : float
            From one plane to the next, and of each, in cm.
        material : str or Material
            What the planes are made of.
        sigma : float or sequence of float
            Hit error in cm, for all axes or for each.
        start : float, optional
            The first plane's z in cm.
        **options
            Those of `stack`.

        Returns
        -------
        Detector
            Without `start` it floats, and a fit places it on each track's own hits.
        """
        steps = np.arange(count(planes, "planes", low=2, high=MAX_LAYERS))
        first = 0.0 if start is None else scalar(start, "start", low=-1e7)
        z = first + steps * scalar(pitch, "pitch", low=1e-7)
        options = {"floating": start is None} | options
        flat = cls.stack(z=z, thickness=thickness, material=material, sigma=0.0, **options)
        return flat.with_sigma(sigma)

    def replace(self, **changes: Any) -> "Detector":
        """A checked copy with some attributes changed.

        Parameters
        ----------
        **changes
            New values of attributes, or `measures` as for `stack`.

        Returns
        -------
        Detector
            A stack whose layers have changed no longer floats. What has changed loses its
            uncertainty.
        """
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
        kept = {name: x for name, x in self.uncertainty.items() if name not in changes}
        changes.setdefault("uncertainty", kept)
        return dataclasses.replace(self, **checked_fields(vars(self) | changes))

    def with_sigma(self, sigma: Any) -> "Detector":
        """A copy with one error for every hit.

        Parameters
        ----------
        sigma : float or sequence of float
            In cm, for all axes or for each.

        Returns
        -------
        Detector
            Otherwise the same.
        """
        per_axis = isinstance(sigma, Sequence) or np.ndim(sigma) == 1
        return self.replace(sigma=[sigma] if per_axis and not self.is_bulk else sigma)

    def to_toml(self) -> str:
        """Write the detector as a detector file.

        Returns
        -------
        str
            Text that `get_detector` reads back exactly.
        """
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
