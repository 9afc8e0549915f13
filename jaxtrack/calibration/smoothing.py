"""Whether a reconstruction has smoothed its points, from the spectrum of their second differences.

Scattering gives that spectrum a level part, and hit errors one that rises as k^4. A running mean
damps both, whereas errors that merely correlate leave the scattering as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxtrack.tracks.container import Tracks

_WINDOW, _FEWEST_HITS, _MOST_TRACKS = 512, 96, 200
# White errors have the same second differences over one hit and over two, and a random walk has
# twice as much over two. Points whose ratio is below this have not been smoothed.
_SMOOTH = 1.5
_WIDTHS = np.geomspace(3, 128, 80)  # in hits
_MEMORIES = (1, 2, 4, 8, 16, 32)  # in hits, of the correlated errors that are the rival
_BAND = 0.1
_LEAKED = 1e-3  # of the longest waves' power: less may only have leaked from them
_BETTER = 0.5  # the misfit with smoothing over that of the rival
_SPREADS = (0.03, 0.15, 0.3)  # of ln(width) among tracks, which fills in the spectrum's zeros


class Smoothing(NamedTuple):
    """The length of the running mean, and the hit error before it. Both are in cm."""

    length: float
    sigma: float


def smoothing_of(tracks: Tracks) -> Smoothing | None:
    """Of cleaned tracks in a bulk. None unless it explains them far better than any error does."""
    lengths = tracks.n_hits[tracks.n_hits >= _FEWEST_HITS]
    if not len(lengths):
        return None
    window = min(_WINDOW, int(np.median(lengths)) - 2)
    chosen = np.flatnonzero(tracks.n_hits >= window + 2)[:_MOST_TRACKS]
    if np.median([_ratio_of_lags(tracks[i]) for i in chosen[:20]]) < _SMOOTH:
        return None
    each = np.array([_spectrum(tracks[i], window) for i in chosen])
    pitch = np.median(
        [np.median(np.linalg.norm(np.diff(tracks[i], axis=0), axis=1)) for i in chosen]
    )
    # A kink or a step raises a track's whole spectrum, and must not speak for all.
    level = np.log(each + 1e-30).mean(1)
    power = each[level <= np.quantile(level, 0.8)].mean(0) / tracks.views + 1e-30
    phase = 2 * np.pi * np.arange(2, 2 + len(power)) / window
    u = 4 * np.sin(phase / 2) ** 2

    # Bands of a tenth in frequency, so that the spectrum's zeros need not be met exactly.
    bands = np.exp(
        -((np.log(phase / np.geomspace(phase[0], phase[-1], 60)[:, None]) / _BAND) ** 2) / 2
    )
    power = bands @ power
    seen = power / bands.sum(1) > _LEAKED * power[0] / bands[0].sum()

    def fitted(*terms: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = (bands @ np.transpose(terms) / power[:, None])[seen]
        size = np.linalg.norm(matrix, axis=0)
        amounts, misfit = nnls(matrix / size, np.ones(len(matrix)))
        return misfit**2, amounts / size

    def correlated(memory: float) -> np.ndarray:
        return u**2 / (1 + u * memory**2)

    rival = fitted(u**0, u, u**2, *map(correlated, _MEMORIES))[0]
    trials = [
        (*fitted(passed, passed * u**2, passed * correlated(_MEMORIES[1]), u**2), width)
        for width in _WIDTHS[window / 2 >= _WIDTHS]
        for passed in _transfers(phase, width)
    ]
    misfit, amounts, width = min(trials, key=lambda one: one[0])
    if misfit > _BETTER * rival:
        return None
    return Smoothing(float(width * pitch), float(np.sqrt(amounts[1:].sum())))


def _across(points: np.ndarray, lag: int) -> np.ndarray:
    """Second differences, without their part along the track."""
    bend = points[2 * lag :] - 2 * points[lag:-lag] + points[: -2 * lag]
    middle = np.arange(lag, len(points) - lag)
    way = points.take(middle + 8, 0, mode="clip") - points.take(middle - 8, 0, mode="clip")
    way /= np.linalg.norm(way, axis=1, keepdims=True) + 1e-30
    return np.asarray(bend - way * (bend * way).sum(1, keepdims=True))


def _ratio_of_lags(points: np.ndarray) -> float:
    near, far = (np.median((_across(points, lag) ** 2).sum(1)) for lag in (1, 2))
    return float(far / (near + 1e-30))


def _spectrum(points: np.ndarray, window: int) -> np.ndarray:
    """Summed over the views, without the two longest waves and the shortest."""
    from scipy.signal import welch  # slow to import, and seldom needed

    power = welch(_across(points, 1), nperseg=window, detrend=False, axis=0)[1]
    return np.asarray(power.sum(1)[2:-1] / 2)


def _transfers(phase: np.ndarray, width: float) -> list[np.ndarray]:
    """The power that running means pass: plain ones, and a Gaussian one with the same variance."""
    places = np.linspace(-1.5, 1.5, 15)[:, None]
    plain = (
        (np.sinc(width * np.exp(x * places) * phase / (2 * np.pi)) / np.sinc(phase / (2 * np.pi)))
        ** 2
        for x in _SPREADS
    )
    return [*(x.mean(0) for x in plain), np.exp(-((width * phase) ** 2) / 12) + 1e-12]
