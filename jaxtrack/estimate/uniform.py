"""The paper's own case, fitted without the filter: its model, paraxial, and nothing uneven."""

from collections.abc import Iterator

import numpy as np

from jaxtrack.estimate.posterior import LARGEST_VARIANCE, THINNEST
from jaxtrack.estimate.result import Columns
from jaxtrack.estimate.screening import Screened
from jaxtrack.estimate.search import EDGE, Curve, by_differences, highest_peak, with_interval
from jaxtrack.estimate.settings import Settings
from jaxtrack.estimate.status import Status
from jaxtrack.kalman.spectral import Spectrum
from jaxtrack.physics.scattering import SCATTERING_CONSTANT

# The curve is smooth enough that these interpolate its maximum to 1e-5.
_SPACING, _STENCIL = 0.15, 10
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_STENCIL) - (_STENCIL - 1) / 2))
_HITS_AT_ONCE = 1 << 18


def fit_uniform(screened: Screened, settings: Settings) -> Iterator[tuple[np.ndarray, Columns]]:
    """Some of the tracks with the columns that the kernels would give, for those that qualify."""
    matter, tracks = _radiation_lengths(settings), screened.tracks
    sigma, pitch = float(screened.sigma.max()), float(settings.detector.pitch)
    if not matter or not sigma or screened.sigma.size > 1 or tracks.sigma is not None:
        return
    usable = screened.status == Status.ok
    for n in np.unique(tracks.n_hits[usable & (tracks.n_hits > 3)]):
        alike = np.flatnonzero(usable & (tracks.n_hits == n))
        windows = np.lib.stride_tricks.sliding_window_view(tracks.points, n, axis=0)
        for some in np.array_split(alike, min(len(alike) * n // _HITS_AT_ONCE + 1, len(alike))):
            points = windows[tracks.offsets[some]]
            even = np.abs(np.diff(points[:, 2]) - pitch).max(1) < 1e-9 * pitch
            if even.any():
                views = (points if even.all() else points[even])[:, : tracks.views]
                positions = np.divide(views.transpose(1, 0, 2), sigma, order="C")
                yield some[even], _fit(positions, sigma / pitch, matter, settings)


def _radiation_lengths(settings: Settings) -> float | None:
    """In each step, or None if this is not the paper's case."""
    detector = settings.detector
    if settings.model != "paper" or not settings.paraxial or settings.prior or detector.correlation:
        return None
    if detector.medium is not None:
        thickness = detector.pitch * detector.density_scale
        return float(thickness / detector.medium.radiation_length) if detector.is_bulk else None
    layers = detector.thickness / [material.radiation_length for material in detector.materials]
    alike = all(detector.active) and np.all(layers == layers[0])
    even = np.allclose(np.diff(detector.z), detector.pitch, rtol=1e-9, atol=0)
    return float(layers[0]) if alike and even else None


def _fit(positions: np.ndarray, angle_unit: float, matter: float, settings: Settings) -> Columns:
    views, count, n = positions.shape
    scale = np.log(SCATTERING_CONSTANT**2 * matter / angle_unit**2)  # ln kappa + 2 theta
    low = (scale - np.log(LARGEST_VARIANCE / angle_unit**2)) / 2
    high = max((scale - 4 * np.log(THINNEST / (n - 1))) / 2, low + 3)
    nodes = np.linspace(low, high, int((high - low) / _SPACING) + 2)
    spectrum = Spectrum(positions)
    table = spectrum.log_likelihood(tuple(np.exp(scale - 2 * nodes)))
    curve = _interpolated(nodes, table)
    coarse = np.unique(np.append(np.arange(0, len(nodes), 5), len(nodes) - 1))
    grid, values = np.repeat(nodes[coarse, None], count, axis=1), table[coarse]
    with np.errstate(all="ignore"):  # a NaN fails its safeguard
        peak = highest_peak(by_differences(curve, step=2e-3), grid, values, tolerance=2e-3)
        found = with_interval(curve, peak, grid, values)

    theta, kappa = np.array(found[:3]), np.exp(scale - 2 * found.theta)
    p = np.where(theta > high - EDGE, np.inf, np.exp(theta) * (theta > low + EDGE))
    chi2, rises, variance = spectrum.describe(kappa)
    direction = np.zeros((2, 3, count))
    direction[:, :views], direction[:, 2] = rises * angle_unit, 1
    # The share of a kick that lies at the first hit and at the last, outside the steps.
    outside = np.array([[0.5], [0.5]] if settings.detector.is_bulk else [[1.0], [0.0]])
    columns = dict(zip(("p", "p_low", "p_high"), p, strict=True)) | {
        "theta": found.theta,
        "theta_interval": theta[1:],
        "limits": grid[[0, -1]],
        "log_likelihood": found.height,
        "chi2": chi2,
        "end_directions": direction / np.linalg.norm(direction, axis=1, keepdims=True),
        "end_variances": (variance + outside * kappa) * angle_unit**2,
        "length": np.full(count, (n - 1) * settings.detector.pitch),
    }
    return {name: column[None] for name, column in columns.items()}


def _interpolated(nodes: np.ndarray, table: np.ndarray) -> Curve:
    """Through the nearest nodes of `table`, which is (nodes, tracks)."""
    windows = np.lib.stride_tricks.sliding_window_view(table, _STENCIL, axis=0)

    def curve(theta: np.ndarray) -> np.ndarray:
        wanted = np.nonzero(~np.isnan(theta))
        place = (theta[wanted] - nodes[0]) / (nodes[1] - nodes[0]) - (_STENCIL - 1) / 2
        first = np.clip(np.rint(place), 0, len(nodes) - _STENCIL).astype(int)
        values = np.full(theta.shape, np.nan)
        values[wanted] = np.polyval(_TO_POWERS @ windows[first, wanted[1]].T, place - first)
        return values

    return curve
