"""Fisher information and the best possible resolution, for any detector. Traceable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector, hits_in
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.inference.setup import is_correlated
from jaxtrack.physics.checks import checked_momentum, count, numbers
from jaxtrack.physics.models import get_model
from jaxtrack.physics.particles import Particle, particle_name
from jaxtrack.physics.slowing import Tables
from jaxtrack.precision import as_floats, require_precision
from jaxtrack.theory.filtered import first_variances, information_matrix
from jaxtrack.theory.flight import Readout, fly

STEEPEST = 1.57  # rad: short of a track that runs along the planes


class Resolution(NamedTuple):
    """The best that a detector can do. What too few hits cannot measure is infinite.

    Attributes:
        sigma_p_over_p: the Cramér-Rao bound, from all views.
        information: its inverse square, which stays finite and adds over tracks.
        fisher_matrix: (..., 1, 1) of ln p, or (..., 2, 2) of ln p and ln sigma.
        sigma_position: (..., views) in cm, across the track at its first hit.
        sigma_angle: (..., views) in rad, of the direction in which the track leaves the layer of
            its first hit. This is the paper's sqrt(Vbb).
        sigma_entry_angle: the same for the direction in which it enters that layer.
        n_hits: that the particle reaches under the mean energy loss.
        stops: whether it stops early. Straggling, which is left out, then outweighs the bound.
    """

    sigma_p_over_p: Array
    information: Array
    fisher_matrix: Array
    sigma_position: Array
    sigma_angle: Array
    sigma_entry_angle: Array
    n_hits: Array
    stops: Array


def resolution(
    detector: DetectorLike,
    momentum: ArrayLike,
    *,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    angle: ArrayLike = 0.0,
    first_layer: ArrayLike = 0,
    unknown_sigma: bool = False,
    n_hits: int | None = None,
    precision: str = "float64",
) -> Resolution:
    """The momentum, position and angle resolution, with no simulation, in O(hits).

    It can be differentiated in the momentum, the angle and the detector's leaves. `momentum`,
    `angle` and `first_layer` may be traced, and broadcast against each other.

    Args:
        detector: a preset's name, a TOML file or a `Detector`.
        momentum: at the first hit, in MeV/c.
        particle, radiation: as for `jaxtrack.fit`.
        model: "gaussian" or "paper". The tails of "moliere" have no exact bound.
        views: 1 measures x alone.
        angle: of incidence in rad, from z towards x.
        first_layer: the first hit is in the first active layer with at least this index. In a
            bulk, this many hits are left out.
        unknown_sigma: a common factor on the hit errors is measured from the same track.
        n_hits: needed for a bulk detector whose pitch or length is traced.
    """
    require_precision(precision)
    detector = get_detector(detector)
    tables = gaussian_tables(detector, model, particle, radiation)
    readout = Readout(
        hits_in(detector, n_hits),
        count(views, "views", high=2),
        is_correlated(detector),
        bool(unknown_sigma),
        get_model(model).thin_scatterers,
    )
    layers = readout.n_hits if detector.is_bulk else len(detector.active)
    steepest = np.pi if detector.is_bulk else STEEPEST
    track = (
        checked_momentum(momentum),
        numbers(angle, "The angle in rad", low=-steepest, high=steepest),
        numbers(first_layer, "first_layer", high=layers - 1),
    )
    try:
        np.broadcast_shapes(*(x.shape for x in track))
    except ValueError:
        raise InputError("Give momentum, angle and first_layer shapes that broadcast.") from None
    return _resolution(readout, *as_floats((detector, tables, track), precision))


def gaussian_tables(
    detector: Detector, model: str, particle: str | int | Particle | None, radiation: bool
) -> Tables:
    if get_model(model).tails:
        raise InputError(
            "Molière's tails and straggling have no exact bound: use the model gaussian or paper,"
            " or simulate tracks and fit them."
        )
    name = particle_name(detector.particle if particle is None else particle)
    return get_model(model).range_tables(materials_of(detector), name, radiation)


@partial(jax.jit, static_argnums=0)
def _resolution(
    readout: Readout, detector: Detector, tables: Tables, track: tuple[Array, ...]
) -> Resolution:
    def one(p: Array, angle: Array, first: Array) -> Resolution:
        flight = fly(detector, tables, readout, p, angle, first)
        n_hits = flight.path.valid.sum().astype(int) + 1
        matrix = information_matrix(flight, 1 + readout.unknown_sigma)
        information = matrix[0, 0]
        if readout.unknown_sigma:
            taken = matrix[0, 1] ** 2 / jnp.where(n_hits > 3, matrix[1, 1] + 1e-30, 1)
            information = jnp.where(n_hits > 3, information - taken, 0)
        known = information > 0
        aa, bb = first_variances(flight)
        position = jnp.where(n_hits > 1, aa[:, 0], flight.path.variance[0])
        angles = jnp.where(n_hits > 1, jnp.sqrt(jnp.where(n_hits > 1, bb, 1)), jnp.inf)
        return Resolution(
            sigma_p_over_p=jnp.where(known, jnp.where(known, information, 1) ** -0.5, jnp.inf),
            information=jnp.where(known, information, 0),
            fisher_matrix=matrix,
            sigma_position=jnp.sqrt(position),
            sigma_angle=angles[:, 1],
            sigma_entry_angle=angles[:, 0],
            n_hits=n_hits,
            stops=flight.stops,
        )

    # What is not batched stays so, and the geometry is then shared between momenta.
    shape = jnp.broadcast_shapes(*(x.shape for x in track))
    if not shape:
        return one(*track)
    flat = [jnp.broadcast_to(x, shape).ravel() if x.ndim else x for x in track]
    each = jax.vmap(one, [0 if x.ndim else None for x in track])(*flat)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), each)
