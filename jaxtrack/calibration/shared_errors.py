"""Measuring the error that many hits share, on the scales that carry the momentum.

Its true spectrum may have any shape. The likelihood is that of the fit's own cells, so that it is
matched where it matters, and not on the far more numerous short waves. Cells follow the errors, so
the two are found in turn. Each track's momentum is integrated out, under the spectrum of momenta
that suits the sample best (Kiefer and Wolfowitz, Ann. Math. Stat. 27 (1956) 887).
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from jaxtrack.calibration.sampling import usable_tracks
from jaxtrack.calibration.spectrum import mixed
from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.estimator import gaussian_stages
from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.measurements.cells import Cells
from jaxtrack.measurements.rows import Rows
from jaxtrack.numerics import row
from jaxtrack.physics.models import MOLIERE
from jaxtrack.runtime.estimating import axis_order, block_of, runner_for
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_TRIALS = 56  # momenta, which all tracks share
_SIGNIFICANT = 8.0  # the gain in ln L that a shared error must bring: four standard deviations
_ROUNDS = 5
_MANY_TRACKS, _MOST_CELLS = 50, (256, 64)  # of each track, in a small sample and in a large one
# Unknowns are the log of the power at long wavelengths, over that of the hits' own errors, for x,
# y and z; and the log of the length, in pitches.
_BOUNDS = [(-8.0, 14.0)] * 3 + [(0.0, 7.0)]
_USUAL_LENGTH, _COARSE_POWER = np.log(20), np.log(50)
_NONE = np.array([_BOUNDS[0][0]] * 3 + [_USUAL_LENGTH])
_NEGLIGIBLE = 0.15  # an uncertainty of the noise power that moves no momentum by much


class SharedErrors(NamedTuple):
    """`upper` has one standard deviation more of them, and is None if that hardly matters."""

    detector: Detector
    upper: Detector | None
    relative_error: float


def measure_shared_errors(tracks: Tracks, settings: Settings, *, weighted: bool) -> SharedErrors:
    """From cleaned tracks, in a bulk whose other errors are known.

    If bad stretches are `weighted` down, the rest is better than its hits suggest. Where no shared
    error shows, `mean_scale` then takes the value that suits the cells.
    """
    cost = _Cost(tracks, settings, settings.detector)
    if not cost.tracks:
        return SharedErrors(settings.detector, None, 0.0)
    guesses = [np.log([x, x, x, pitches]) for x in (0.2, 1, 10, 300) for pitches in (4, 20, 150)]
    best = min(guesses, key=cost)
    if cost.gain(best) > _SIGNIFICANT / 2:
        # Short cells would fit the short waves, at the cost of the long ones. So begin with long.
        best = np.array([*[min(best[0] + 1, _COARSE_POWER)] * 3, _USUAL_LENGTH])
        for number in range(_ROUNDS):
            cost = _Cost(tracks, settings, _with_shared(settings.detector, best))
            before, best = best, cost.minimum(best, same_all_round=number == 0)
            if number and abs(np.log(_noise(best) / _noise(before))) < 0.1:
                break
    found = cost.gain(best) > _SIGNIFICANT
    if not found:
        best = np.append(_NONE[:3], best[3])
    upper = cost.upper_limit(best)
    matters = _noise(upper) / _noise(best) > 1 + _NEGLIGIBLE * (not settings.beam)
    own = settings.detector
    if weighted and not found:
        own = own.replace(mean_scale=cost.best_mean_scale())
    return SharedErrors(
        _with_shared(own, best) if found else own,
        _with_shared(own, upper) if matters else None,
        float(np.expm1((upper[0] - best[0]) / 2)) if found else 0.0,
    )


def likelihood_of_cells(
    options: Options, setup: Setup, cells: Cells, hypothesis: Array, log_p: Array
) -> Array:
    """With Gaussian scattering, which serves whatever the tails: they are white noise too."""
    path = cells.path(setup.detector, options.views, correlated=options.correlated)
    each = setup.for_each_hypothesis(lambda own: Posterior.of(path, *own).rough()(log_p))
    terms = jnp.log(path.series().steps.error_variance).mean(1) * path.valid[:, 0]
    constant = -options.views / 2 * terms[1:].sum(0)
    return jnp.take_along_axis(each, hypothesis[None, None], axis=0)[0] + constant


class _Cost:
    """Minus the log-posterior of the unknowns, on the cells that suit `detector`."""

    def __init__(self, tracks: Tracks, settings: Settings, detector: Detector) -> None:
        self.own_errors, self.order = settings.detector, axis_order(tracks)
        self._known: dict[tuple, float] = {}
        self.run = runner_for(
            tracks, replace(settings, detector=detector, model=MOLIERE.name, prior=None)
        )
        _, pilot = gaussian_stages(self.run, block_of(tracks, settings))
        usable = usable_tracks(pilot)
        self.tracks = len(usable)
        if self.tracks:
            assert pilot.cells is not None
            sums, most = pilot.cells.sums, _MOST_CELLS[self.tracks >= _MANY_TRACKS]
            first = Rows(row(sums.values, slice(most)), sums.n.clip(max=most))
            found = pilot.cells._replace(sums=first), pilot.likeliest, pilot.limits
            *self.arguments, limits = jax.tree.map(lambda x: x[..., usable], found)
            low, high = limits[:, 0].min(0), limits[:, 1].max(0)
            trials = np.linspace(np.median(low), np.median(high), _TRIALS)
            self.arguments.append(np.clip(trials[:, None], low, high))

    def __call__(self, unknowns: np.ndarray, **own_errors: float) -> float:
        key = *unknowns, *own_errors.items()
        if key not in self._known:
            self._known[key] = self._at(unknowns, **own_errors)
        return self._known[key]

    def _at(self, unknowns: np.ndarray, **own_errors: float) -> float:
        detector = _with_shared(self.own_errors, unknowns).replace(**own_errors)
        shared = detector.shared_sigma[self.order]
        detector = replace(detector, shared_sigma=shared, sigma_spread=None)
        found = self.run.with_detector(detector).once(likelihood_of_cells, *self.arguments)
        curves = np.nan_to_num(np.asarray(found), nan=-1e9)
        top = curves.max(0)
        likelihood, spectrum = np.exp(curves - top), np.full(_TRIALS, 1 / _TRIALS)
        for _ in range(10):
            spectrum *= np.einsum("gt,t", likelihood, 1 / mixed(spectrum, likelihood)) / len(top)
        # Weak priors settle what the sample cannot: a factor e between axes, and e^1.5 in length.
        prior = 3 * np.var(unknowns[:3]) / 4 + ((unknowns[3] - _USUAL_LENGTH) / 1.5) ** 2
        return float(prior / 2 - top.sum() - np.log(mixed(spectrum, likelihood)).sum())

    def gain(self, unknowns: np.ndarray) -> float:
        return self(_NONE) - self(unknowns)

    def best_mean_scale(self) -> float:
        """From a parabola through three. On cells, a lower correlation has the same effect."""
        trials, now = -np.log([1, 2**0.5, 2]) / 2, np.arctanh(float(self.own_errors.correlation))
        costs = [self(_NONE, correlation=float(np.tanh(now + x))) for x in trials]
        fine = np.linspace(trials[0], trials[-1], 50)
        return float(np.exp(fine[np.polyval(np.polyfit(trials, costs, 2), fine).argmin()]))

    def minimum(self, start: np.ndarray, *, same_all_round: bool) -> np.ndarray:
        free, spread = ([0, 3], [0, 0, 0, 1]) if same_all_round else ([0, 1, 2, 3], [0, 1, 2, 3])
        found = minimize(
            lambda x: self(x[spread]),
            start[free],
            method="COBYQA",
            bounds=[_BOUNDS[i] for i in free],
            options={"initial_tr_radius": 1.0 if same_all_round else 0.3, "final_tr_radius": 0.04},
        )
        return np.asarray(found.x[spread])

    def upper_limit(self, best: np.ndarray) -> np.ndarray:
        """More power, until the cost at the best of a few lengths has risen by a half."""
        lowest, inside, inside_rise = self(best), best, 0.0
        for more in 0.05 * 2.0 ** np.arange(10):
            # In noise power, so that it grows from none at all.
            power = np.log(np.exp(best[:3]) + more * _noise(best))
            trials = [np.append(power, best[3] + x * min(more, 1)) for x in (-1, 0, 1)]
            rises = [self(trial) - lowest for trial in trials]
            trial, rise = trials[int(np.argmin(rises))], min(rises)
            if rise > 0.5:
                share = (0.5 - inside_rise) / (rise - inside_rise)
                powers = (1 - share) * np.exp(inside[:3]) + share * np.exp(power)
                return np.append(np.log(powers), trial[3])
            inside, inside_rise = trial, rise
        return inside


def _noise(unknowns: np.ndarray) -> float:
    """The power of all errors at long wavelengths, over that of the hits' own."""
    return float(1 + np.exp(unknowns[:3]).mean())


def _with_shared(detector: Detector, unknowns: np.ndarray) -> Detector:
    rho, pitches = float(detector.correlation), np.exp(unknowns[3])
    own = np.median(detector.sigma) ** 2 * (1 + rho) / (1 - rho)
    size = np.sqrt(own * np.exp(unknowns[:3]) / (2 * pitches))
    return detector.replace(shared_sigma=size, shared_length=pitches * float(detector.pitch))
