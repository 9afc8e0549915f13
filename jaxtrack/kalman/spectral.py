"""The filter's likelihood with no recursion, for equal steps, equal errors and equal kicks.

In units of the hit error, the second differences of the hits have the covariance kappa I + T,
where kappa is the paper's x^4 and T has the rows (1, -4, 6, -4, 1). A sine transform makes T
diagonal but for its two corners, which add one term of rank one for the odd modes and one for the
even. NumPy, since all that is left is a few matrix products.
"""

from functools import lru_cache

import numpy as np

_IN_CACHE = 256  # tracks
_SHORT = 128  # hits, up to which a matrix product is quicker than the fast transform


class Spectrum:
    """Of tracks with the same number of hits, given as (views, tracks, hits) in hit errors."""

    def __init__(self, positions: np.ndarray) -> None:
        self.end_rises = np.moveaxis(positions[..., [1, -1]] - positions[..., [0, -2]], -1, 0)
        hits = positions.shape[-1]
        self.size = hits - 2
        if hits > _SHORT:
            self.modes = _modes(positions)
        else:
            centred = positions - positions[..., :1]
            self.modes = [centred @ matrix for matrix in _modes(np.eye(hits))]

    def log_likelihood(self, kappa: tuple[float, ...]) -> np.ndarray:
        """(trials, tracks) less a constant, for trials that all tracks share."""
        views, tracks, _ = self.modes[0].shape
        log_determinant, matrices = _shared(self.size, kappa)
        total = np.empty((len(kappa), tracks))
        for first in range(0, tracks, _IN_CACHE):
            some = slice(first, first + _IN_CACHE)
            value = -views / 2 * log_determinant[:, None]
            for modes, (inverse, at_corner) in zip(self.modes, matrices, strict=True):
                value = value + inverse @ np.einsum("vtk,vtk->tk", modes[:, some], modes[:, some]).T
                for view in modes[:, some]:
                    value += (at_corner @ view.T) ** 2
            total[:, some] = value
        return total

    def describe(self, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each track's own kappa: chi2, the smoothed rises of the first and the last step,
        (2, views, tracks), and the variance of either."""
        chi2, variance, pulls = np.zeros_like(kappa), np.full_like(kappa, 2), []
        for modes, (noise, corner, tilt) in zip(self.modes, _bases(self.size), strict=True):
            inverse = 1 / (noise + kappa[:, None])
            weighted = modes * inverse
            gain, cross = 1 + inverse @ corner**2, inverse @ (corner * tilt)
            at_corner = weighted @ corner
            chi2 += np.einsum("vtk,vtk->t", weighted, modes) - (at_corner**2).sum(0) / gain
            variance -= inverse @ tilt**2 - cross**2 / gain
            pulls.append(weighted @ tilt - cross * at_corner / gain)
        odd, even = pulls
        return chi2, self.end_rises + np.stack([-odd - even, odd - even]), variance


def _modes(positions: np.ndarray) -> list[np.ndarray]:
    """The odd modes of the second differences, and the even."""
    from scipy.fft import dst  # slow to import, and few fits need it

    modes = dst(np.diff(positions, 2), type=1, norm="ortho", overwrite_x=True)
    return [np.ascontiguousarray(modes[..., first::2]) for first in (0, 1)]


def _bases(size: int) -> list[np.ndarray]:
    """For the odd modes and for the even: the hit errors' variance in each mode, its share of the
    corner, and how it tilts the first step."""
    angle = np.pi * np.arange(1, size + 1) / (size + 1)
    corner = 2 * np.sin(angle) / np.sqrt(size + 1)
    tilt = corner * (2 * np.cos(angle) - 3) / np.sqrt(2)
    rows = np.array([(2 * np.sin(angle / 2)) ** 4, corner, tilt])
    return [rows[:, first::2].copy() for first in (0, 1)]


@lru_cache(maxsize=4)
def _shared(size: int, kappa: tuple[float, ...]) -> tuple[np.ndarray, list]:
    """The log-determinant, and the matrices whose products with the modes give -chi2 / 2."""
    log_determinant, matrices = np.zeros(len(kappa)), []
    for noise, corner, _ in _bases(size):
        inverse = 1 / np.add.outer(kappa, noise)
        gain = 1 + inverse @ corner**2
        log_determinant += np.log(gain) - np.log(inverse).sum(1)
        matrices.append((-inverse / 2, inverse * corner / np.sqrt(2 * gain[:, None])))
    return log_determinant, matrices
