"""The Cramér-Rao bound for tracks like those of a sample."""

import jax
import numpy as np

from jaxtrack.detector.checks import MAX_HITS
from jaxtrack.fitting.result import Columns
from jaxtrack.physics.models import get_model
from jaxtrack.runtime.settings import Settings
from jaxtrack.theory.bounds import STEEPEST, resolution

_TRACKS_PER_BIN = 15


def bound_model(settings: Settings) -> str:
    """Molière's tails have no exact bound."""
    return get_model(settings.model).without_tails.name


def median_bounds(bins: list[Columns], settings: Settings) -> np.ndarray:
    """For each bin, the median bound on sigma_p / p over a few of its tracks.

    Each has its own true momentum, number of hits and, in a stack, angle. The bound cannot
    describe a particle that stops: it is NaN where most would, or where no other was fitted.
    """
    usable = [np.flatnonzero((rows["ndf"] > 0) & np.isnan(rows["p_range"])) for rows in bins]
    filled = [index for index, rows in enumerate(usable) if len(rows)]
    medians = np.full(len(bins), np.nan)
    if not filled:
        return medians
    spread = (np.arange(_TRACKS_PER_BIN) + 0.5) / _TRACKS_PER_BIN
    chosen = {i: usable[i][(spread * len(usable[i])).astype(int)] for i in filled}
    tracks = {name: np.array([bins[i][name][chosen[i]] for i in filled]) for name in bins[0]}
    bounds, stops = _bounds(tracks, settings)
    medians[filled] = np.where(stops.mean(1) < 0.5, np.median(bounds, axis=1), np.nan)
    return medians


def _bounds(tracks: Columns, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """A shorter track is the whole detector without its first hits."""
    detector, hits = settings.detector, np.minimum(tracks["n_hits"], MAX_HITS).astype(int)
    views = int(np.median(tracks["ndf"] / (tracks["n_hits"] - 2)) + 0.5)
    if detector.couples_views or detector.sigma_slope is not None:
        views = 2 if (tracks["direction_x"] * tracks["direction_y"]).any() else 1
        if not detector.strips and (tracks["ndf"] <= views * (hits - 2)).all():
            detector = detector.replace(sigma_slope=None, slope_growth=None)  # the hits had none
    if detector.is_bulk:
        most, step = int(hits.max()), np.median(tracks["length"] / (tracks["n_hits"] - 1))
        detector = detector.replace(pitch=step, length=step * most)
        first, angle = most - hits, np.zeros(hits.shape)
    else:
        most = detector.n_hits
        first = np.flatnonzero(detector.active)[most - np.minimum(hits, most)]
        angle = np.minimum(np.arccos(np.fmin(np.abs(tracks["direction_z"]), 1)), STEEPEST)
    with jax.enable_x64(True):
        best = resolution(
            detector,
            np.clip(tracks["p_true"], 1e-3, 1e9),
            particle=settings.particles[0],
            model=bound_model(settings),
            radiation=settings.radiation,
            views=views,
            angle=angle * (not settings.paraxial),
            first_layer=first,
            n_hits=most,
        )
        return np.asarray(best.sigma_p_over_p), np.asarray(best.stops)
