"""The search for the best detector with a given number of layers."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.design.constraints import box, hits_rule, margins, rules
from jaxtrack.design.descent import Run, descend
from jaxtrack.design.performance import Performance, Sample, mixed, sample
from jaxtrack.design.polytope import Polytope, Unmeetable
from jaxtrack.design.space import Space
from jaxtrack.design.spec import Spec
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.physics.checks import is_traced
from jaxtrack.runtime.xla import quick_compilation

MOST_HITS = 100_000
BREAKS = "breaks "  # begins the outcome of a search that could not meet a margin
_SCATTER = 0.5  # of the random starts, in changes of a natural size
_ROUNDS = 8  # of the augmented Lagrangian, for the constraints that are not linear
_STIFFNESS = 10.0  # of its penalty, in the first round
_CLEARANCE = 1e-4  # that the search keeps from those, in changes of a natural size


class Assessment(NamedTuple):
    """One detector's objective, with its gradient in the coordinates of a `Space`."""

    objective: float
    gradient: np.ndarray
    performance: Performance
    sample: Sample
    margins: dict[str, np.ndarray]


class _Penalty(NamedTuple):
    """What the constraints that are not linear add to the loss: Powell's and Rockafellar's terms.

    `multipliers` and `units` have an entry for each margin.
    """

    multipliers: Any
    units: Any
    stiffness: Any

    def pressure(self, margins: Any) -> Any:
        """The next multipliers, where they are positive."""
        return self.multipliers - self.stiffness * (margins / self.units - _CLEARANCE)


class Problem:
    """It compiles its objective once, for all starts and all mixes. Use it with float64 on."""

    def __init__(self, spec: Spec, start: Detector) -> None:
        self.spec, self.space = spec, Space(start)
        self.rules = list(rules(spec, self.space))
        self.region = Polytope(self.rules, self.space.origin, self.space.basis)
        self.counts_hits = start.is_bulk and bool(spec.free.keys() & {"pitch", "length"})
        self.most_hits = max(start.n_hits, self._most_hits() if self.counts_hits else 0)
        both = jax.value_and_grad(self._loss, has_aux=True)
        self._compiled = jax.jit(both, compiler_options=quick_compilation())
        self._scale = np.float64(1)
        if callable(spec.objective):
            self._scale = np.float64(abs(self.assess(self.space.origin).objective) or 1)

    def assess(
        self, point: np.ndarray, angle_share: float | None = None, *, whole_hits: bool = True
    ) -> Assessment:
        _, gradient, (value, (means, tracks, held)) = self._run(point, angle_share, whole_hits)
        gradient = gradient * (self._scale if callable(self.spec.objective) else value)
        return Assessment(float(value), gradient, Performance(*map(float, means)), tracks, held)

    def _run(
        self, point: np.ndarray, share: float | None, whole: bool, penalty: _Penalty | None = None
    ) -> tuple[float, np.ndarray, Any]:
        """The loss, its gradient, and what `objective` gives."""
        share = np.float64(self.spec.angle_share if share is None else share)
        penalty = penalty or _Penalty(np.zeros(self._n_margins), np.ones(self._n_margins), 0.0)
        penalty = penalty._replace(stiffness=np.float64(penalty.stiffness))
        arguments = share, whole or not self.counts_hits, self._scale, penalty
        (loss, found), gradient = jax.device_get(self._compiled(point, *arguments))
        return float(loss), gradient, found

    @cached_property
    def _n_margins(self) -> int:
        def held(point: Array) -> Array:
            return _joined(margins(self.spec, self.space.traced(point), Performance(*point[:3])))

        return len(jax.eval_shape(held, self.space.origin))

    @cached_property
    def _margin_units(self) -> np.ndarray:
        """How much each margin changes in a move of a natural size."""
        if not self._n_margins:
            return np.ones(0)
        first = self.region.locate(self.space.origin)
        moves = _SCATTER * np.random.default_rng(0).normal(size=(4, len(first)))
        points = (self.region.point(self.region.project(first + x)[0]) for x in moves)
        spread = np.ptp([_joined(self.assess(x).margins) for x in points], axis=0)
        return np.where(spread > 0, spread, 1)

    def starts(self) -> Iterator[np.ndarray]:
        """The given detector, brought within the rules, and then random ones around it."""
        random, first = np.random.default_rng(self.spec.seed), self.region.locate(self.space.origin)
        yield self.region.point(first)
        for _ in range(self.spec.starts - 1):
            nearby = self.region.project(first + _SCATTER * random.normal(size=len(first)))[0]
            yield self.region.point(nearby)

    def solve(self, point: np.ndarray, angle_share: float | None = None) -> Run:
        """One search. Its history holds the objective."""
        search = partial(self._search, angle_share=angle_share)
        penalty = _Penalty(np.zeros(self._n_margins), self._margin_units, _STIFFNESS)
        run, penalty = search(self.region, point, penalty, whole_hits=False)
        if self.counts_hits:
            wholes = [search(x, run.point, penalty, whole_hits=True)[0] for x in self._rounded(run)]
            last = min(wholes, key=lambda one: (one.outcome.startswith(BREAKS), one.history[-1]))
            outcome = last.outcome
            if run.outcome == "out of steps" and not outcome.startswith(BREAKS):
                outcome = run.outcome
            run = Run(last.point, np.concatenate([run.history, last.history]), outcome)
        # A parameter that is fixed, or on a limit, gets that very number back.
        low, high = box(self.spec, self.space)
        return run._replace(point=np.clip(run.point, low, high))

    def _search(
        self,
        region: Polytope,
        point: np.ndarray,
        penalty: _Penalty,
        *,
        angle_share: float | None,
        whole_hits: bool,
    ) -> tuple[Run, _Penalty]:
        """Descend, and again with new multipliers until the margins hold."""
        penalty, seen = penalty._replace(stiffness=_STIFFNESS), {}

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, found = self._run(point, angle_share, whole_hits, penalty)
            seen[value] = found
            return value, gradient

        history: list[float] = []
        for _ in range(_ROUNDS):
            run = descend(loss, region, region.locate(point), self.spec.steps)
            if not np.isfinite(run.history[-1]):
                return run, penalty
            history += [seen[value][0] for value in run.history[bool(history) :]]
            point, held = run.point, seen[run.history[-1]][1][2]
            multipliers = np.maximum(penalty.pressure(_joined(held)), 0)
            change = np.abs(multipliers - penalty.multipliers).max(initial=0) / penalty.stiffness
            if change < _CLEARANCE:
                break
            penalty = penalty._replace(multipliers=multipliers, stiffness=5 * penalty.stiffness)
        broken = [name for name, margin in held.items() if not (margin >= 0).all()]
        outcome = BREAKS + ", ".join(broken) if broken else run.outcome
        return Run(point, np.array(history), outcome), penalty

    def _rounded(self, run: Run) -> list[Polytope]:
        """The regions of a bulk with the nearest whole numbers of hits."""
        detector, regions = self.space.detector(run.point), []
        for hits in (detector.n_hits, detector.n_hits + 1):
            rule = hits_rule(self.space, "a whole number of hits", hits, hits)
            try:
                regions.append(Polytope([*self.rules, rule], self.space.origin, self.space.basis))
            except Unmeetable:
                continue
        return regions or [self.region]

    def _most_hits(self) -> int:
        rule = hits_rule(self.space, "", 1, 1)
        most = np.exp(self.region.largest(rule.rows) - rule.high)
        if most > MOST_HITS:
            raise InputError(
                f"These limits allow {most:.3g} hits, but a design takes at most {MOST_HITS}:"
                " raise the least pitch, or lower the greatest length."
            )
        return int(most) + 1

    def objective(self, point: Array, angle_share: Array, whole_hits: Array) -> tuple[Array, Any]:
        """With the `Performance`, the `Sample` and the margins behind it. Traceable."""
        spec, detector = self.spec, self.space.traced(point)
        hits = detector.length / detector.pitch
        hits = jnp.where(whole_hits, jnp.floor(hits * (1 + 1e-9)), hits)
        tracks = sample(spec, detector, hits, self.most_hits)
        means = tracks.performance(spec.photons)
        behind = means, tracks, margins(spec, detector, means)
        if not callable(spec.objective):
            return mixed(spec, means, angle_share), behind
        value = spec.objective(detector, means)
        if not isinstance(value, Array | float) or jnp.ndim(value):
            raise InputError("Your objective must return one number: use jnp.mean or jnp.sum.")
        return jnp.asarray(value, float), behind

    def _loss(
        self, point: Array, share: Array, whole_hits: Array, scale: Array, penalty: _Penalty
    ) -> tuple[Array, Any]:
        value, behind = self.objective(point, share, whole_hits)
        loss = value / scale if callable(self.spec.objective) else jnp.log(value)
        pressure = jnp.maximum(penalty.pressure(_joined(behind[2])), 0)
        extra = (pressure**2 - penalty.multipliers**2).sum() / (2 * penalty.stiffness + 1e-30)
        return loss + extra, (value, behind)


def _joined(margins: dict[str, Any]) -> Any:
    each = [margins[name] for name in sorted(margins)]
    return (jnp if is_traced(each) else np).concatenate([np.zeros(0), *each])
