"""The most probable values of some of a detector's unknowns, with their errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.calibration.marginal import Marginal
from jaxtrack.calibration.newton import Optimum, Problem
from jaxtrack.detector.geometry import Detector

WORTH_TRYING, SIGNIFICANT = 0.5, 6.0  # gains in ln L: before the other errors follow, and after
_ROUNDS = 4  # of choosing the trial momenta, or the cells, and then the errors


class Measured(NamedTuple):
    """The detector with its measured errors.

    Attributes:
        varied: for each independent direction of the unknowns, the detector a thousandth of a
            standard deviation that way.
        shifted: the errors, one standard deviation off, that move the momenta most.
        effect: how far those move them, in each track's own errors.
        tracks, hits: how many were used.
    """

    detector: Detector
    varied: list[Detector]
    shifted: Detector
    effect: float
    tracks: int
    hits: int

    def error_of(self, quantity: Callable[[Detector], Any]) -> Any:
        changes = [1e3 * (quantity(one) - quantity(self.detector)) for one in self.varied]
        return np.sqrt(np.sum(np.square(changes), 0))


def problem_of(marginal: Marginal, errors: Any, free: list[int]) -> Problem:
    return Problem(lambda values: marginal(errors.detector(values, free)), errors.widths)


def settled(
    marginal: Marginal,
    errors: Any,
    values: np.ndarray,
    free: list[int],
    step: Callable[[], None],
    curvature: np.ndarray | None = None,
) -> Optimum:
    for _ in range(_ROUNDS):
        marginal.centre(errors.detector(values, free))
        found = problem_of(marginal, errors, free).optimum(values, free, step, curvature)
        values, curvature = found.values, found.curvature
        if marginal.is_centred():
            break
    return found


def measured(
    marginal: Marginal, found: Optimum, detector: Callable[[np.ndarray], Detector]
) -> Measured:
    values, _, covariance, response, _ = found
    sizes, directions = np.linalg.eigh(covariance)
    varied = [detector(values + 1e-3 * x) for x in (directions * np.sqrt(np.abs(sizes))).T]
    effect = float(np.sqrt(response @ covariance @ response))
    shifted = detector(values + covariance @ response / (effect + 1e-30))
    hits = int(marginal.result.n_hits[marginal.usable].sum())
    return Measured(detector(values), varied, shifted, effect, len(marginal.usable), hits)
