"""A detector's resolution over momenta, as NumPy columns."""

import warnings
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.physics.checks import checked_momentum, numbers
from jaxtrack.physics.particles import is_photon
from jaxtrack.theory.bounds import resolution
from jaxtrack.theory.tails import SimulatedResolution
from jaxtrack.theory.uniform import heuristic_resolution, scales


def resolution_table(
    detector: DetectorLike, momentum: ArrayLike, *, views: int = 2, **options: Any
) -> dict[str, np.ndarray]:
    """The columns of `jaxtrack resolution`. It needs no JAX setting, and is not traceable.

    Parameters
    ----------
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    momentum : float or (momenta,) array
        At the first hit, in MeV/c.
    views : {2, 1}
        1 measures x alone.
    **options
        Those of `resolution`, with one `angle` and one `first_layer`. Photons may have several
        angles.

    Returns
    -------
    dict of (momenta,) array
        `p`; the bound `sigma_p_over_p`; `sigma_position` in cm and `sigma_angle` in rad, in the x
        view; and the paper's `heuristic`, `x` and `u`, for a track along z through the whole
        detector. "moliere" adds `error`, the Monte Carlo error of the bound, and leaves position
        and angle those of Gaussian scattering. For photons it has a row for each `angle` and
        `energy`, with the fields of `PhotonResolution`.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> table = jt.theory.resolution_table("silicon", [10, 50, 200], model="paper", views=1)
    >>> table["sigma_p_over_p"].round(2)
    array([0.1 , 0.13, 0.21])
    """
    detector, p = get_detector(detector), np.atleast_1d(checked_momentum(momentum))  # type: ignore[arg-type]
    if p.ndim > 1 or not len(p):
        raise InputError("Give one momentum, or a flat list of them.")
    if is_photon(options.get("particle")):
        return _of_photons(detector, p, views=views, **options)
    if np.ndim(options.get("angle", 0)) or np.ndim(options.get("first_layer", 0)):
        raise InputError("A table is for one angle and one first layer: use resolution for more.")
    with jax.enable_x64(True):
        best = jax.device_get(resolution(detector, p, views=views, **options))
        hits = options.get("n_hits")
        heuristic, (_, x, u) = jax.jit(
            lambda p: (
                heuristic_resolution(detector, p, views=views, n_hits=hits).value,
                scales(detector, p, n_hits=hits),
            )
        )(p)
    bound, simulated = best.sigma_p_over_p, {}
    if isinstance(best, SimulatedResolution):
        simulated, best = {"error": best.error}, best.gaussian
    if simulated and np.isnan(bound).any():
        warnings.warn(
            f"At {p[np.isnan(bound)].max():.4g} MeV/c and below, many particles stop or turn back"
            " in the detector, and have no bound with tails: simulate and fit such tracks.",
            InputWarning,
            stacklevel=2,
        )
    elif best.stops.any():
        warnings.warn(
            f"At {p[best.stops].max():.4g} MeV/c and below, the particle stops in the detector."
            " Its bound leaves out straggling and is too good: simulate and fit such tracks.",
            InputWarning,
            stacklevel=2,
        )
    columns = {"p": p, "sigma_p_over_p": bound, "heuristic": heuristic}
    columns |= {"sigma_position": best.sigma_position[:, 0], "sigma_angle": best.sigma_angle[:, 0]}
    columns |= {"x": x, "u": u}
    return {name: np.array(column) for name, column in (columns | simulated).items()}


def _of_photons(
    detector: DetectorLike, energy: np.ndarray, angle: ArrayLike = 0.0, **options: Any
) -> dict[str, np.ndarray]:
    angles = numbers(angle, "The angle in rad", low=-np.pi)
    energies, angles = (x.ravel() for x in np.meshgrid(energy, angles))
    with jax.enable_x64(True):
        found = jax.device_get(resolution(detector, energies, angle=angles, **options))
    return {"energy": energies, "angle": angles} | found._asdict()
