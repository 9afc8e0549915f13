"""One simulated track as a differentiable function of momentum and detector."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.checks import SCALES
from jaxtrack.detector.geometry import hits_in
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import count, numbers
from jaxtrack.physics.particles import Particle
from jaxtrack.precision import require_precision
from jaxtrack.simulation.models import NORMALS, Setup
from jaxtrack.simulation.readout import READOUT_NORMALS, readout_of, recorded
from jaxtrack.simulation.run import MOMENTUM_LIMITS
from jaxtrack.simulation.shared_error import shared_error
from jaxtrack.simulation.steps import MAX_SUBSTEPS, steps_of
from jaxtrack.simulation.transport import transport


def simulate_hits(
    key: Array,
    detector: DetectorLike,
    momentum: ArrayLike,
    *,
    particle: str | int | Particle | None = None,
    model: str = "gaussian",
    radiation: bool = True,
    views: int = 2,
    paraxial: bool = False,
    direction: ArrayLike | None = None,
    n_hits: int | None = None,
    substeps: int = 1,
    precision: str = "float64",
) -> tuple[Array, Array]:
    """Simulate one track, under `jit`, `vmap` and `grad`.

    For a fixed key, the hits can be differentiated with respect to the momentum, the direction and
    the detector's leaves.

    Parameters
    ----------
    key : JAX random key
        It fixes the kicks and the hit errors.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    momentum : float
        At the first hit, in MeV/c.
    particle, radiation, views, paraxial, direction : optional
        As for `simulate`.
    model : {"gaussian", "paper"}
        Single scatters have no gradient.
    n_hits : int, optional
        Needed for a bulk detector whose pitch or length is traced.
    substeps : int
        The steps to a layer, gap or pitch. Raise it if one takes much of the energy.
    precision : {"float64", "float32"}
        float64 needs `jax_enable_x64`.

    Returns
    -------
    hits : (n_hits, 3) array
        In cm. A strip gives the point (u cos, u sin, z). A detector with a `sigma_slope` gives two
        more columns, tx and ty.
    reached : (n_hits,) array of bool
        Which hits the particle reached. The others are finite and mean nothing.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> hits, reached = jt.simulate_hits(jax.random.key(0), "silicon", 200.0, model="paper")
    >>> hits.shape, bool(reached.all())
    ((56, 3), True)
    """
    require_precision(precision)
    detector = get_detector(detector)
    setup = Setup.checked(detector, particle, model, radiation, views, paraxial)
    if setup.model.tails:
        raise InputError("Single scatters have no gradient: use the model 'gaussian' or 'paper'.")
    n_hits = hits_in(detector, n_hits, least=1)
    p = jnp.asarray(numbers(momentum, "The momentum in MeV/c", **MOMENTUM_LIMITS), precision)
    heading = jnp.asarray(setup.heading(direction), precision)
    if p.ndim or heading.ndim > 1:
        raise InputError("simulate_hits makes one track: use jax.vmap for more.")

    substeps = count(substeps, "substeps", high=MAX_SUBSTEPS)
    steps, materials = steps_of(detector, n_hits, 1 if setup.model.thin_scatterers else substeps)
    real = ("z", "sigma", "thickness", "vacuum", *SCALES)
    steps = steps._replace(**{name: jnp.asarray(getattr(steps, name), precision) for name in real})
    noise = jax.random.normal(key, (len(steps.hit), NORMALS), precision)
    correlation = jnp.asarray(detector.correlation, precision)
    readout = readout_of(detector, setup.views)
    flight = setup, steps, setup.matter(materials), correlation, p, heading
    hits, exists, _, passage = transport(
        *flight, lambda i: (list(noise[i]), []), with_passage=readout is not None
    )
    points = jnp.stack(hits, axis=-1)
    if detector.shared_sigma is not None:
        normal = jax.random.normal(jax.random.fold_in(key, 1), points.shape, precision)
        points += shared_error(setup, steps, detector.shared_sigma, detector.shared_length, normal)
    points, exists, passage = jax.tree.map(lambda x: x[steps.hit], (points, exists, passage))
    if readout is not None:
        shape = (len(points), READOUT_NORMALS)
        normal = jax.random.normal(jax.random.fold_in(key, 2), shape, precision)
        points = recorded(readout, points, passage, normal, setup.views)
    return points, exists
