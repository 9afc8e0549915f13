"""The points that obey a set of linear rules, and the nearest of them to any other point."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog, nnls

from jaxtrack.errors import InputError

_FLAT = 1e-9  # a region thinner than this is an equality
_MARGIN = 1e-11  # kept from each wall, so that rounding cannot cross it
_EXACTING = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Rule(NamedTuple):
    """low <= rows @ point <= high. `label` names it to the user."""

    label: str
    rows: np.ndarray
    low: Any
    high: Any


class Unmeetable(InputError):
    """No point obeys all the rules."""


class Polytope:
    """Points are `origin + basis @ x`, which meets all equalities, for x with walls @ x <= room."""

    def __init__(self, rules: Iterable[Rule], origin: np.ndarray, basis: np.ndarray) -> None:
        labels, walls, room, equal = _one_sided(rules, origin, basis)
        while True:
            # Walls that leave no room between them are equalities in disguise.
            depth, binding = _deepest(walls, room, equal)
            if depth < -_FLAT:
                raise _conflict(labels, walls, room)
            if depth > _FLAT or not (binding & ~equal).any():
                break
            equal |= binding
        shift = np.linalg.lstsq(walls[equal], room[equal], rcond=1e-10)[0]
        free = null_space(walls[equal], rcond=1e-10) if equal.any() else np.eye(len(origin))
        self.origin, self.basis = origin + basis @ shift, basis @ free
        walls, room = walls[~equal] @ free, (room - walls @ shift)[~equal]
        size = np.linalg.norm(walls, axis=1)
        kept = size > _FLAT
        self.walls, self.room = walls[kept] / size[kept, None], room[kept] / size[kept] - _MARGIN

    @property
    def dimensions(self) -> int:
        return self.basis.shape[1]

    def point(self, x: np.ndarray) -> np.ndarray:
        return self.origin + self.basis @ x

    def locate(self, point: np.ndarray) -> np.ndarray:
        """The x of an allowed point near this one."""
        return self.project(np.linalg.lstsq(self.basis, point - self.origin)[0])[0]

    def project(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest allowed x, and the walls that it presses on.

        This is least-distance programming: Lawson and Hanson, Solving Least Squares Problems.
        """
        pressed = np.zeros(len(self.room), bool)
        for _ in range(3):  # a long way leaves a rounding error, which the next round removes
            excess = self.walls @ x - self.room
            scale = excess.max(initial=0)
            if scale <= _MARGIN / 10:
                break
            system = np.vstack([-self.walls.T, np.maximum(excess / scale, -1e6)])
            weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(excess))[0]
            fitted = system @ weights
            x, pressed = x + scale * fitted[:-1] / (1 - fitted[-1]), pressed | (weights > 0)
        return x, pressed

    def largest(self, row: np.ndarray) -> float:
        """Of row @ point."""
        if not self.dimensions:
            return float(row @ self.origin)
        best = linprog(-row @ self.basis, self.walls, self.room, bounds=(None, None))
        return float(row @ self.point(best.x))


def _one_sided(
    rules: Iterable[Rule], origin: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each wall's label, unit normal and distance, and whether it is an equality."""
    parts = []
    for label, rows, *limits in rules:
        rows = np.atleast_2d(rows)
        low, high = (limit - rows @ origin for limit in limits)
        for sign, limit in ((1, high), (-1, -low)):
            parts.append((np.full(len(rows), label), sign * rows @ basis, limit, low == high))
    labels, walls, room, equal = map(np.concatenate, zip(*parts, strict=True))
    size, kept = np.linalg.norm(walls, axis=1), np.isfinite(room)
    size[size == 0] = 1
    return labels[kept], (walls / size[:, None])[kept], (room / size)[kept], equal[kept]


def _deepest(walls: np.ndarray, room: np.ndarray, equal: np.ndarray) -> tuple[float, np.ndarray]:
    """The most distance that a point can keep from the inequalities, and those that limit it."""
    bounds = [(None, None)] * walls.shape[1] + [(None, 1)]
    aim, system = -np.eye(len(bounds))[-1], np.column_stack([walls, ~equal])
    best = linprog(aim, system, np.minimum(room, 1e15), bounds=bounds, options=_EXACTING)
    if not best.success:
        return -np.inf, equal
    return best.x[-1], best.ineqlin.marginals < -1e-9


def _conflict(labels: np.ndarray, walls: np.ndarray, room: np.ndarray) -> Unmeetable:
    """Name a smallest set of rules that cannot hold together."""
    needed = np.ones(len(labels), bool)
    for label in dict.fromkeys(labels):
        rest = needed & (labels != label)
        if rest.any() and _deepest(walls[rest], room[rest], np.zeros(rest.sum(), bool))[0] < -1e-12:
            needed = rest
    *others, last = dict.fromkeys(labels[needed].tolist())
    if not others:
        return Unmeetable(f"No detector can meet {last}: loosen that.")
    return Unmeetable(
        f"No detector can meet {', '.join(others)} and {last} together: loosen or free one of them."
    )
