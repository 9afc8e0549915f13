"""The search for the best detector with a given number of layers."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.design.constraints import box, hits_rule, rules
from jaxtrack.design.descent import Run, descend
from jaxtrack.design.performance import Performance, Sample, sample
from jaxtrack.design.polytope import Polytope, Unmeetable
from jaxtrack.design.space import Space
from jaxtrack.design.spec import Spec
from jaxtrack.detector.geometry import Detector
from jaxtrack.errors import InputError
from jaxtrack.runtime.xla import quick_compilation

MOST_HITS = 100_000
_SCATTER = 0.5  # of the random starts, in changes of a natural size


class Assessment(NamedTuple):
    """One detector's objective, with its gradient in the coordinates of a `Space`."""

    objective: float
    gradient: np.ndarray
    performance: Performance
    sample: Sample


class Problem:
    """It compiles its objective once, for all starts and all mixes. Use it with float64 on."""

    def __init__(self, spec: Spec, start: Detector) -> None:
        self.spec, self.space = spec, Space(start)
        self.rules = list(rules(spec, self.space))
        self.region = Polytope(self.rules, self.space.origin, self.space.basis)
        self.counts_hits = start.is_bulk and bool(spec.free.keys() & {"pitch", "length"})
        self.most_hits = max(start.n_hits, self._most_hits() if self.counts_hits else 0)
        both = jax.value_and_grad(self.objective, has_aux=True)
        self._compiled = jax.jit(both, compiler_options=quick_compilation())
        self._scale = 1.0
        if callable(spec.objective):
            self._scale = abs(self.assess(self.space.origin).objective) or 1.0

    def assess(
        self, point: np.ndarray, angle_share: float | None = None, *, whole_hits: bool = True
    ) -> Assessment:
        share = self.spec.angle_share if angle_share is None else angle_share
        (value, (means, tracks)), gradient = jax.device_get(
            self._compiled(point, np.float64(share), whole_hits or not self.counts_hits)
        )
        return Assessment(float(value), gradient, Performance(*map(float, means)), tracks)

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
        run = search(self.region, point, whole_hits=False)
        if self.counts_hits:
            wholes = [search(region, run.point, whole_hits=True) for region in self._rounded(run)]
            last = min(wholes, key=lambda whole: whole.history[-1])
            outcome = run.outcome if run.outcome == "out of steps" else last.outcome
            run = Run(last.point, np.concatenate([run.history, last.history]), outcome)
        # A parameter that is fixed, or on a limit, gets that very number back.
        low, high = box(self.spec, self.space)
        return run._replace(point=np.clip(run.point, low, high))

    def _search(
        self, region: Polytope, point: np.ndarray, *, angle_share: float | None, whole_hits: bool
    ) -> Run:
        own = callable(self.spec.objective)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, *_ = self.assess(point, angle_share, whole_hits=whole_hits)
            if own:
                return value / self._scale, gradient / self._scale
            return np.log(value), gradient / value

        run = descend(loss, region, region.locate(point), self.spec.steps)
        return run._replace(history=run.history * self._scale if own else np.exp(run.history))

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
        """With the `Performance` and the `Sample` behind it. Traceable."""
        spec, detector = self.spec, self.space.traced(point)
        hits = detector.length / detector.pitch
        hits = jnp.where(whole_hits, jnp.floor(hits * (1 + 1e-9)), hits)
        tracks = sample(spec, detector, hits, self.most_hits)
        means = tracks.performance()
        if not callable(spec.objective):
            return means.momentum ** (1 - angle_share) * means.angle**angle_share, (means, tracks)
        value = spec.objective(detector, means)
        if not isinstance(value, Array | float) or jnp.ndim(value):
            raise InputError("Your objective must return one number: use jnp.mean or jnp.sum.")
        return jnp.asarray(value, float), (means, tracks)
