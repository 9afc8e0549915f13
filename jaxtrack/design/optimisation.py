"""`jaxtrack.design.optimise`: several starts for each number of layers, and the best of them."""

import os
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxtrack.design.constraints import spending
from jaxtrack.design.descent import Run
from jaxtrack.design.performance import WORST_MOMENTUM, Sample
from jaxtrack.design.polytope import Unmeetable
from jaxtrack.design.problem import BREAKS, Problem
from jaxtrack.design.repeats import repeated
from jaxtrack.design.result import Candidate, Design, Search
from jaxtrack.design.spec import Spec
from jaxtrack.design.spec_file import read_spec
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.physics.checks import count
from jaxtrack.physics.models import get_model


def optimise(
    spec: Spec | str | os.PathLike[str],
    *,
    tradeoff: int = 0,
    progress: Callable[[Search], None] | None = None,
) -> Design:
    """Find the best detector that meets a specification.

    Parameters
    ----------
    spec : Spec or path
        The problem, or a file that holds it.
    tradeoff : int
        Also find this many designs, from the best for momentum to the best for angle.
    progress : callable, optional
        Called with each search as it ends.

    Returns
    -------
    Design
        The detector as given and the best one, with their resolutions.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> design = jt.design.optimise(spec)
    >>> print(f"{design.best.detector.sigma.max():.4f} cm")
    0.0035 cm
    """
    spec = spec if isinstance(spec, Spec) else read_spec(spec)
    if (tradeoff := count(tradeoff, "tradeoff", low=0, high=1000)) == 1:
        raise InputError("A trade-off curve needs at least 2 points: ask for more.")
    if tradeoff and callable(spec.objective):
        raise InputError("The trade-off is of momentum against angle: use one as the objective.")
    with jax.enable_x64(True):
        problems = _problems(spec)
        given = next((p for p in problems if p.space.start is spec.detector), None)
        given = given or _as_given(spec)
        start = _layout(spec, given, given.space.origin)
        _check_start(spec, start)

        found: list[tuple[Problem, Run]] = []
        searches = []
        for problem in problems:
            for point in problem.starts():
                found.append((problem, run := problem.solve(point)))
                searches.append(Search(len(problem.space.start.z), run.history, run.outcome))
                if progress:
                    progress(searches[-1])
        winner = _winner(searches)
        problem, run = found[winner]
        best, gradient = _layout(spec, problem, run.point), problem.assess(run.point).gradient
        slopes = {name: problem.space.slope(name, run.point, gradient) for name in spec.free}
        curve = []
        for share in np.linspace(0, 1, tradeoff):
            ends = [problem.solve(point, share) for point in (run.point, next(problem.starts()))]
            end = ends[_winner([Search(0, one.history, one.outcome) for one in ends])]
            curve.append(_layout(spec, problem, end.point))
    _warn_if_stopping(spec, start.tracks, best.tracks)
    return Design(spec, start, best, tuple(searches), searches[winner], slopes, tuple(curve))


def _problems(spec: Spec) -> list[Problem]:
    """One for each number of layers that can meet the constraints."""
    problems, refusals = [], {}
    for start in [repeated(spec.detector, times) for times in spec.layers] or [spec.detector]:
        try:
            problems.append(Problem(spec, start))
        except Unmeetable as error:
            refusals[len(start.z)] = error
    if not problems:
        raise InputError(str(next(iter(refusals.values()))))
    for layers, refusal in refusals.items():
        warnings.warn(f"{layers} layers are left out. {refusal}", InputWarning, stacklevel=3)
    return problems


def _as_given(spec: Spec) -> Problem:
    """To assess a starting stack whose number of layers is not among those to try."""
    unbound = spec.replace(constraints={}, tied=None, free={"thickness": [0, spec.detector.length]})
    return Problem(unbound, spec.detector)


def _layout(spec: Spec, problem: Problem, point: np.ndarray) -> Candidate:
    objective, _, performance, tracks, _ = problem.assess(point)
    detector = problem.space.detector(point)
    values = {name: problem.space.value(name, point) for name in spec.free}
    return Candidate(detector, objective, performance, values, spending(spec, detector), tracks)


def _winner(searches: list[Search]) -> int:
    """The lowest search. One that converged is preferred to one that is lower only by a hair."""
    ends = np.array([search.history[-1] for search in searches])
    if not np.isfinite(ends).any():
        raise InputError("The objective or its gradient is not finite at any start: check it.")
    ends = np.where(np.isfinite(ends), ends, np.inf)
    broken = np.array([search.outcome.startswith(BREAKS) for search in searches])
    if not np.isfinite(ends[~broken]).any():
        names = searches[broken.argmax()].outcome.removeprefix(BREAKS)
        raise InputError(
            f"No search found a detector that meets {names}: loosen that, or free more."
        )
    ends[broken] = np.inf
    converged = np.array([search.outcome == "converged" for search in searches])
    return int(np.argmin(ends - 1e-5 * abs(ends.min()) * converged))


def _check_start(spec: Spec, start: Candidate) -> None:
    if not np.isfinite(start.objective):
        raise InputError("The objective is not finite for the starting detector: check it.")
    blind = (start.tracks.momentum > WORST_MOMENTUM / 2) & (start.tracks.share > 0)
    if not callable(spec.objective) and spec.angle_share < 1 and blind.any():
        raise InputError(
            f"The starting detector cannot measure {spec.momentum[blind.any((0, 1))][0]:g} MeV/c:"
            " the particle stops within three hits, or is all but straight. Change the momentum"
            " or the detector."
        )


def _warn_if_stopping(spec: Spec, *samples: Sample) -> None:
    if any((tracks.stops & (tracks.share > 0)).any() for tracks in samples):
        flaw = "Their bound leaves out straggling and is too good, and the search may stall"
        flaw = "Their forecast is rough" if get_model(spec.model).tails else flaw
        warnings.warn(
            f"Some particles stop in the detector. {flaw}: raise the lowest momentum, or check by"
            " simulation.",
            InputWarning,
            stacklevel=3,
        )
