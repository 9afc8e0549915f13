"""Minimising over a polytope: optax's L-BFGS along the face that the gradient presses on.

Every trial is projected into the polytope, so a search that is cut short still meets all rules.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from scipy.linalg import orth

from jaxtrack.design.polytope import Polytope

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the value and the gradient at a point

TOLERANCE = 1e-4  # of the slope that is left, for changes of a natural size
_SECANTS, _HALVINGS = 20, 25


class Run(NamedTuple):
    """One search. Its `outcome` is "converged", "out of steps" or "stalled"."""

    point: np.ndarray
    history: np.ndarray
    outcome: str


def descend(loss: Loss, region: Polytope, x: np.ndarray, steps: int) -> Run:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(region.point(x))
        return value if np.isfinite(gradient).all() else np.inf, gradient @ region.basis

    def line_search(move: np.ndarray) -> tuple[np.ndarray, float, np.ndarray] | None:
        for _ in range(_HALVINGS):
            trial = region.project(x + move)[0]
            if (promise := gradient @ (trial - x)) < 0:
                value, new_gradient = evaluate(trial)
                if value < history[-1] + 1e-4 * promise:
                    return trial, value, new_gradient
            move = move / 2
        return None

    value, gradient = evaluate(x)
    history, outcome = [value], "stalled"
    secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_SECANTS)
    while np.isfinite(value):
        downhill, pressed = region.project(x - gradient)
        slope = np.linalg.norm(downhill - x)
        if slope < TOLERANCE or len(history) > steps:
            outcome = "converged" if slope < TOLERANCE else "out of steps"
            break
        normals = (
            orth(region.walls[pressed].T, rcond=1e-10) if pressed.any() else np.zeros((len(x), 0))
        )
        along = _quasi_newton(secants, gradient, normals)
        found = None if along is None else line_search(along + normals @ ((downhill - x) @ normals))
        found = found or line_search(-gradient * min(0.3 / slope, 100 / np.linalg.norm(gradient)))
        if found is None:
            break
        secants.append((found[0] - x, found[2] - gradient))
        x, value, gradient = found
        history.append(value)
    return Run(region.point(x), np.array(history), outcome)


def _quasi_newton(secants: Any, gradient: np.ndarray, normals: np.ndarray) -> np.ndarray | None:
    """The move along a face, from the recent steps as they appear on that face."""
    if not secants:
        return None
    pairs = np.array(secants)
    pairs, gradient = (v - v @ normals @ normals.T for v in (pairs, gradient))
    curvature = (pairs[:, 0] * pairs[:, 1]).sum(1)
    pairs = pairs[curvature > 1e-6 * np.linalg.norm(np.array(secants), axis=2).prod(1)]
    if not len(pairs):
        return None
    trail = np.cumsum(np.pad(pairs, ((_SECANTS + 1 - len(pairs), 0), (0, 0), (0, 0))), axis=0)
    move = -np.asarray(_replay(trail[:, 0], trail[:, 1] - trail[-1, 1] + gradient))
    return move / max(1, np.abs(move).max() / 3)


@jax.jit
def _replay(points: jax.Array, gradients: jax.Array) -> jax.Array:
    """The last gradient times the inverse Hessian that L-BFGS learns from this trail."""
    lbfgs = optax.scale_by_lbfgs(_SECANTS)

    def visit(state: Any, row: Any) -> Any:
        return lbfgs.update(row[1], state, row[0])[::-1]

    return jax.lax.scan(visit, lbfgs.init(points[0]), (points, gradients))[1][-1]
