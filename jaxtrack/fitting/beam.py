"""The momentum that all tracks of a beam share, from the sum of their log-likelihoods.

Every track with a fit counts, whatever its status: leaving out the straight ones would read low.
A share of the tracks, which is fitted too, may be background of any momentum.
"""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from jaxtrack.errors import InputError, InputWarning
from jaxtrack.fitting.beam_curves import SHIFTED, TrackLikelihoods, curve_rows
from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.summary import Summary
from jaxtrack.inference.setup import Prior
from jaxtrack.runtime.settings import Settings

_SCAN_TRACKS, _SCAN_STEP = 2000, 0.05  # for the first search, over every ln p
_BACKGROUND = np.linspace(-5, 3, 41)  # its momenta, in ln p about the beam's
_LEAST_LIKELIHOOD = 1e-9  # of a track's best: no single track can pull harder than this allows
_SCAN_BACKGROUND, _MOST_BACKGROUND = 0.02, 0.5
_STEP = 0.01  # in ln p, for derivatives
_OPEN = 8.0  # in ln p: a likelihood that is as high this far up has no peak
# Plainly more than one momentum: each lies beyond what imperfect tails make of a true beam.
_WIDE_SPREAD, _WIDE_DISPERSION, _MUCH_BACKGROUND, _SIGNIFICANT = 0.1, 1.5, 0.2, 4.0


class Beam(NamedTuple):
    """`spread` is the rms of ln p among the tracks that are not `background`, beyond chance."""

    log_p: float
    low: float
    high: float
    tracks: int
    background: float
    spread: float
    is_mixed: bool


def beam_row(chunks: Iterable[Columns], settings: Settings, summary: Summary) -> Columns:
    """The single row of a beam's result, from the rows of its tracks with their curves."""
    prefixes = ("",) if settings.shifted_errors is None else ("", SHIFTED)
    parts = [[curve_rows(chunk, prefix) for prefix in prefixes] for chunk in chunks]
    beam, *shifted = (
        fit_beam(TrackLikelihoods(np.hstack(rows)), settings.prior)
        for rows in zip(*parts, strict=True)
    )
    log_p, low, high = beam[:3]
    for other in shifted:  # the uncertainty of measured hit errors, in quadrature
        if np.isfinite(log_p):
            low = log_p - np.hypot(log_p - low, other.low - low)
            high = log_p + np.hypot(high - log_p, other.log_p - log_p)
        else:
            low -= abs(other.low - low)
    is_biased = summary.is_biased(settings)
    if beam.is_mixed and not is_biased:
        warnings.warn(
            f"The tracks do not share one momentum: about {beam.background:.0%} lie far from the"
            f" rest, whose momenta spread by {beam.spread:.0%}. Check the hit errors and the"
            " alignment, or leave out --beam.",
            InputWarning,
            stacklevel=3,
        )
    is_poor = beam.is_mixed or is_biased
    status = "poor_fit" if is_poor else "ok" if np.isfinite(log_p) else "straight"
    row = dict(zip(("p", "p_low", "p_high"), np.exp([log_p, low, high]), strict=True))
    row |= {"status": status, "n_tracks": beam.tracks}
    row |= {"background": beam.background, "spread": beam.spread}
    return {name: np.array([value]) for name, value in row.items()}


def fit_beam(tracks: TrackLikelihoods, prior: Prior | None) -> Beam:
    """The maximum and the 68.27% interval of the likelihood, profiled over the background."""
    if not len(tracks):
        raise InputError(
            "No track can be fitted, so there is no beam: leave out --beam to see why."
        )
    start = _rough_peak(tracks, prior)
    # The background of a beam too fast to scatter must still be told from it.
    centre = min(start, np.median(tracks.curves.low) - _BACKGROUND[0])
    other = np.mean([np.exp(tracks(centre + x)) for x in _BACKGROUND], axis=0)

    def mixture(log_p: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Each track's likelihood, its chance to be of the beam, and the share of background."""
        own = np.exp(tracks(log_p))
        share = _background_share(own + _LEAST_LIKELIHOOD, other + _LEAST_LIKELIHOOD)
        each = (1 - share) * own + share * other + _LEAST_LIKELIHOOD
        return each, (1 - share) * own / each, share

    def height(log_p: float) -> float:
        return float(np.log(mixture(log_p)[0]).sum() + _log_prior(prior, np.array([log_p]))[0])

    reach = _SCAN_STEP
    while reach < _OPEN and max(height(start - reach), height(start + reach)) > height(start):
        reach *= 2
    bounds, precision = (start - reach, start + reach), {"xatol": 1e-6}
    best = minimize_scalar(lambda x: -height(x), bounds=bounds, options=precision).x
    _, chance, share = mixture(best)
    dispersion, spread, significance = _dispersion(tracks, best, chance)
    # Tracks that disagree more than their errors allow widen the interval (Huber's sandwich).
    top, drop = height(best), max(dispersion, 1) / 2 if significance > 2 else 0.5

    def end(side: int) -> float:
        for reach in _OPEN * 4.0 ** np.arange(-4, 2):
            if height(best + side * reach) < top - drop:
                return float(brentq(lambda x: height(x) - top + drop, best, best + side * reach))
        return side * np.inf

    low, high = end(-1), end(1)
    if height(best + _OPEN) > top - 1e-3:
        best = np.inf
    wide = spread > _WIDE_SPREAD and dispersion > _WIDE_DISPERSION and significance > _SIGNIFICANT
    much = share > _MUCH_BACKGROUND and (chance < 0.5).sum() > _SIGNIFICANT
    return Beam(best, low, high, len(tracks), share, spread, bool(wide or much))


def _rough_peak(tracks: TrackLikelihoods, prior: Prior | None) -> float:
    some = tracks.every(len(tracks) // _SCAN_TRACKS + 1)
    trials = np.arange(some.curves.low.min(), some.curves.high.max(), _SCAN_STEP)
    heights = np.log(np.exp(some(trials[:, None])) + _SCAN_BACKGROUND).sum(1)
    return float(trials[np.argmax(heights * len(tracks) / len(some) + _log_prior(prior, trials))])


def _background_share(own: np.ndarray, other: np.ndarray) -> float:
    def slope(share: float) -> float:
        return float(((other - own) / (own + share * (other - own))).sum())

    if slope(0) <= 0:
        return 0.0
    if slope(_MOST_BACKGROUND) >= 0:
        return _MOST_BACKGROUND
    return float(brentq(slope, 0, _MOST_BACKGROUND, xtol=1e-9))


def _dispersion(
    tracks: TrackLikelihoods, log_p: float, weight: np.ndarray
) -> tuple[float, float, float]:
    """The variance of the tracks' scores over their information, which is 1 for one momentum.

    With it come the spread of ln p that would explain its excess, and that excess in standard
    deviations: White's test, Econometrica 50 (1982) 1.
    """
    before, at, after = tracks(log_p + _STEP * np.array([[-1], [0], [1]]))
    score, information = (after - before) / (2 * _STEP), (2 * at - before - after) / _STEP**2
    total, excess = weight @ information, weight * (score**2 - information)
    if total < 1:
        return 1.0, 0.0, 0.0
    spread = np.sqrt(max(excess.sum(), 0) / (weight @ information**2))
    return 1 + excess.sum() / total, spread, excess.sum() / np.linalg.norm(excess)


def _log_prior(prior: Prior | None, log_p: np.ndarray) -> np.ndarray:
    if prior is None:
        return np.zeros(len(log_p))
    with jax.enable_x64(True):
        return np.maximum(np.asarray(prior(jax.numpy.exp(log_p))), -1e12) + 0 * log_p
