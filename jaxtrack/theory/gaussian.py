"""The exact bounds under Gaussian scattering, for any detector. Traceable."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.physics.slowing import Tables
from jaxtrack.theory.filtered import first_variances, information_matrix
from jaxtrack.theory.flight import FixedChoices, fly


class Resolution(NamedTuple):
    """The best that a detector can do, as `resolution` gives it under Gaussian scattering.

    Arrays have the shape of the momenta. What too few hits cannot measure is infinite.

    Attributes
    ----------
    sigma_p_over_p : array
        The Cramér-Rao bound, from all views.
    information : array
        Its inverse square, which stays finite and adds over tracks.
    fisher_matrix : (..., 1, 1) or (..., 2, 2) array
        Of ln p, or of ln p and ln sigma.
    sigma_position : (..., views) array
        In cm, across the track at its first hit.
    sigma_angle : (..., views) array
        In rad, of the direction in which the track leaves the layer of its first hit. This is the
        paper's sqrt(Vbb).
    sigma_entry_angle : (..., views) array
        The same for the direction in which it enters that layer.
    n_hits : array of int
        That the particle reaches under the mean energy loss.
    stops : array of bool
        Whether it stops early. Straggling, which is left out, then outweighs the bound.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> best = jt.theory.resolution("silicon", [10, 50, 200], model="paper", views=1)
    >>> best.sigma_angle.shape, best.n_hits.tolist()
    ((3, 1), [56, 56, 56])
    """

    sigma_p_over_p: Array
    information: Array
    fisher_matrix: Array
    sigma_position: Array
    sigma_angle: Array
    sigma_entry_angle: Array
    n_hits: Array
    stops: Array


@partial(jax.jit, static_argnums=0)
def exact_resolution(
    fixed: FixedChoices, detector: Detector, tables: Tables, track: tuple[Array, ...]
) -> Resolution:
    """For each momentum, angle and first layer of `track`, which broadcast."""

    def one(p: Array, angle: Array, first: Array) -> Resolution:
        flight = fly(detector, tables, fixed, p, angle, first)
        n_hits = flight.path.valid.sum().astype(int) + 1
        matrix = information_matrix(flight, 1 + fixed.unknown_sigma)
        information = matrix[0, 0]
        if fixed.unknown_sigma:
            taken = matrix[0, 1] ** 2 / jnp.where(n_hits > 3, matrix[1, 1] + 1e-30, 1)
            information = jnp.where(n_hits > 3, information - taken, 0)
        known = information > 0
        aa, bb = first_variances(flight)
        shared = 0 if flight.path.shared is None else flight.path.shared.variance
        position = jnp.where(n_hits > 1, aa[:, 0], flight.path.variance[0] + shared)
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
