"""What a detector and `fit --pairs` make of photons. Traceable in the detector."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.detector.converters import conversions, slabs_of, useful_slabs
from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.conversion import PAIR_UNIFORMS, converting_charge, pair_candidates
from jaxtrack.physics.energy_loss import ELECTRON_MASS
from jaxtrack.physics.scattering import SCATTERING_CONSTANT
from jaxtrack.theory.flight import FixedChoices
from jaxtrack.theory.forecast import UNIFORMS, Bounds, even_points, forecast, radiation_lengths
from jaxtrack.theory.losses import Physics
from jaxtrack.theory.quantiles import CENTRAL, containment, log_quantiles

_PAIRS = 512  # at each vertex
_SLICES = 24  # of a bulk
_SLOWEST = 0.5  # MeV/c: a slower lepton leaves no track


class PhotonResolution(NamedTuple):
    """What `fit --pairs` achieves, as `resolution` forecasts it for photons.

    The first two are over the photons that count in `useful_efficiency`.

    Attributes
    ----------
    sigma_energy_over_energy : array
        Half the central 68.27% range of the fitted energy, over its median. Above 0.4 it is rough.
    containment_68 : array
        The angle in rad from the true direction within which 68% of the fitted ones lie.
    efficiency : array
        The share of photons that convert anywhere in the detector.
    useful_efficiency : array
        The share that convert, and whose two tracks both make `least_hits` hits.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> found = jt.theory.PhotonResolution(0.2, 0.025, efficiency=0.15, useful_efficiency=0.14)
    >>> print(f"{found.containment_68 / found.useful_efficiency**0.5:.3f}")
    0.067
    """

    sigma_energy_over_energy: Array
    containment_68: Array
    efficiency: Array
    useful_efficiency: Array


class Photons(NamedTuple):
    """The choices that are fixed at compilation. Energies are in MeV, and angles in rad."""

    physics: Physics
    fixed: FixedChoices
    energies: tuple[float, ...]
    angles: tuple[float, ...]
    least_hits: int


class _Vertices(NamedTuple):
    """The slabs in which a conversion is useful. Paths are (materials, angles, slabs) in cm.

    Attributes:
        hits: that a track from there can make.
        own, ahead, along: the path in the slab, on to the first hit, and from there to the last.
        converter: the path since the hit before, which is all that a fit knows of the vertex.
    """

    hits: Any
    own: Array
    ahead: Array
    along: Array
    converter: Array
    bounds: Bounds


@partial(jax.jit, static_argnums=0)
def photon_forecast(asked: Photons, detector: Detector, hits: Any = None) -> PhotonResolution:
    """Arrays of (angles, energies). In a bulk, `hits` is any real number up to `fixed.n_hits`."""
    energies, cosine = np.array(asked.energies)[:, None], np.cos(asked.angles)
    hits = hits if detector.is_bulk and hits is not None else asked.fixed.n_hits
    at = (_in_a_bulk if detector.is_bulk else _in_a_stack)(asked, detector, hits)
    useful = useful_slabs(detector, hits, asked.least_hits, _SLICES)
    chances = conversions(detector, useful, energies, cosine)[0]
    charge = max(map(converting_charge, materials_of(detector)))
    pairs = np.stack([_pairs(energy, charge) for energy in asked.energies])
    each = jax.lax.map(lambda own: _at_one_energy(asked, detector, at, *own), (chances, pairs))
    efficiency = conversions(detector, slabs_of(detector), energies, cosine)[0].sum(-1)
    return PhotonResolution(each[0].T, each[1].T, efficiency.T, each[2].T)


def _at_one_energy(
    asked: Photons, detector: Detector, at: _Vertices, chance: Array, pairs: Array
) -> tuple[Array, Array, Array]:
    """Its arrays are (leptons, angles, slabs, pairs)."""
    p, opening = pairs[0, :, None, None], pairs[1 : 1 + asked.fixed.views, :, None, None]
    uniform = even_points(2 + 2 * UNIFORMS, _PAIRS)
    own, ahead, along, converter = (x[:, None, ..., None] for x in at[1:5])
    fit = forecast(
        detector,
        asked.physics,
        at.bounds._replace(values=at.bounds.values[:, None]),
        p,
        (ahead + uniform[1] * own, along),
        uniform[2:].reshape(UNIFORMS, 2, 1, 1, _PAIRS),
        (asked.least_hits - 1) / (at.hits[:, None] - 1),
    )
    weight = chance[..., None] * fit.survival[0] * fit.survival[1] / _PAIRS + 1e-100

    # The two tracks are combined as in `fitting.pairs`, whose prior holds the faster one back.
    found = p * jnp.exp(fit.momentum.log_ratio())
    likely = p * jnp.exp(fit.momentum.log_ratio(jnp.maximum(2 * found / found.sum(0) - 1, 0)))
    total = likely.sum(0)
    blur = jnp.sqrt(((likely * fit.momentum.blur) ** 2).sum(0)) / total
    unseen = ELECTRON_MASS**2 + SCATTERING_CONSTANT**2 * radiation_lengths(detector, converter) / 2
    stated = fit.stated + unseen * (found**-2 + total**-2)
    share = stated[::-1] / stated.sum(0)
    errors = [(share * opening).sum(1), (share**2 * fit.variance).sum(1)]

    weight, total, blur, *errors = (
        x.reshape(*x.shape[:-2], -1) for x in (weight, total, blur, *errors)
    )
    low, median, high = jnp.exp(log_quantiles(CENTRAL, weight, jnp.log(total), blur))
    return (high - low) / 2 / median, containment(0.68, weight, *errors), weight.sum(-1)


def _in_a_stack(asked: Photons, detector: Detector, hits: int) -> _Vertices:
    slabs = slabs_of(detector)
    first = useful_slabs(detector, hits, asked.least_hits).next_hit[:, None]
    order, vertex = np.arange(len(slabs.next_hit)), np.arange(len(first))[:, None]

    def path(crossed: np.ndarray) -> Array:
        return slabs.paths(detector, crossed)[:, None] / np.cos(asked.angles)[:, None]

    planes, rows = np.unique(first[:, 0], return_inverse=True)
    bounds = _bounds(asked, detector, np.flatnonzero(detector.active)[planes])
    return _Vertices(
        hits - first[:, 0],
        own=path(order == vertex),
        ahead=path((slabs.next_hit == first) & (order > vertex)),
        along=path((slabs.next_hit > first) & (slabs.next_hit < hits)),
        converter=path(slabs.next_hit == first),
        bounds=bounds._replace(values=bounds.values[:, :, rows]),
    )


def _in_a_bulk(asked: Photons, detector: Detector, hits: Any) -> _Vertices:
    depth, most = (np.arange(_SLICES) + 0.5) / _SLICES, asked.fixed.n_hits
    left = jnp.maximum(hits + 0.5 - depth * (hits - asked.least_hits + 1), 3)
    # The bounds are nearly powers of the number of hits, so a few numbers of hits will do.
    counts = np.unique(np.geomspace(3, max(most, 4), 14).round())
    bounds = _bounds(asked, detector, np.maximum(most - counts, 0))
    tents = jax.vmap(partial(jnp.interp, jnp.log(left), np.log(counts)))(np.eye(len(counts)))
    step = detector.pitch * detector.density_scale * np.ones((1, len(asked.angles), _SLICES))
    bounds = bounds._replace(values=tents.T @ bounds.values)
    return _Vertices(left, step, 0 * step, step * (left - 1), step, bounds)


def _bounds(asked: Photons, detector: Detector, first_layers: np.ndarray) -> Bounds:
    limits, angles = (_SLOWEST, 3 * max(asked.energies)), np.array(asked.angles)[:, None]
    return Bounds.of(detector, asked.fixed, limits, angles, first_layers)


@lru_cache(maxsize=256)
def _pairs(energy: float, charge: float) -> np.ndarray:
    """(3, leptons, pairs): the momenta, and the angles in x and y, of equally likely pairs."""
    pair = pair_candidates(energy, charge, even_points(PAIR_UNIFORMS, 64 * _PAIRS))
    each = np.stack([pair.momentum, pair.angle.real, pair.angle.imag])
    each = np.take_along_axis(each, np.argsort(-pair.energy, axis=0)[None], 1)
    order = each[0, 0].argsort()
    cumulative = pair.weight[order].cumsum()
    levels = even_points(2 + 2 * UNIFORMS, _PAIRS)[0] * cumulative[-1]
    return each[..., order[np.searchsorted(cumulative, levels)]]
