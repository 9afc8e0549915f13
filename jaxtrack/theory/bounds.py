"""Fisher information and the best possible resolution, for any detector and any model."""

from typing import Any, Literal, overload

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import hits_in
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.inference.setup import Options
from jaxtrack.physics.checks import checked_momentum, count, is_traced, numbers
from jaxtrack.physics.models import get_model
from jaxtrack.physics.particles import Particle, particle_name
from jaxtrack.precision import as_floats, require_precision
from jaxtrack.simulation.run import MAX_TRACKS
from jaxtrack.theory.flight import FixedChoices
from jaxtrack.theory.gaussian import Resolution, exact_resolution
from jaxtrack.theory.tails import Experiment, SimulatedResolution

STEEPEST = 1.57  # rad: short of a track that runs along the planes
FEWEST_TRACKS = 100  # with fewer, the Monte Carlo error is itself unknown


@overload
def resolution(  # type: ignore[overload-overlap]
    detector: DetectorLike, momentum: ArrayLike, *, model: Literal["moliere"], **options: Any
) -> SimulatedResolution: ...
@overload
def resolution(detector: DetectorLike, momentum: ArrayLike, **options: Any) -> Resolution: ...
def resolution(  # type: ignore[misc]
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
    tracks: int = 2000,
    seed: int = 0,
) -> Resolution | SimulatedResolution:
    """The best possible resolution in momentum, position and angle.

    `momentum`, `angle` and `first_layer` broadcast against each other. Under Gaussian scattering
    the result is exact, and can be differentiated in the momentum, the angle and the detector's
    leaves. With tails it comes from simulated tracks, and nothing may be traced.

    Parameters
    ----------
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    momentum : float or array
        At the first hit, in MeV/c.
    particle, radiation : optional
        As for `jaxtrack.fit`.
    model : {"gaussian", "paper", "moliere"}
        What matter does to the particle.
    views : {2, 1}
        1 measures x alone.
    angle : float or array
        Of incidence in rad, from z towards x.
    first_layer : int or array
        The first hit is in the first active layer with at least this index. In a bulk, this many
        hits are left out.
    unknown_sigma : bool
        A common factor on the hit errors, a shared one too, is measured from the same track.
    n_hits : int, optional
        Needed for a bulk detector whose pitch or length is traced.
    precision : {"float64", "float32"}
        Of the exact bound. Simulated tracks are always scored in float64.
    tracks, seed : int
        Of the simulation at each momentum, for "moliere".

    Returns
    -------
    Resolution or SimulatedResolution
        The second is for "moliere", and has a Monte Carlo error.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> best = jt.theory.resolution("silicon", [10, 50, 200], model="paper", views=1)
    >>> print(f"{best.sigma_p_over_p[1]:.2f}")
    0.13
    """
    require_precision(precision)
    detector, physics = get_detector(detector), get_model(model)
    name = particle_name(detector.particle if particle is None else particle)
    tables = physics.range_tables(materials_of(detector), name, radiation)
    tracks = count(tracks, "tracks", low=FEWEST_TRACKS, high=MAX_TRACKS)
    seed = count(seed, "seed", low=0, high=2**128)
    options = Options.of(detector, physics, count(views, "views", high=2), precision)
    if detector.strips and not options.coupled:
        raise InputError("What strips measure follows from their angles: leave out views.")
    fixed = FixedChoices(
        hits_in(detector, n_hits),
        options.views,
        options.correlated,
        bool(unknown_sigma),
        physics.thin_scatterers,
        options.coupled,
    )
    layers = fixed.n_hits if detector.is_bulk else len(detector.active)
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
    if physics.tails and is_traced((detector, track)):
        raise InputError(
            "The bound with tails is simulated, and cannot be traced: use the model gaussian."
        )
    exact = exact_resolution(fixed, *as_floats((detector, tables, track), precision))
    if not physics.tails:
        return exact
    if detector.is_bulk and fixed.n_hits != detector.n_hits:
        detector = detector.replace(length=fixed.n_hits * detector.pitch)
    experiment = Experiment(
        detector, physics, name, radiation, fixed.views, fixed.unknown_sigma, tracks, seed
    )
    with jax.enable_x64(True):
        return experiment.resolution(jax.device_get(exact), *map(np.asarray, track))
