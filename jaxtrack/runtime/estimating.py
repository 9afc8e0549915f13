"""Handing tracks in memory to the estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxtrack.detector.crossing import materials_of
from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.readout import are_long_pixels
from jaxtrack.inference.estimator import Estimate, estimate
from jaxtrack.inference.preparation import Block, Prepared
from jaxtrack.inference.prior import FrozenPrior
from jaxtrack.inference.setup import Hypothesis, Options, Setup, can_bunch, is_correlated
from jaxtrack.measurements.hits import RawHits
from jaxtrack.measurements.layer_checks import check_layers
from jaxtrack.measurements.rows import Rows
from jaxtrack.physics.models import get_model
from jaxtrack.runtime.blocks import Ragged, padded_lengths, padded_to
from jaxtrack.runtime.devices import find_devices
from jaxtrack.runtime.regrouping import Regrouping, joined
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.cleaning import clean
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.strip_cleaning import clean_strips, in_order_of_z, refuse_strips

_MOST_PADDING = 4e6  # hits: tracks that would waste more wait apart from longer ones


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


def runner_for(tracks: Tracks, settings: Settings, **changes: Any) -> Regrouping:
    """For tracks like these. `changes` are to its `Options`."""
    detector, model = settings.detector, get_model(settings.model)
    detector = _mirrored(detector) if tracks.axes == "yz" else detector
    sigma, shared = np.asarray(detector.sigma), detector.shared_sigma
    own_errors = tracks.sigma is not None and settings.hit_errors == "given"
    coupled = tracks.views == 2 and not (detector.is_bulk or is_correlated(detector))
    long = own_errors and coupled and are_long_pixels(np.asarray(tracks.sigma))
    coupled = coupled and (bool(detector.strips) or (long if own_errors else detector.long_pixels))
    errors = sigma if shared is None else np.stack([sigma, shared])
    used = errors[..., [0, tracks.views - 1, 0 if settings.paraxial else 2]]
    turned = detector.sigma_slope is not None  # slopes have errors that follow the azimuth
    options = Options(
        model,
        tracks.views,
        materials_of(detector),
        correlated=is_correlated(detector),
        isotropic=not (own_errors or coupled or turned) and bool((used == used[..., :1]).all()),
        coupled=coupled,
        paraxial=bool(settings.paraxial),
        bunching=bool(settings.bunching) and can_bunch(detector, model),
        with_range=settings.stops(tracks) is not None,
        both_directions=settings.direction == "auto",
        prior=None if settings.prior is None else FrozenPrior.of(settings.prior),
        precision="float64" if coupled else settings.precision,
    )
    hypotheses = [
        Hypothesis(model.range_tables(options.materials, name, settings.radiation), np.bool_(way))
        for name, way in settings.hypotheses
    ]
    if options.correlated and detector.is_bulk:
        # These change nothing, and let a calibration and its fit share their compilations.
        spread, scale = detector.sigma_spread or 0, detector.mean_scale or 1
        detector = replace(detector, sigma_spread=np.float64(spread), mean_scale=np.float64(scale))
    setup = Setup.of(detector, hypotheses)
    return Regrouping(replace(options, **changes), setup, find_devices(settings.device))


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


def block_of(tracks: Tracks, settings: Settings) -> Block:
    """Cleaned tracks, which the runner pads as it needs them."""
    position, sigma, is_bulk = tracks.points, tracks.sigma, settings.detector.is_bulk
    if sigma is not None and not (tracks.sigma_z_given or is_bulk):
        sigma = sigma * [1, 1, 0]
    if tracks.axes == "yz":
        position, sigma = jax.tree.map(lambda x: x[:, axis_order(tracks)], (position, sigma))
    columns: dict[str, Any] = tracks.hit_columns
    hits = RawHits(position, sigma)  # type: ignore[arg-type]
    if is_bulk:
        hits = hits._replace(module=columns.get("module"), segment=columns.get("segment"))
    if settings.detector.strips:
        hits = hits._replace(u=columns.get("u"))
    slopes: list[Any] = [columns.get(f"t{axis}") for axis in tracks.axes[:-1]]
    if settings.detector.sigma_slope is not None and all(x is not None for x in slopes):
        hits = hits._replace(slopes=np.stack([slopes[0], slopes[-1]], axis=1))  # type: ignore[arg-type]
    return Block(Ragged(hits, tracks.offsets[:-1], tracks.n_hits), settings.stops(tracks))  # type: ignore[arg-type]


def results_of(
    run: Regrouping,
    tracks: Tracks,
    settings: Settings,
    wanted: Callable[[Regrouping, Estimate], Any] = lambda _, found: found.result,
) -> Any:
    """Fit cleaned tracks, of which there may be none. By default it gives their `Result`."""
    if not len(tracks):
        one = replace(tracks, offsets=np.zeros(2, np.int64))
        one = one if one.stops is None else replace(one, stops=np.zeros(1, bool))
        return jax.tree.map(lambda x: x[..., :0], results_of(run, one, settings, wanted))
    padded = padded_to(tracks.n_hits, padded_lengths(tracks.n_hits, shape_cost=_MOST_PADDING))
    groups = [np.flatnonzero(padded == length) for length in np.unique(padded)]
    each = [tracks] if len(groups) == 1 else map(tracks.take, groups)
    return joined([wanted(run, estimate(run, block_of(part, settings))) for part in each], groups)


def for_each_hit(prepared: Prepared, points: Rows) -> Any:
    """From the prepared points to the cleaned hits that they stand for, in their flat order."""
    real = np.arange(len(prepared.hits.values.position)) < np.asarray(points.n)[:, None]
    hits = prepared.hits.values
    count = hits.members if hits.count is None else hits.count
    repeats = 1 if count is None else np.asarray(count).T[real].astype(int)
    return jax.tree.map(lambda x: np.repeat(x.T[real], repeats), points.values)
