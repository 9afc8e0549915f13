"""The moves of all layers or modules at once, from the normal equations of their tracks.

Shifts, rotations and depths each get a Gaussian prior, whose width the tracks measure too. So what
a sample cannot see stays where it was, and few tracks leave a good stack alone. In a long stack the
tracks also measure over how many layers the moves are correlated, as errors build up film by film.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space

_WIDTHS = np.geomspace(1e-6, 1, 61)  # trials, as shares of the widest
_LENGTHS = np.array([0, 3, 10, 30])  # trials, in layers
_NEEDED = 3.0  # the gain in the log of the evidence for which a kind of move is made at all
_UNMOVED = 1e-12
_PLAUSIBLE = 1.0  # its fall at the width that the stated errors allow for


class Kind(NamedTuple):
    """Moves that share a prior. `modes` is (all moves, its own), with orthonormal columns.

    Each of `shapes` is the prior's relative width in every mode, for one correlation length.
    """

    modes: np.ndarray
    widest: float
    shapes: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, fixed: np.ndarray, size: int, widest: float) -> "Kind":
        """`places` is (axes, parts) in a vector of this `size`. On each axis, the moves have no
        component along any row of `fixed`."""
        own = null_space(fixed)
        steps = np.diff(own, axis=0)
        roughness, waves = np.linalg.eigh(steps.T @ steps)
        lengths = _LENGTHS[len(own) / 4 >= _LENGTHS]
        power = np.tile(1 / (1 + lengths[:, None] ** 2 * roughness), len(places))
        modes = np.zeros((size, len(places), own.shape[1]))
        for axis, place in enumerate(places):
            modes[place, axis] = own @ waves
        return cls(modes.reshape(size, -1), widest, np.sqrt(power / power.mean(1, keepdims=True)))


class Solution(NamedTuple):
    """`fitted` is the effective number of moves that the tracks have determined."""

    moves: np.ndarray
    errors: np.ndarray
    fitted: float


def solve(curvature: np.ndarray, pull: np.ndarray, kinds: list[Kind]) -> Solution:
    """Maximise `pull . x - x . curvature . x / 2`, with the priors of the greatest evidence."""
    modes = np.hstack([kind.modes * kind.widest for kind in kinds])
    member = np.repeat(np.arange(len(kinds)), [kind.modes.shape[1] for kind in kinds])
    curvature, pull = modes.T @ curvature @ modes, modes.T @ pull
    # Rounding must not leave a mode that no track sees with a negative curvature.
    curvature += np.diag(1e-9 * np.diag(curvature))

    def factor(widths: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, bool]:
        prior = np.diag(widths[among] ** -2.0)
        return cho_factor(curvature[np.ix_(among, among)] + prior)  # type: ignore[no-any-return]

    widths, upper = np.ones(len(member)), np.ones(len(member))
    for number in [*range(len(kinds))][::-1] * 2:
        own, rest = member == number, member != number
        size, target = curvature[np.ix_(own, own)], pull[own]
        if rest.any():
            explained = cho_solve(factor(widths, rest), curvature[np.ix_(rest, own)]).T
            size = size - explained @ curvature[np.ix_(rest, own)]
            target = target - explained @ pull[rest]
        trials = [(_evidence(size, target, shape), shape) for shape in kinds[number].shapes]
        evidence, shape = max(trials, key=lambda trial: trial[0].max())
        widths[own] = shape * _WIDTHS[evidence.argmax()] if evidence.max() > _NEEDED else _UNMOVED
        upper[own] = shape * _WIDTHS[evidence > evidence.max() - _PLAUSIBLE][-1]

    everything = np.ones(len(member), bool)
    covariance, generous = (
        cho_solve(factor(x, everything), np.eye(len(member))) for x in (widths, upper)
    )
    moves = np.where(widths == _UNMOVED, 0, covariance @ pull)
    errors = np.sqrt(((modes @ generous) * modes).sum(1))
    return Solution(modes @ moves, errors, float((covariance * curvature).sum()))


def _evidence(curvature: np.ndarray, pull: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Its log for each trial width, over that of no move at all."""
    size, axes = np.linalg.eigh(shape[:, None] * curvature * shape)
    square, wider = _WIDTHS[:, None] ** 2, 1 + size.clip(0) * _WIDTHS[:, None] ** 2
    return np.asarray((((shape * pull) @ axes) ** 2 * square / wider - np.log(wider)).sum(1) / 2)
