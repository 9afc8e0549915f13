"""The filter's likelihood with no recursion, for equal steps, equal errors and equal kicks.

In units of the hit error, the second differences of the hits have the covariance kappa I + T,
where kappa is the paper's x^4 and T has the rows (1, -4, 6, -4, 1). A sine transform makes T
diagonal but for its two corners, which add one term of rank one for the odd modes and one for the
even. NumPy, since all that is left is a few matrix products.
"""

import numpy as np
from scipy.fft import dst


class Spectrum:
    """Of tracks with the same number of hits, given as (views, tracks, hits) in hit errors."""

    def __init__(self, positions: np.ndarray) -> None:
        self.end_rises = np.moveaxis(positions[..., [1, -1]] - positions[..., [0, -2]], -1, 0)
        modes = dst(np.diff(positions, 2), type=1, norm="ortho", overwrite_x=True)
        angle = np.pi * np.arange(1, modes.shape[-1] + 1) / (modes.shape[-1] + 1)
        corner = 2 * np.sin(angle) / np.sqrt(len(angle) + 1)
        # How the errors of the first two hits tilt the first step.
        tilt = corner * (2 * np.cos(angle) - 3) / np.sqrt(2)
        noise = (2 * np.sin(angle / 2)) ** 4
        self.views, self.power = len(modes), (modes * modes).sum(0)
        self.noise = noise
        self.parities = [
            tuple(np.ascontiguousarray(x[..., first::2]) for x in (modes, noise, corner, tilt))
            for first in (0, 1)
        ]

    def log_likelihood(self, kappa: np.ndarray) -> np.ndarray:
        """(tracks, trials) less a constant, for trials that all tracks share."""
        variance = self.noise[:, None] + kappa
        chi2, log_determinant = self.power @ (1 / variance), np.log(variance).sum(0)
        for modes, noise, corner, _ in self.parities:
            weighted = corner[:, None] / (noise[:, None] + kappa)
            gain = 1 + corner @ weighted
            chi2 -= ((modes @ (weighted / np.sqrt(gain))) ** 2).sum(0)
            log_determinant += np.log(gain)
        return -(chi2 + self.views * log_determinant) / 2

    def describe(self, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each track's own kappa: chi2, the smoothed rises of the first and the last step,
        (2, views, tracks), and the variance of either."""
        chi2, variance, pulls = np.zeros_like(kappa), np.full_like(kappa, 2), []
        for modes, noise, corner, tilt in self.parities:
            inverse = 1 / (noise + kappa[:, None])
            weighted = modes * inverse
            gain, cross = 1 + inverse @ corner**2, inverse @ (corner * tilt)
            at_corner = weighted @ corner
            chi2 += np.einsum("vtk,vtk->t", weighted, modes) - (at_corner**2).sum(0) / gain
            variance -= inverse @ tilt**2 - cross**2 / gain
            pulls.append(weighted @ tilt - cross * at_corner / gain)
        odd, even = pulls
        return chi2, self.end_rises + np.stack([-odd - even, odd - even]), variance
