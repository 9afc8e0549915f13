"""The cost that measures hit errors over a sample, and its minimiser."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, minimize

from jaxtrack.calibration.error_likelihood import Views, cost_and_gradient, four_views
from jaxtrack.calibration.sampling import blocks_by_hypothesis, good_hits, usable_tracks
from jaxtrack.errors import InputError
from jaxtrack.inference.estimator import gaussian_stages
from jaxtrack.inference.pilot import fit_pilot
from jaxtrack.measurements.hits import SMALLEST_ERROR
from jaxtrack.runtime.blocks import padded_lengths
from jaxtrack.runtime.devices import on_devices
from jaxtrack.runtime.estimating import block_of, for_each_hit, runner_for
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks

_MOST_CORRELATED = 0.97  # errors that wander further than this look like scattering
_FEW_TRACKS = 20
_BUNCHES = 256  # they hold most whole tracks, which later passes will bring
_FURTHEST = 8.0  # that any unknown moves in one round
# Weak priors keep what a sample cannot measure near its start: a factor e^2 on the errors
# together, e between one axis and the others, and 1 on atanh of the correlation.
_PRIOR = np.diag([1.0, 1, 1, 1]) - np.pad(np.full((3, 3), 1 / 3 - 1 / 36), (0, 1))


class ErrorProblem:
    """The cost, in (three log errors, atanh of the correlation, each track's log_p)."""

    def __init__(self, tracks: Tracks, settings: Settings, values: np.ndarray) -> None:
        self.run, self.origin = runner_for(tracks, settings), values
        if tracks.n_hits.max() > _BUNCHES / 4:
            self.run.reserve(fit_pilot, _BUNCHES)
        prepared, pilot = gaussian_stages(self.run, block_of(tracks, settings))
        usable = usable_tracks(pilot)
        if not len(usable):
            raise InputError(
                "No track can be fitted, so the hit errors cannot be measured: run the fit with a"
                " stated error to see why."
            )
        self.choice = np.asarray(pilot.likeliest)[usable]
        log_p, limits = (x[self.choice, ..., usable] for x in (pilot.log_p, pilot.limits))
        judged = for_each_hit(prepared, pilot.selection.points)
        good = good_hits(judged)
        # If most hits seem bad, it is the starting error that is wrong.
        self.bad_share = 1 - good.sum() / judged.kept.sum()
        segments = {} if judged.segment is None else {"segment": judged.segment}
        kept = replace(tracks, hit_columns=tracks.hit_columns | segments)
        kept = kept.keep_hits(good if self.bad_share < 0.5 else judged.kept).take(usable)
        self.prepared = prepared
        lengths = padded_lengths(tracks.n_hits, shape_cost=np.inf)
        platform = self.run.devices[0].platform
        self.blocks = blocks_by_hypothesis(self.choice, kept.n_hits, lengths, platform)
        self.options = replace(self.run.options, bunching=False, isotropic=False)
        hits = block_of(kept, settings).hits

        def unrolled(task: Any, device: Any) -> Views:
            return four_views(self.options, self.run.setups[device], hits.block(task[0]))  # type: ignore[attr-defined]

        self.views = list(on_devices(unrolled, self.blocks, self.run.devices))
        self.hits, self.limits = len(kept.points), limits.T
        self.start = np.concatenate([values, log_p])
        # Roughly the uncertainty of each unknown. An axis along the tracks hardly shows.
        seen = self.hits * np.append(4 * np.mean([_visibility(x) for x in self.views], 0), 1)
        self.scale = np.concatenate([2 / np.sqrt(seen + 4), np.full(len(log_p), 0.2)])

    def starts(self) -> list[np.ndarray]:
        """A slow track with good hits can mimic a fast one with wandering hits: try both."""
        if len(self.start) > _FEW_TRACKS + 4:
            return [self.start]
        faster = np.maximum(self.start[4:] + 1, self.limits[0] + 4)
        return [self.start, np.concatenate([self.start[:3] + 0.7, [unbounded(0.9)], faster])]

    def cost(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        values, log_p = unknowns[:4], np.clip(unknowns[4:], *self.limits)

        def of_block(task: Any, device: Any) -> Any:
            (block, number), views = task
            real = np.arange(len(block.tracks)) < block.used
            errors = np.exp(values[:3] - self.origin[:3]), bounded(values[3])
            trial = errors, log_p[block.tracks]
            return jax.device_get(
                cost_and_gradient(self.options, self.run.setups[device], number, views, trial, real)
            )

        total, gradient = values @ _PRIOR @ values / 2, np.zeros_like(unknowns)
        gradient[:4] = _PRIOR @ values
        chain = np.append(
            np.exp(values[:3] - self.origin[:3]), _MOST_CORRELATED / np.cosh(values[3]) ** 2
        )
        tasks = list(zip(self.blocks, self.views, strict=True))
        results = on_devices(of_block, tasks, self.run.devices)
        for (block, _), (cost, (by_errors, by_log_p)) in zip(self.blocks, results, strict=True):
            total += cost
            gradient[:4] += np.append(*by_errors) * chain
            gradient[4 + block.tracks[: block.used]] = by_log_p[: block.used]
        gradient[4:] *= log_p == unknowns[4:]
        return float(total), gradient

    def uncertainty(self, best: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The errors' covariance, d log_p / d errors, and the cost's curvature in each log_p."""
        moves = np.eye(5)[:, np.minimum(np.arange(len(best)), 4)] * 1e-4  # log_ps do not interact
        rows = (np.array([self.cost(best + m)[1] for m in moves]) - self.cost(best)[1]) / 1e-4
        curvature = np.maximum(rows[4, 4:], 0.25)  # a log_p that is barely measured
        response = -rows[:4, 4:] / curvature
        profile = rows[:4, :4] + response @ rows[:4, 4:].T
        size, axes = np.linalg.eigh((profile + profile.T) / 2)
        return axes / np.maximum(size, 1 / 12) @ axes.T, response, curvature


def _visibility(views: Views) -> np.ndarray:
    """For each axis, the mean square of its share in the views' error variances."""
    parts, valid = np.array(views.variances)[:, 1:], np.asarray(views.path.valid)
    squares = (parts / (parts.sum(0) + SMALLEST_ERROR**2)) ** 2
    return (squares * valid).mean((1, 2, 3)) / valid.mean()


def minimise(
    cost: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """By L-BFGS, in units of `scale`."""
    latest, steepest = [np.inf], [np.inf]

    def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = cost(start + x * scale)
        steepest[0] = np.abs(gradient * scale)[:4].max()
        return (value, gradient * scale) if np.isfinite(value + steepest[0]) else (1e30, 0 * x)

    def stop_if_settled(intermediate_result: Any) -> None:
        gain, latest[0] = latest[0] - intermediate_result.fun, intermediate_result.fun
        if gain < 1e-3 + 1e-4 * len(start) and steepest[0] < 0.1:
            raise StopIteration

    found = minimize(
        scaled,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(-_FURTHEST / scale, _FURTHEST / scale),
        callback=stop_if_settled,
        options={"maxcor": 20, "maxiter": 100, "ftol": 0},
    )
    return np.asarray(start + found.x * scale)


def bounded(value: float) -> float:
    return float(_MOST_CORRELATED * np.tanh(value))


def unbounded(correlation: float) -> float:
    return float(np.arctanh(np.clip(correlation / _MOST_CORRELATED, -0.99, 0.99)))
