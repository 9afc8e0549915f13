"""The hit errors of a bulk: each hit's own, and then those that many hits have in common.

Every model is calibrated on cells, whose hits tell their own scatter at any momentum.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxtrack.calibration.halves import POWER, Halves, can_be_halved, pull_width, relative_errors
from jaxtrack.calibration.marginal import Marginal
from jaxtrack.calibration.measured import SIGNIFICANT, Measured, measured, settled
from jaxtrack.calibration.newton import Optimum
from jaxtrack.calibration.smoothing import smoothing_of
from jaxtrack.calibration.unknowns import BulkErrors
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.physics.models import get_model
from jaxtrack.physics.slowing import scattering_strength
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_FIRST_TRACKS = 128  # so few come close, and cheaply
# The fit's allowance for bad cells passes for noise. So simulated errors that need no `mean_scale`
# give the first of these, less the second times their correlation, and momenta would read low.
_ALLOWED_FOR = 0.95, 0.22
_LONG_CELLS = (2.0, 4.0)  # in scattering lengths: where an error that hits share is sought
_CELLS_TO_TRY = (1.5, 2.5, 4.0, 6.0)  # in the same unit, once it has been found
_CELLS = {"bunching": True, "correlated": False}
_FEWEST_PULLS = 30

Step = Callable[[], None]


class Candidate(NamedTuple):
    """One model of the errors, with the most probable values of its `free` unknowns."""

    marginal: Marginal
    errors: BulkErrors
    found: Optimum
    free: list[int]

    @property
    def detector(self) -> Detector:
        return self.errors.detector(self.found.values)

    def halves(self, detector: Detector | None = None) -> Halves:
        return Halves.of(self.marginal.run, self.marginal.result, detector or self.detector)


def in_a_bulk(tracks: Tracks, settings: Settings, step: Step) -> Measured:
    """`step` is called as the work goes on."""
    model = get_model(settings.model)
    has_cells = model.energy_loss  # the paper knows each hit's own error alone
    if model.tails and (smoothing := smoothing_of(tracks)):
        length, sigma = smoothing
        start = settings.detector.replace(smoothing_length=length, sigma=sigma, correlation=0.0)
        settings = replace(settings, detector=start)
    best = own = _own_errors(tracks, settings, step)
    others = [*_with_steps(own, step)] if model.tails else []
    others += _with_shared_error(own, step) if has_cells else []
    if others:
        best = others[np.argmin(_variances(others))] if len(others) > 1 else others[0]
        marginal, errors, found, free = best
        if errors.is_shared:
            found = settled(marginal, errors, found.values, [*free, *errors.shared_shape], step)
        kept = np.arange(len(found.values)) != errors.NOISE
        covariance = found.covariance + own.found.covariance * np.outer(kept, kept)
        best = best._replace(found=found._replace(covariance=covariance))

    errors, unstated = best.errors, _unstated(own, best, has_cells=has_cells)

    def detector(values: np.ndarray) -> Detector:
        own = errors.detector(values)
        allowed = _ALLOWED_FOR[0] - _ALLOWED_FOR[1] * max(own.correlation, 0)
        scale = np.clip(1.0, own.mean_scale, own.mean_scale / allowed)
        return own.replace(**{"mean_scale": np.clip(scale, 0.1, 10)} | unstated)

    result = measured(best.marginal, best.found, detector)
    return _with_interval_scale(result, best) if model.tails else result


def _own_errors(tracks: Tracks, settings: Settings, step: Step) -> Candidate:
    errors = BulkErrors(settings.detector, tracks)
    values, free = 0 * errors.widths, errors.stated
    marginal = Marginal(tracks, settings, **_CELLS)
    stride, curvature = max(len(tracks) // _FIRST_TRACKS, 1), None
    with suppress(InputError):  # others may still be fitted
        few = Marginal(tracks.take(slice(0, stride * _FIRST_TRACKS, stride)), settings, **_CELLS)
        few.centre(settings.detector)
        chi2 = (few.result.numbers.chi2 / np.maximum(few.result.ndf, 1))[few.usable]
        values[errors.SCATTER] = np.log(np.median(chi2) + 1e-6) / 2
        # Cells only approximate how errors correlate, and would bias what dense hits show exactly.
        if np.mean(few(settings.detector).scatter != 0) > 0.5:
            few.only_scatter = marginal.only_scatter = True
            free.remove(errors.NOISE)
        values, *_, curvature = settled(few, errors, values, free, step)
    found = settled(marginal, errors, values, free, step, curvature)
    if marginal.only_scatter:
        marginal.only_scatter = False
        last = settled(marginal, errors, found.values, [errors.NOISE], step)
        covariance, response = found.covariance + last.covariance, found.response + last.response
        found = last._replace(covariance=covariance, response=response)
    return Candidate(marginal, errors, found, free)


def _with_steps(own: Candidate, step: Step) -> Iterator[Candidate]:
    """If many small sideways steps suit the tracks better than a few large ones."""
    marginal, errors, values = copy(own.marginal), copy(own.errors), own.found.values
    errors.has_steps = True
    step()
    marginal.restart()
    plain, small = (marginal(x.detector(values)).log_likelihood.sum() for x in (own.errors, errors))
    if small > plain + SIGNIFICANT:
        free = [errors.NOISE, errors.STEP_RATE, errors.STEP_SIZE]
        yield Candidate(marginal, errors, settled(marginal, errors, values, free, step), free)


def _with_shared_error(own: Candidate, step: Step) -> Iterator[Candidate]:
    """On cells of several lengths, if the tracks demand such an error."""
    if (power := _shared_power(own, step)) is None:
        return
    errors, values, run = copy(own.errors), own.found.values.copy(), own.marginal.run
    shortest, errors.is_shared = _scattering_length(own), True
    values[[errors.POWER, errors.NOISE]] = power, min(values[errors.NOISE], 0)
    settings = replace(run.settings, detector=errors.detector(values))
    marginal, free = Marginal(run.tracks, settings, **_CELLS), [errors.POWER, errors.LENGTH]
    for errors.cell_length in shortest * np.array(_CELLS_TO_TRY):
        found = settled(marginal, errors, values, free, step)
        yield Candidate(copy(marginal), copy(errors), found, free)


def _shared_power(own: Candidate, step: Step) -> float | None:
    """The log of a first guess, if long cells have far more noise than short ones foretell."""
    marginal, detector, best, gain = own.marginal, own.detector, None, SIGNIFICANT
    shortest = _scattering_length(own)
    for longer in _LONG_CELLS:
        step()
        cells = replace(detector, cell_length=longer * shortest)
        marginal.restart()
        plain = height = marginal(cells).log_likelihood.sum()
        # Beside the scattering in such cells, less than the first of these would not matter.
        for power in longer**2 / 4 * 2.5 ** np.arange(8):
            noisier = replace(cells, mean_scale=detector.mean_scale * np.sqrt(1 + power))
            before, height = height, marginal(noisier).log_likelihood.sum()
            if height - plain > gain:
                best, gain = float(np.log(power * detector.mean_scale**2)), height - plain
            if height < before:
                break
    return best


def _variances(candidates: list[Candidate]) -> list[float]:
    """How far the momenta of each lie from the truth. The last has the longest cells.

    The halves of a track show how much too small the stated errors are. They miss a distortion that
    both have, but long cells feel that least. So how far the momenta differ from theirs, beyond
    what the stated errors allow, is an error too, as in Hausman's test.
    """
    fits = [one.marginal.run.run(lambda found: found.result, one.detector) for one in candidates]
    momenta = [np.array(fit.numbers.by_scattering.p, float) ** POWER for fit in fits]
    stated = [np.nanmedian(relative_errors(fit.numbers.by_scattering)) ** 2 for fit in fits]
    pulls = (one.halves().pulls() for one in candidates)
    shown = [x * max(_mean_square(y), 1) for x, y in zip(stated, pulls, strict=True)]
    with np.errstate(invalid="ignore"):
        apart = [_mean_square(2 * (x - momenta[-1]) / (x + momenta[-1])) for x in momenta]
    excess = np.add(apart, stated) - shown[-1]
    excess -= max(excess[-2], 0)  # any two divisions into cells differ a little
    return list(np.maximum(shown, stated + excess))


def _mean_square(values: np.ndarray) -> float:
    return pull_width(values[np.isfinite(values)])[0] ** 2 if np.isfinite(values).any() else 0.0


def _unstated(own: Candidate, best: Candidate, *, has_cells: bool) -> dict[str, Any]:
    """The attributes that the tracks do not demand."""
    errors, error = own.errors, np.sqrt(np.diag(own.found.covariance))
    unstated: dict[str, Any] = {} if best.errors.is_shared else {"cell_length": None}
    varies = abs(1 + own.found.values[errors.SPREAD]) > 4 * error[errors.SPREAD] > 0
    if not (has_cells and varies and own.detector.sigma_spread > 1.5 * errors.LEAST_SPREAD):
        unstated["sigma_spread"] = None
    if not has_cells:
        unstated["mean_scale"] = None
    return unstated


def _with_interval_scale(found: Measured, best: Candidate) -> Measured:
    """Errors that no model here describes still make the halves of a track disagree."""
    pulls = best.halves(found.detector).pulls()[can_be_halved(best.marginal.result)]
    if np.isfinite(pulls).sum() < _FEWEST_PULLS:
        return found
    width, error = pull_width(pulls[np.isfinite(pulls)])
    if width < 1 + error:
        return found
    # James and Stein's shrinkage, so that chance alone widens next to nothing.
    scale = min(width - error**2 / (width - 1), 5)
    shifted, central, *varied = (
        x.replace(interval_scale=scale) for x in (found.shifted, found.detector, *found.varied)
    )
    varied.append(central.replace(interval_scale=scale - 1e-3 * error))
    return found._replace(detector=central, shifted=shifted, varied=varied)


def _scattering_length(own: Candidate) -> float:
    """Of a typical track, with the hits' own errors."""
    marginal, detector = own.marginal, own.detector
    run, result = marginal.run, marginal.result
    each = result.numbers.length, result.n_hits, result.numbers.momentum.low
    length, hits, p = (np.median(x[marginal.usable]) for x in each)
    rho, medium = float(detector.correlation), run.options.materials[0]
    sigma = np.median(detector.sigma * detector.mean_scale)
    power = sigma**2 * (1 + rho) / (1 - rho) * length / hits
    tables = run.options.model.range_tables((medium,), run.settings.particles[0], False)
    strength = scattering_strength(tables, p) * detector.density_scale / medium.radiation_length
    return float((power / strength) ** 0.25)
