"""The most probable values of a few unknowns that all tracks share, and their covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtrack.calibration.marginal import Evaluation

_STEP = 0.03  # for derivatives
_LONGEST_MOVE, _MOST_MOVES = 1.5, 12
_SETTLED = 0.3  # a gain in ln L: the unknowns are then within their errors
_FEW = 5  # with fewer tracks than this, their scores say little of correlations


class Optimum(NamedTuple):
    """Unknowns that were not free have no variance and no response.

    Attributes:
        height: the log-posterior there.
        response: of the momenta to each unknown, on average and in each track's own errors.
        curvature: of a track's ln L in the free unknowns, on average.
    """

    values: np.ndarray
    height: float
    covariance: np.ndarray
    response: np.ndarray
    curvature: np.ndarray


class Problem(NamedTuple):
    """The unknowns have independent Gaussian priors of these `widths` about 0."""

    evaluate: Callable[[np.ndarray], Evaluation]
    widths: np.ndarray

    def height(self, values: np.ndarray, found: Evaluation | None = None) -> float:
        found = found or self.evaluate(values)
        return float(found.log_likelihood.sum() - ((values / self.widths) ** 2).sum() / 2)

    def optimum(
        self,
        start: np.ndarray,
        free: list[int],
        show: Callable[[], None],
        curvature: np.ndarray | None = None,
    ) -> Optimum:
        """By Newton's method. A `curvature` for each track, from near `start`, halves the work."""
        axes, prior = np.eye(len(start))[free], self.widths[free] ** -2.0
        best, here = start, self.evaluate(start)
        tracks, is_near = len(here.log_p), curvature is not None
        for _ in range(_MOST_MOVES):
            show()
            up = self._beside(best, _STEP * axes)
            if curvature is None or not is_near:
                curvature, slope = self._derivatives(best, axes, here, up)
            else:
                slope = (up.log_likelihood - here.log_likelihood).sum(1) / _STEP
                slope += tracks * np.diag(curvature) * _STEP / 2
            covariance = np.linalg.inv(tracks * curvature + np.diag(prior))
            slope -= prior * best[free]
            response = ((up.log_p - here.log_p) / here.width).mean(1) / _STEP
            move, top = covariance @ slope, self.height(best, here)
            if (abs(move) > _LONGEST_MOVE).any():  # a loose unknown must not hold the others
                move = np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
                move = move if move @ slope > 0 else np.clip(np.diag(covariance) * slope, -1, 1)
            foreseen = move @ slope / 2
            while self.height(best + move @ axes, there := self.evaluate(best + move @ axes)) < top:
                move /= 3
                if move @ slope < _SETTLED / 10:
                    move, there = 0 * move, here
                    break
            best, here = best + move @ axes, there
            gain = self.height(best, here) - top
            # Where the curve is a parabola, what is left to gain is the square of this miss.
            miss = abs(gain / (foreseen + 1e-9) - 1)
            is_near = miss < 0.3 and abs(move).max() < 10 * _STEP
            if gain < _SETTLED or (is_near and (0.03 + miss**2) * gain < _SETTLED):
                break
        assert curvature is not None
        full = axes.T @ covariance @ axes
        return Optimum(best, self.height(best, here), full, response @ axes, curvature)

    def _beside(self, values: np.ndarray, moves: np.ndarray) -> Evaluation:
        each = [self.evaluate(values + move) for move in moves]
        return Evaluation(*map(np.array, zip(*each, strict=True)))

    def _derivatives(
        self, values: np.ndarray, axes: np.ndarray, here: Evaluation, above: Evaluation
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curvature for each track, and the slope. Among many unknowns, the tracks' own scores
        give the correlations (Berndt, Hall, Hall and Hausman, 1974)."""
        up, down = (x.log_likelihood for x in (above, self._beside(values, -_STEP * axes)))
        scores, tracks = (up - down) / (2 * _STEP), up.shape[1]
        bends = (2 * here.log_likelihood - up - down).sum(1) / _STEP**2
        apart = scores - scores.mean(1, keepdims=True)
        size = np.sqrt((apart**2).sum(1) + 1e-30)
        # Far from the peak the curve may bend the wrong way.
        scale = np.sqrt(np.maximum(np.abs(bends), size**2 / 4))
        correlation = apart @ apart.T / np.outer(size, size) * (tracks - 1) / (tracks + _FEW)
        if len(axes) == 2:
            both = self.evaluate(values + _STEP * axes.sum(0)).log_likelihood
            cross = (up.sum(0) - both - here.log_likelihood).sum() / _STEP**2
            correlation[:] = np.clip(cross / scale.prod(), -0.95, 0.95)
        np.fill_diagonal(correlation, 1)
        return correlation * np.outer(scale, scale) / tracks, scores.sum(1)
