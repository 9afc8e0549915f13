"""Time a design by gradient beside SciPy's gradient-free optimisers, on the same objective.

    python -m scripts.design_benchmark [SPEC.toml] [--seconds 120]

The peers get the same start and the same coordinates, in which equalities already hold. COBYLA
takes the other constraints as they are; Powell's method takes none, so its trials are projected.
"""

import argparse
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import LinearConstraint, minimize

from jaxtrack.design import optimise, read_spec
from jaxtrack.design.problem import Problem

TELESCOPE = Path(__file__).parents[1] / "examples" / "telescope.toml"
PEERS = ("Powell", "COBYLA")
CLOSE = 0.99  # of the gain in the logarithm of the objective


class OutOfTime(Exception):
    pass


def gradient_free(problem: Problem, compiled: Any, method: str, seconds: float) -> np.ndarray:
    """For each evaluation, the time and the best objective so far within the constraints."""
    region, began, record = problem.region, time.perf_counter(), [(0.0, np.inf)]

    def loss(x: np.ndarray) -> float:
        allowed = region.project(x)[0]
        value = float(compiled(region.point(allowed)))
        record.append((time.perf_counter() - began, min(value, record[-1][1])))
        if record[-1][0] > seconds:
            raise OutOfTime
        return np.log(value) + 0.01 * np.sum((x - allowed) ** 2)  # no plateau outside

    walls = LinearConstraint(region.walls, ub=region.room)
    settings: dict[str, Any] = {
        "Powell": {"options": {"xtol": 1e-2, "ftol": 1e-7}},
        "COBYLA": {"constraints": walls, "options": {"rhobeg": 0.3, "maxiter": 10**6}},
    }
    with suppress(OutOfTime):
        minimize(loss, region.locate(problem.space.origin), method=method, **settings[method])
    return np.array(record[1:])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spec", nargs="?", default=TELESCOPE)
    parser.add_argument("--seconds", type=float, default=120, help="for each peer")
    options = parser.parse_args(arguments)

    began, cpu = time.perf_counter(), time.process_time()
    spec = read_spec(options.spec)
    design = optimise(spec)
    took, cpu = time.perf_counter() - began, time.process_time() - cpu
    steps = sum(len(search.history) - 1 for search in design.searches)
    start, best = design.start.objective, design.best.objective
    print(f"start: {start:.6g}")
    print(f"jaxtrack: {best:.6g} in {took:.1f} s ({cpu:.1f} s of CPU), compilation included,")
    print(f"  {steps} steps in {len(design.searches)} searches. {design.verdict}")

    with jax.enable_x64(True):
        problem, began = Problem(spec, spec.detector), time.perf_counter()
        value = jax.jit(lambda point: problem.objective(point, spec.angle_share, False)[0])
        value(problem.space.origin).block_until_ready()
        print(f"peers: {time.perf_counter() - began:.1f} s to compile, not counted below")
        for method in PEERS:
            seconds, found = gradient_free(problem, value, method, options.seconds).T
            close = seconds[found <= start * (best / start) ** CLOSE]
            reached = f"after {close[0]:.1f} s" if len(close) else "not reached"
            print(
                f"{method}: {found[-1]:.6g} in {seconds[-1]:.1f} s, {len(found)} evaluations;"
                f" {CLOSE:.0%} of the gain {reached}"
            )


if __name__ == "__main__":
    main()
