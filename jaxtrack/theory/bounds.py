"""Fisher information and the best possible resolution, for any detector and any model."""

from typing import Any, Literal, overload

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtrack.detector.converters import useful_slabs
from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector, hits_in
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError
from jaxtrack.inference.setup import Options
from jaxtrack.physics.checks import checked_momentum, count, is_traced, numbers
from jaxtrack.physics.conversion import checked_energy
from jaxtrack.physics.models import UNSAID, Model, get_model
from jaxtrack.physics.particles import Particle, get_particle, is_photon, particle_name
from jaxtrack.precision import as_floats, require_precision
from jaxtrack.simulation.run import MAX_TRACKS
from jaxtrack.theory.flight import FixedChoices
from jaxtrack.theory.gaussian import Resolution, exact_resolution
from jaxtrack.theory.losses import Physics
from jaxtrack.theory.photons import PhotonResolution, Photons, photon_forecast
from jaxtrack.theory.tails import Experiment, SimulatedResolution

STEEPEST = 1.57  # rad: short of a track that runs along the planes
FEWEST_TRACKS = 100  # with fewer, the Monte Carlo error is itself unknown
LEAST_STRIPS = 5  # four of them only fix a straight line
MOST_ANGLES = 50  # for photons, whose angles are all in memory at once


@overload
def resolution(  # type: ignore[overload-overlap]
    detector: DetectorLike, momentum: ArrayLike, *, particle: Literal["photon"], **options: Any
) -> PhotonResolution: ...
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
    model: str = UNSAID,
    radiation: bool = True,
    views: int = 2,
    angle: ArrayLike = 0.0,
    first_layer: ArrayLike = 0,
    unknown_sigma: bool = False,
    n_hits: int | None = None,
    precision: str = "float64",
    tracks: int = 2000,
    seed: int = 0,
    least_hits: int = 3,
) -> Resolution | SimulatedResolution | PhotonResolution:
    """The best possible resolution in momentum, position and angle.

    `momentum`, `angle` and `first_layer` broadcast against each other. Under Gaussian scattering
    the result is exact, and can be differentiated in the momentum, the angle and the detector's
    leaves. With tails it comes from simulated tracks, and nothing may be traced.

    For "photon" it is no bound, but a forecast of `fit --pairs`. That allows for tails and
    radiation unless a model is named, and can be differentiated in the detector's leaves.

    Parameters
    ----------
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    momentum : float or array
        At the first hit, in MeV/c, or a photon's energy in MeV.
    particle, radiation : optional
        As for `jaxtrack.simulate`.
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
    least_hits : int
        A photon counts if both of its tracks make this many hits, and enough for a fit.

    Returns
    -------
    Resolution, SimulatedResolution or PhotonResolution
        The second is for tracks under "moliere", and has a Monte Carlo error.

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
    photons = is_photon(particle)
    detector = get_detector(detector)
    physics = get_model("moliere" if photons and model is UNSAID else model)
    name = (
        "electron"
        if photons
        else particle_name(detector.particle if particle is None else particle)
    )
    tables = physics.range_tables(materials_of(detector), name, radiation)
    tracks = count(tracks, "tracks", low=FEWEST_TRACKS, high=MAX_TRACKS)
    seed = count(seed, "seed", low=0, high=2**128)
    fixed = fixed_choices(detector, physics, views, n_hits, precision)
    fixed = fixed._replace(unknown_sigma=bool(unknown_sigma))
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
    if photons:
        if is_traced(track) or np.any(track[2]) or unknown_sigma or precision != "float64":
            raise InputError(
                "For photons only the detector may be traced, and first_layer, unknown_sigma and"
                " precision do not apply: leave them out."
            )
        leptons = Physics(physics, get_particle(name), bool(radiation))
        return _of_photons(detector, leptons, fixed, *track[:2], least_hits)
    if least_hits != 3:
        raise InputError("least_hits selects photons: for tracks, give first_layer.")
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


def fixed_choices(
    detector: Detector, model: Model, views: int, n_hits: int | None, precision: str = "float64"
) -> FixedChoices:
    options = Options.of(detector, model, count(views, "views", high=2), precision)
    if detector.strips and not options.coupled:
        raise InputError("What strips measure follows from their angles: leave out views.")
    hits, thin = hits_in(detector, n_hits), model.thin_scatterers
    return FixedChoices(hits, options.views, options.correlated, False, thin, options.coupled)


def least_for_a_pair(detector: Detector, least_hits: int, hits: int) -> int:
    """The hits that each track of a useful pair makes, of the detector's `hits`."""
    least = max(count(least_hits, "least_hits", low=3), LEAST_STRIPS * bool(detector.strips))
    if not len(useful_slabs(detector, hits, least).material) or least > hits:
        raise InputError(
            f"No photon converts early enough here for {least} hits: give the detector more hits,"
            " or lower least_hits."
        )
    return least


def _of_photons(
    detector: Detector, physics: Physics, fixed: FixedChoices, energy: Any, angle: Any, least: int
) -> PhotonResolution:
    energy, angle = np.broadcast_arrays(checked_energy(energy), angle)
    (energies, columns), (angles, rows) = (
        np.unique(x, return_inverse=True) for x in (energy, angle)
    )
    if not 0 < len(angles) <= MOST_ANGLES:
        raise InputError(f"Give photons from 1 to {MOST_ANGLES} different angles.")
    least = least_for_a_pair(detector, least, fixed.n_hits)
    asked = Photons(physics, fixed, tuple(energies), tuple(angles), least)
    found = photon_forecast(asked, as_floats(detector, "float64"))
    return jax.tree.map(lambda x: x[rows, columns].reshape(energy.shape), found)
