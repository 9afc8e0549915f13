"""Measuring hit errors: the unknowns that make a sample most probable under the fit's likelihood.

An error that the detector does not state is added only if the tracks demand it.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxtrack.calibration.bulk import in_a_bulk
from jaxtrack.calibration.marginal import Marginal
from jaxtrack.calibration.measured import (
    SIGNIFICANT,
    WORTH_TRYING,
    Measured,
    measured,
    problem_of,
    settled,
)
from jaxtrack.calibration.sampling import Progress, sample_of
from jaxtrack.calibration.unknowns import StackErrors, may_correlate
from jaxtrack.runtime.estimating import raw_hits
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

# More hits or tracks than these would not change any momentum by a tenth of its error.
_BULK_SAMPLE, _STACK_SAMPLE = (800_000, 512), (80_000, 5000)


def measure_hit_errors(given: Tracks, settings: Settings, show: Progress) -> Measured:
    """From a sample of these tracks. The detector's errors, which must not be 0, are the start."""
    is_bulk = settings.detector.is_bulk
    tracks = sample_of(given, settings, *(_BULK_SAMPLE if is_bulk else _STACK_SAMPLE))
    steps = itertools.count(1)
    show("Measuring hit errors")

    def step() -> None:
        show(f"Measuring hit errors, step {next(steps)}")

    measure = in_a_bulk if is_bulk else _in_a_stack
    return measure(tracks, replace(settings, unordered=False), step)


def _in_a_stack(tracks: Tracks, settings: Settings, step: Callable[[], None]) -> Measured:
    start, has_slopes = settings.detector, raw_hits(tracks, settings).slopes is not None
    correlated = may_correlate(start, tracks, has_slopes) or bool(start.correlation)
    marginal = Marginal(tracks, settings, correlated=correlated)
    marginal.centre(start)
    direction = np.asarray(marginal.result.numbers.direction)[:, marginal.usable]
    errors = StackErrors(
        start, tracks, direction, has_slopes=has_slopes, paraxial=settings.paraxial
    )
    free = errors.stated
    found = settled(marginal, errors, 0 * errors.widths, free, step)
    for unknown in errors.optional:
        wider, problem = [*free, unknown], problem_of(marginal, errors, [*free, unknown])
        ladder = (-0.1, -0.02, 0.02, 0.1) if unknown == errors.CORRELATION else (-4, -2.5, -1)
        its_place = np.arange(len(found.values)) == unknown
        starts = [np.where(its_place, x, found.values) for x in ladder]
        heights = [problem.height(one) for one in starts]
        if max(heights) > found.height + WORTH_TRYING:
            better = problem.optimum(starts[np.argmax(heights)], wider, step)
            if better.height > found.height + SIGNIFICANT:
                found, free = better, wider
    return measured(marginal, found, lambda values: errors.detector(values, free).replace())
