"""The cost that measures hit errors over a sample, and its minimiser."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.fitting.error_likelihood import Views, cost_and_gradient, four_views
from jaxtrack.fitting.screening import bunched, screen
from jaxtrack.fitting.settings import Settings
from jaxtrack.fitting.stages import Runner
from jaxtrack.inference.status import Status
from jaxtrack.runtime.blocks import blocks, padded_lengths, run_blocks
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.path import SMALLEST_ERROR

_MOST_CORRELATED = 0.97  # errors that wander further than this look like scattering
_FEW_TRACKS = 20
# Weak priors keep what a sample cannot measure near its start: a factor e^2 on the errors
# together, e between one axis and the others, and 1 on atanh of the correlation.
_PRIOR = np.diag([1.0, 1, 1, 1]) - np.pad(np.full((3, 3), 1 / 3 - 1 / 36), (0, 1))


class ErrorProblem:
    """The cost, in (three log errors, atanh of the correlation, each track's theta)."""

    def __init__(self, tracks: Tracks, settings: Settings, values: np.ndarray) -> None:
        bunches = bunched(tracks, replace(settings, unordered=False))[0]
        runner = Runner(settings, [bunches])
        measured, self.team, self.origin = runner.measure_hits(bunches), runner.team, values
        usable = np.flatnonzero(measured.status == Status.ok)
        if not len(usable):
            raise InputError(
                "No track can be fitted, so the hit errors cannot be measured: run the fit with a"
                " stated error to see why."
            )
        choice = measured.columns["log_likelihood"][:, usable].argmax(0)
        names = "pilot" if settings.model == "moliere" else "theta", "limits"
        theta, limits = (measured.columns[name][choice, ..., usable] for name in names)
        screened = screen(tracks.keep_hits(~measured.stray).take(usable), settings)
        counts = screened.tracks.n_hits
        lengths = padded_lengths(tracks.n_hits, shape_cost=np.inf)
        self.blocks = [
            (block, number)
            for number in np.unique(choice)
            for members in [np.flatnonzero(choice == number)]
            for block in blocks(members, counts[members], lengths, self.team.recipe.platform)
        ]

        def unrolled(task: Any, device: Any) -> Views:
            detector = self.team.constants[device][0]
            return four_views(self.team.recipe, screened.hits(task[0]), detector)

        self.views = list(run_blocks(unrolled, self.blocks, self.team.devices))
        self.hits, self.limits = int(counts.sum()), limits.T
        self.start = np.concatenate([values, theta])
        # Roughly the uncertainty of each unknown. An axis along the tracks hardly shows.
        seen = self.hits * np.append(4 * np.mean([_visibility(x) for x in self.views], 0), 1)
        self.scale = np.concatenate([2 / np.sqrt(seen + 4), np.full(len(theta), 0.2)])

    def starts(self) -> list[np.ndarray]:
        """A slow track with good hits can mimic a fast one with wandering hits: try both."""
        if len(self.start) > _FEW_TRACKS + 4:
            return [self.start]
        faster = np.maximum(self.start[4:] + 1, self.limits[0] + 4)
        return [self.start, np.concatenate([self.start[:3] + 0.7, [unbounded(0.9)], faster])]

    def cost(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        values, theta = unknowns[:4], np.clip(unknowns[4:], *self.limits)

        def of_block(task: Any, device: Any) -> Any:
            (block, number), views = task
            real = np.arange(len(block.tracks)) < block.used
            hypothesis = self.team.constants[device][1][number]
            errors = np.exp(values[:3] - self.origin[:3]), bounded(values[3])
            trial = errors, theta[block.tracks]
            return jax.device_get(
                cost_and_gradient(self.team.recipe, views, hypothesis, trial, real)
            )

        total, gradient = values @ _PRIOR @ values / 2, np.zeros_like(unknowns)
        gradient[:4] = _PRIOR @ values
        chain = np.append(
            np.exp(values[:3] - self.origin[:3]), _MOST_CORRELATED / np.cosh(values[3]) ** 2
        )
        tasks = list(zip(self.blocks, self.views, strict=True))
        results = run_blocks(of_block, tasks, self.team.devices)
        for (block, _), (cost, (by_errors, by_theta)) in zip(self.blocks, results, strict=True):
            total += cost
            gradient[:4] += np.append(*by_errors) * chain
            gradient[4 + block.tracks[: block.used]] = by_theta[: block.used]
        gradient[4:] *= theta == unknowns[4:]
        return float(total), gradient

    def uncertainty(self, best: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The errors' covariance, d theta / d errors, and the cost's curvature in each theta."""
        moves = np.eye(5)[:, np.minimum(np.arange(len(best)), 4)] * 1e-4  # thetas do not interact
        rows = np.array([self.cost(best + m)[1] - self.cost(best - m)[1] for m in moves]) / 2e-4
        curvature = np.maximum(rows[4, 4:], 0.25)  # a theta that is barely measured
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
    """L-BFGS in units of `scale`. The line search is here, as the cost is computed in blocks."""
    import optax

    method = optax.scale_by_lbfgs(memory_size=20)
    update = jax.jit(method.update)
    best, (lowest, gradient) = start, cost(start)
    with jax.enable_x64(True):
        state = jax.jit(method.init)(start)
        for _ in range(100):
            uphill, state = update(gradient * scale, state, best / scale)
            step = -np.asarray(uphill) * scale
            step /= max(np.abs(step[:4]).max() / 0.5, 1)
            for _ in range(12):
                value, slope = cost(best + step)
                if value <= lowest + 1e-4 * gradient @ step:
                    break
                step /= 3
            else:
                return best
            gain, best, lowest, gradient = lowest - value, best + step, value, slope
            if gain < 1e-3 + 1e-5 * len(best) and np.abs(gradient * scale)[:4].max() < 0.1:
                break
    return best


def bounded(value: float) -> float:
    return float(_MOST_CORRELATED * np.tanh(value))


def unbounded(correlation: float) -> float:
    return float(np.arctanh(np.clip(correlation / _MOST_CORRELATED, -0.99, 0.99)))
