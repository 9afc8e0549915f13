"""Measuring hit errors: the unknowns that make a sample most probable under the fit's likelihood.

An error that the detector does not state is added only if the tracks demand it.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.calibration.halves import disagreement
from jaxtrack.calibration.marginal import Marginal
from jaxtrack.calibration.newton import Optimum, Problem
from jaxtrack.calibration.sampling import Progress, sample_of
from jaxtrack.calibration.unknowns import BulkErrors, StackErrors, may_correlate
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.physics.models import get_model
from jaxtrack.physics.slowing import scattering_strength
from jaxtrack.runtime.estimating import raw_hits
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

# More hits or tracks than these would not change any momentum by a tenth of its error.
_BULK_SAMPLE, _STACK_SAMPLE = (800_000, 512), (80_000, 5000)
_FIRST_TRACKS = 128  # so few come close, and cheaply
_ROUNDS = 4  # of choosing the trial momenta, or the cells, and then the errors
_WORTH_TRYING, _SIGNIFICANT = 0.5, 6.0  # gains in ln L: before the other errors follow, and after
# The fit's allowance for bad cells passes for noise. So simulated errors that need no `mean_scale`
# give the first of these, less the second times their correlation, and momenta would read low.
_ALLOWED_FOR = 0.95, 0.22
_LONG_CELLS = (2.0, 4.0)  # in scattering lengths: where an error that hits share is sought
_CELLS_TO_TRY = (1.5, 2.5, 4.0, 6.0)  # in the same unit, once it has been found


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


def measure_hit_errors(given: Tracks, settings: Settings, show: Progress) -> Measured:
    """From a sample of these tracks. The detector's errors, which must not be 0, are the start."""
    is_bulk = settings.detector.is_bulk
    tracks = sample_of(given, settings, *(_BULK_SAMPLE if is_bulk else _STACK_SAMPLE))
    steps = itertools.count(1)
    show("Measuring hit errors")

    def step() -> None:
        show(f"Measuring hit errors, step {next(steps)}")

    measure = _in_a_bulk if is_bulk else _in_a_stack
    return measure(tracks, replace(settings, unordered=False), step)


def _problem(marginal: Marginal, errors: Any, free: list[int]) -> Problem:
    return Problem(lambda values: marginal(errors.detector(values, free)), errors.widths)


def _settled(
    marginal: Marginal,
    errors: Any,
    values: np.ndarray,
    free: list[int],
    step: Callable[[], None],
    curvature: np.ndarray | None = None,
) -> Optimum:
    for _ in range(_ROUNDS):
        marginal.centre(errors.detector(values, free))
        found = _problem(marginal, errors, free).optimum(values, free, step, curvature)
        values, curvature = found.values, found.curvature
        if marginal.is_centred():
            break
    return found


def _measured(
    marginal: Marginal, found: Optimum, detector: Callable[[np.ndarray], Detector]
) -> Measured:
    values, _, covariance, response, _ = found
    sizes, directions = np.linalg.eigh(covariance)
    varied = [detector(values + 1e-3 * x) for x in (directions * np.sqrt(np.abs(sizes))).T]
    effect = float(np.sqrt(response @ covariance @ response))
    shifted = detector(values + covariance @ response / (effect + 1e-30))
    hits = int(marginal.result.n_hits[marginal.usable].sum())
    return Measured(detector(values), varied, shifted, effect, len(marginal.usable), hits)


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
    found = _settled(marginal, errors, 0 * errors.widths, free, step)
    for unknown in errors.optional:
        wider, problem = [*free, unknown], _problem(marginal, errors, [*free, unknown])
        ladder = (-0.1, -0.02, 0.02, 0.1) if unknown == errors.CORRELATION else (-4, -2.5, -1)
        its_place = np.arange(len(found.values)) == unknown
        starts = [np.where(its_place, x, found.values) for x in ladder]
        heights = [problem.height(one) for one in starts]
        if max(heights) > found.height + _WORTH_TRYING:
            better = problem.optimum(starts[np.argmax(heights)], wider, step)
            if better.height > found.height + _SIGNIFICANT:
                found, free = better, wider
    return _measured(marginal, found, lambda values: errors.detector(values, free).replace())


def _in_a_bulk(tracks: Tracks, settings: Settings, step: Callable[[], None]) -> Measured:
    """Every model is calibrated on cells, whose hits tell their own scatter at any momentum."""
    errors, cells = BulkErrors(settings.detector, tracks), {"bunching": True, "correlated": False}
    values, free = 0 * errors.widths, errors.stated
    marginal = Marginal(tracks, settings, **cells)
    stride, curvature = max(len(tracks) // _FIRST_TRACKS, 1), None
    with suppress(InputError):  # others may still be fitted
        few = Marginal(tracks.take(slice(0, stride * _FIRST_TRACKS, stride)), settings, **cells)
        few.centre(settings.detector)
        chi2 = (few.result.numbers.chi2 / np.maximum(few.result.ndf, 1))[few.usable]
        values[errors.SCATTER] = np.log(np.median(chi2) + 1e-6) / 2
        # Cells only approximate how errors correlate, and would bias what dense hits show exactly.
        if np.mean(few(settings.detector).scatter != 0) > 0.5:
            few.only_scatter = marginal.only_scatter = True
            free.remove(errors.NOISE)
        values, *_, curvature = _settled(few, errors, values, free, step)
    found = own = _settled(marginal, errors, values, free, step, curvature)
    if marginal.only_scatter:
        marginal.only_scatter = False
        last = _settled(marginal, errors, own.values, [errors.NOISE], step)
        covariance, response = own.covariance + last.covariance, own.response + last.response
        found = own = last._replace(covariance=covariance, response=response)
    has_cells = get_model(settings.model).energy_loss  # the paper knows each hit's own error alone

    if has_cells and (power := _shared_power(marginal, errors, own.values, step)) is not None:
        shortest = _scattering_length(marginal, errors.detector(own.values))
        values, errors.is_shared = own.values.copy(), True
        values[[errors.POWER, errors.NOISE]] = power, min(values[errors.NOISE], 0)
        marginal = Marginal(tracks, replace(settings, detector=errors.detector(values)), **cells)
        free, tried = [errors.POWER, errors.LENGTH], []
        for errors.cell_length in shortest * np.array(_CELLS_TO_TRY):
            fitted = _settled(marginal, errors, values, free, step).values
            apart = disagreement(marginal.run, errors.detector(fitted))
            tried.append((apart, errors.cell_length, fitted))
        _, errors.cell_length, values = min(tried, key=lambda one: one[0])
        found = _settled(marginal, errors, values, [*free, *errors.shared_shape], step)
        kept = np.arange(len(values)) != errors.NOISE
        found = found._replace(covariance=found.covariance + own.covariance * np.outer(kept, kept))

    error = np.sqrt(np.diag(own.covariance))
    spread = errors.detector(found.values).sigma_spread
    unstated: dict[str, Any] = {} if errors.is_shared else {"cell_length": None}
    varies = abs(1 + own.values[errors.SPREAD]) > 4 * error[errors.SPREAD]
    if not (has_cells and varies and spread > 1.5 * errors.LEAST_SPREAD):
        unstated["sigma_spread"] = None
    if not has_cells:
        unstated["mean_scale"] = None

    def detector(values: np.ndarray) -> Detector:
        own = errors.detector(values)
        allowed = _ALLOWED_FOR[0] - _ALLOWED_FOR[1] * max(own.correlation, 0)
        scale = np.clip(1.0, own.mean_scale, own.mean_scale / allowed)
        return own.replace(**{"mean_scale": np.clip(scale, 0.1, 10)} | unstated)

    return _measured(marginal, found, detector)


def _shared_power(
    marginal: Marginal, errors: BulkErrors, values: np.ndarray, step: Callable[[], None]
) -> float | None:
    """The log of a first guess, if long cells have far more noise than short ones foretell."""
    own, best, gain = errors.detector(values), None, _SIGNIFICANT
    shortest = _scattering_length(marginal, own)
    for longer in _LONG_CELLS:
        step()
        cells = replace(own, cell_length=longer * shortest)
        marginal.restart()
        plain = height = marginal(cells).log_likelihood.sum()
        # Beside the scattering in such cells, less than the first of these would not matter.
        for power in longer**2 / 4 * 2.5 ** np.arange(8):
            noisier = replace(cells, mean_scale=own.mean_scale * np.sqrt(1 + power))
            before, height = height, marginal(noisier).log_likelihood.sum()
            if height - plain > gain:
                best, gain = float(np.log(power * own.mean_scale**2)), height - plain
            if height < before:
                break
    return best


def _scattering_length(marginal: Marginal, detector: Detector) -> float:
    """Of a typical track, with the hits' own errors."""
    run, result = marginal.run, marginal.result
    each = result.numbers.length, result.n_hits, result.numbers.momentum.low
    length, hits, p = (np.median(x[marginal.usable]) for x in each)
    rho, medium = float(detector.correlation), run.options.materials[0]
    sigma = np.median(detector.sigma * detector.mean_scale)
    power = sigma**2 * (1 + rho) / (1 - rho) * length / hits
    tables = run.options.model.range_tables((medium,), run.settings.particles[0], False)
    strength = scattering_strength(tables, p) * detector.density_scale / medium.radiation_length
    return float((power / strength) ** 0.25)
