"""The paper's closed forms, and the exact bounds of any detector. See docs/theory.md.

All but `resolution_table` and the ranges need JAX set to float64. They are traceable unless they
simulate.
"""

from jaxtrack.theory.bounds import resolution
from jaxtrack.theory.gaussian import Resolution
from jaxtrack.theory.homogeneous import covariance_along_track, homogeneous_covariance
from jaxtrack.theory.observed import observed_information
from jaxtrack.theory.photons import PhotonResolution
from jaxtrack.theory.ranges import csda_range, momentum_from_range
from jaxtrack.theory.segmented import (
    alpha,
    billoir_recursion,
    convergence_length,
    thick_covariance,
    transfer_matrix,
)
from jaxtrack.theory.series import coarse_series, thick_series, thin_series
from jaxtrack.theory.table import resolution_table
from jaxtrack.theory.tails import SimulatedResolution
from jaxtrack.theory.uniform import (
    characteristic_momenta,
    heuristic_resolution,
    scales,
    uniform_bound,
)

__all__ = [
    "PhotonResolution",
    "Resolution",
    "SimulatedResolution",
    "alpha",
    "billoir_recursion",
    "characteristic_momenta",
    "coarse_series",
    "convergence_length",
    "covariance_along_track",
    "csda_range",
    "heuristic_resolution",
    "homogeneous_covariance",
    "momentum_from_range",
    "observed_information",
    "resolution",
    "resolution_table",
    "scales",
    "thick_covariance",
    "thick_series",
    "thin_series",
    "transfer_matrix",
    "uniform_bound",
]
