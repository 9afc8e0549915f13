"""Tracks in memory and the settings of their fit, in the estimator's terms."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.fields import Uncertainty
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.readout import are_long_pixels
from jaxtrack.inference.prior import FrozenPrior
from jaxtrack.inference.setup import Options, can_bunch, is_correlated
from jaxtrack.measurements.cells import CELLS
from jaxtrack.measurements.hits import RawHits
from jaxtrack.measurements.layer_checks import check_layers
from jaxtrack.physics.models import get_model
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.cleaning import clean
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.strip_cleaning import clean_strips, in_order_of_z, refuse_strips

# These change no result, and let a bulk share one program whether or not it states them.
_UNSTATED = {
    **dict.fromkeys(("mean_scale", "interval_scale"), 1.0),
    **dict.fromkeys(("sigma_spread", "cell_length", "smoothing_length"), 0.0),
    **dict.fromkeys(("step_rate", "step_size"), 0.0),
}
MANY_CELLS = 4 * CELLS
_LEAST_LOSS = 1.8  # MeV cm2/g, near enough in any matter


def cleaned(tracks: Tracks, settings: Settings) -> Tracks:
    """Without the rows that are no hits and, if asked, in order."""
    tracks = tracks if settings.hit_errors == "given" else replace(tracks, sigma=None)
    if tracks.views == 2 and settings.detector.strips:
        tracks = clean_strips(tracks)
        check_layers(tracks, settings.detector)
        return in_order_of_z(tracks) if settings.unordered else tracks
    given, tracks = tracks, clean(tracks)
    if not len(tracks.points):
        refuse_strips(given, settings.detector)
    check_layers(tracks, settings.detector)
    if not settings.unordered:
        return tracks
    from jaxtrack.ordering.clouds import order

    detector = settings.detector
    return order(tracks, sigma=float(np.max(detector.sigma)), planes=not detector.is_bulk)


def axis_order(tracks: Tracks) -> list[int]:
    """It takes the tracks' axes to the estimator's, whose single view is x-z, and back."""
    return [1, 0, 2] if tracks.axes == "yz" else [0, 1, 2]


def options_for(tracks: Tracks, settings: Settings) -> Options:
    """For cleaned tracks like these, apart from what `Runner` finds for each of them."""
    detector, model = settings.detector, get_model(settings.model)
    bunching = bool(settings.bunching) and can_bunch(detector, model)
    sigma, shared = np.asarray(detector.sigma), detector.shared_sigma
    errors = sigma if shared is None else np.stack([sigma, shared])
    across = axis_order(tracks)[: tracks.views]
    used = errors[..., across if settings.paraxial else [*across, 2]]
    turned = detector.sigma_slope is not None  # slopes have errors that follow the azimuth
    return Options(
        model,
        tracks.views,
        materials_of(detector),
        detector.is_bulk,
        correlated=is_correlated(detector) and not bunching,
        isotropic=tracks.sigma is None
        and not turned
        and settings.hit_errors != "measured"
        and bool((used == used[..., :1]).all()),
        paraxial=bool(settings.paraxial),
        bunching=bunching,
        with_range=settings.stops(tracks) is not None,
        both_directions=settings.direction == "auto",
        beam=bool(settings.beam),
        prior=None if settings.prior is None else FrozenPrior.of(settings.prior),
        precision=settings.precision,
    )


def rooms_for_cells(tracks: Tracks, settings: Settings) -> np.ndarray:
    """Hits that are precise enough to fill the usual room three times over get a larger one."""
    detector, counts, points = settings.detector, tracks.n_hits, tracks.points
    rooms, long = np.full(len(tracks), CELLS), np.flatnonzero(counts > 2 * CELLS)
    first, last = tracks.offsets[long], tracks.offsets[long + 1] - 1
    length = np.linalg.norm(np.nan_to_num(points[last] - points[first]), axis=1)
    sigma = detector.sigma if tracks.sigma is None else tracks.sigma[(first + last) // 2]
    variance = np.sort(sigma)[..., 1] ** 2
    rooms[long[length * counts[long] > precise_above(detector) * variance]] = MANY_CELLS
    return rooms


def precise_above(detector: Detector) -> float:
    """The length times the hits of such a track, over the variance of a hit.

    The slowest particle that crosses it has a momentum in proportion to that length.
    """
    assert detector.medium is not None
    strength = (13.6 / (_LEAST_LOSS * detector.medium.density)) ** 2
    return float((3 * CELLS) ** 4 * detector.medium.radiation_length / strength)


def couples_views(tracks: Tracks, settings: Settings) -> np.ndarray:
    """Which tracks have strips or long pixels. Each is judged by its own hits alone."""
    detector = settings.detector
    possible = tracks.views == 2 and not (detector.is_bulk or is_correlated(detector))
    if not possible or detector.strips or tracks.sigma is None:
        return np.full(len(tracks), possible and detector.couples_views)
    so_far = np.append(0, are_long_pixels(tracks.sigma).cumsum())
    return np.asarray(np.diff(so_far[tracks.offsets]) > 0)


def as_estimated(detector: Detector, tracks: Tracks) -> Detector:
    """Without what would only make another program of it."""
    detector = _mirrored(detector) if tracks.axes == "yz" else detector
    unstated: dict[str, Any] = {
        key: x
        for key, x in _UNSTATED.items()
        if detector.is_bulk and getattr(detector, key) is None
    }
    if detector.sigma_slope is not None and detector.slope_growth is None:
        unstated["slope_growth"] = np.zeros(2)
    plain = replace(detector, name="", particle="", uncertainty=Uncertainty(), **unstated)
    return jax.tree.map(lambda x: np.asarray(x, float), plain)  # type: ignore[no-any-return]


def _mirrored(detector: Detector) -> Detector:
    """With x and y exchanged."""
    changes = {
        name: np.asarray(value)[..., [1, 0, 2]]
        for name in ("sigma", "shared_sigma", "shift")
        if (value := getattr(detector, name)) is not None
    }
    if detector.strips:
        changes["stereo"] = np.where(detector.strips, 90 - detector.stereo, 0)
    if detector.rotation is not None:
        changes["rotation"] = -detector.rotation
    return replace(detector, **changes)  # type: ignore[arg-type]


def raw_hits(tracks: Tracks, settings: Settings) -> RawHits:
    """The flat columns of cleaned tracks."""
    position, sigma, is_bulk = tracks.points, tracks.sigma, settings.detector.is_bulk
    if sigma is not None and not (tracks.sigma_z_given or is_bulk):
        sigma = sigma * [1, 1, 0]
    if tracks.axes == "yz":
        position, sigma = jax.tree.map(lambda x: x[:, axis_order(tracks)], (position, sigma))
    columns: dict[str, Any] = tracks.hit_columns
    hits = RawHits(position, sigma)  # type: ignore[arg-type]
    if is_bulk:
        hits = hits._replace(module=columns.get("module"), segment=columns.get("segment"))
    else:
        hits = hits._replace(layer=columns.get("layer"))
    if settings.detector.strips:
        hits = hits._replace(u=columns.get("u"))
    slopes: list[Any] = [columns.get(f"t{axis}") for axis in tracks.axes[:-1]]
    if settings.detector.sigma_slope is not None and all(x is not None for x in slopes):
        hits = hits._replace(slopes=np.stack([slopes[0], slopes[-1]], axis=1))  # type: ignore[arg-type]
    return hits
