"""Designs whose answers are known beforehand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.design import Spec, check_by_simulation, optimise
from jaxtrack.design.problem import Problem, quick_compilation

pytestmark = pytest.mark.slow

PAPER = {"model": "paper", "views": 1}


def stack(z, thickness=0.05):
    return jt.Detector.stack(z=z, thickness=thickness, material="silicon", sigma=0.01)


def test_with_no_scattering_the_best_angle_puts_the_planes_at_the_ends():
    spec = Spec(
        detector=stack([1, 2, 4, 5, 7, 8], thickness=0),
        momentum=100,
        objective="angle",
        free={"position": [-50, 50]},
        constraints={"length": 10, "least_gap": 0.1},
        **PAPER,
    )
    design = optimise(spec)
    z = design.best.detector.z - design.best.detector.z[0]
    np.testing.assert_allclose(z, [0, 0.1, 0.2, 9.8, 9.9, 10], atol=1e-8)
    assert design.converged and z[-1] <= 10 and np.diff(z).min() >= 0.1
    # The error of a straight line's slope, and its derivative.
    spread = ((z - z.mean()) ** 2).sum()
    assert design.best.objective == pytest.approx(0.01 / spread**0.5, rel=1e-6)
    slopes = -0.01 * (z - z.mean()) / spread**1.5
    np.testing.assert_allclose(design.sensitivity["position"], slopes, rtol=1e-5)


def test_the_gradient_matches_finite_differences_in_uneven_stacks_of_thin_layers(x64):
    """The extent of such a layer is 0 give or take rounding, whose sign once leaked in."""
    spec = Spec(
        detector=stack(2 * np.arange(16)),
        momentum=[100, 300],
        model="paper",
        objective={"momentum": 1, "angle": 1},
        free={"position": [0, 30], "thickness": [0.02, 0.1]},
        constraints={"least_gap": 0.3},
        starts=100,
    )
    problem, random = Problem(spec, spec.detector), np.random.default_rng(1)
    for point in problem.starts():
        step = 1e-6 * problem.space.basis @ random.normal(size=len(point))
        above, below = (problem.assess(point + way * step).objective for way in (1, -1))
        slope = problem.assess(point).gradient @ step
        assert slope == pytest.approx((above - below) / 2, rel=1e-5, abs=1e-13)
    assert problem.solve(next(problem.starts())).outcome == "converged"


def test_strips_without_scattering_are_best_at_right_angles():
    strips = stack([0, 1, 9, 10], thickness=0).replace(measures=[0, 20, 0, 20])
    spec = Spec(
        detector=strips,
        momentum=100,
        model="paper",
        objective="angle",
        free={"stereo": [[0, 0], [5, 120], [0, 0], [5, 120]]},
        constraints={"cost": 1e4, "width": 12**0.5},
        starts=1,
    )
    design = optimise(spec)
    np.testing.assert_allclose(design.best.detector.stereo, [0, 90, 0, 90], atol=0.5)
    # Two strips, 9 cm apart, give each slope. At the start, that in y is (u' - x' cos) / sin.
    slope, angle = 0.01 * 2**0.5 / 9, np.radians(20)
    assert design.best.objective == pytest.approx(slope, rel=1e-3)
    in_y = np.hypot(1, np.cos(angle)) / np.sin(angle)
    assert design.start.objective == pytest.approx(slope * in_y**0.5, rel=1e-3)
    assert design.best.spending["cost"] == pytest.approx(4 / 0.01)
    assert "stereo [degree]" in repr(design)


def test_two_free_planes_match_a_scan_and_trade_momentum_for_angle():
    limits = [[0, 0], [0, 10], [0, 10], [10, 10]]
    spec = Spec(detector=stack([0, 1, 2, 10]), momentum=200, free={"position": limits}, **PAPER)
    spec = spec.replace(constraints={"least_gap": 0.05})  # as close as the scan's planes come
    design = optimise(spec.replace(objective={"momentum": 3, "angle": 1}), tradeoff=3)

    def bounds(inner):
        best = jt.theory.resolution(stack([0, *inner, 10]), 200, **PAPER)
        return best.sigma_p_over_p, best.sigma_entry_angle[0]

    steps = np.arange(0.1, 9.95, 0.1)
    grid = np.array([(a, b) for a in steps for b in steps if b > a])
    with jax.enable_x64(True):
        scan = jax.jit(jax.vmap(bounds), compiler_options=quick_compilation())(grid)
    momentum, angle = np.array(scan)
    mix = momentum**0.75 * angle**0.25
    np.testing.assert_allclose(design.best.detector.z, [0, *grid[mix.argmin()], 10], atol=0.1)
    assert mix.min() * 0.999 < design.best.objective <= mix.min() * (1 + 1e-9)
    ends = design.tradeoff[0].performance.momentum, design.tradeoff[-1].performance.angle
    np.testing.assert_allclose(ends, [momentum.min(), angle.min()], rtol=0.01)


def test_an_own_objective_with_a_cost_and_a_scan_of_layers():
    """Hit errors as small as the budget allows, and a thickness with a known optimum."""

    def objective(detector, performance):
        return jnp.sum((detector.thickness - 0.08) ** 2) + detector.sigma.max() / detector.n_hits**2

    spec = Spec(
        detector=stack([0, 1, 2]),
        momentum=100,
        objective=objective,
        free={"thickness": [0.01, 0.2], "sigma": [0.001, 0.1]},
        constraints={"cost": 2000, "width": 12**0.5, "layer_cost": 100},
        layers=[3, 4, 30],
        **PAPER,
    )
    with pytest.warns(jt.InputWarning, match="30 layers are left out.*cost"):
        design = optimise(spec)
    best, sigma = design.best, 4 / (2000 - 4 * 100)
    assert design.converged and best.detector.n_hits == 4 and best.spending["cost"] <= 2000
    np.testing.assert_allclose(best.detector.thickness, 0.08, rtol=1e-3)
    np.testing.assert_allclose(best.detector.sigma[:, :2], sigma, rtol=1e-8)
    assert design.sensitivity["sigma"] == pytest.approx(1 / 16)


def test_a_gas_matches_a_scan_over_pressure_and_whole_numbers_of_hits():
    gas = jt.get_detector("gas").replace(pitch=2)
    spec = Spec(
        detector=gas,
        momentum=20,
        objective={"momentum": 1, "angle": 1},
        free={"pressure": [0.1, 50], "pitch": [1.5, 10], "sigma": [0.001, 1]},
        constraints={"cost": 150, "width": 12**0.5},
        **PAPER,
    )
    design = optimise(spec)

    def mix(pressure, hits):
        tpc = gas.replace(pitch=30 / hits, sigma=hits / 150, density_scale=pressure / 5)
        best = jt.theory.resolution(tpc, 20, n_hits=20, first_layer=20 - hits, **PAPER)
        return (best.sigma_p_over_p * best.sigma_entry_angle[0]) ** 0.5

    grid = np.reshape(np.meshgrid(np.geomspace(0.1, 50, 300), np.arange(3.0, 21)), (2, -1))
    with jax.enable_x64(True):
        scan = np.array(jax.jit(jax.vmap(mix), compiler_options=quick_compilation())(*grid))
    found = design.best.parameters["pressure"], design.best.detector.n_hits
    np.testing.assert_allclose(found, grid[:, scan.argmin()], rtol=0.02)
    assert design.converged and design.best.objective == pytest.approx(scan.min(), rel=1e-4)


def test_vertices_in_passive_converters_are_predicted_as_simulated(many_tracks):
    pairs = 24
    tower = jt.Detector.stack(
        z=np.repeat(np.arange(pairs), 2) + np.tile([0, 0.1], pairs),
        thickness=np.tile([0.004, 0.02], pairs),
        material=["tungsten", "silicon"] * pairs,
        active=[False, True] * pairs,
        sigma=0.002,
    )
    spec = Spec(
        detector=tower,
        momentum=300,
        angle_degrees=20,
        vertex="material",
        least_hits=16,
        model="paper",
        free={"sigma": [0.001, 0.01]},
        starts=1,
    )
    design = optimise(spec)
    check = check_by_simulation(design, tracks=4000, model="paper")
    for measured, layout in ((check.start, design.start), (check.best, design.best)):
        assert layout.performance.efficiency == pytest.approx(9 / 24)
        np.testing.assert_allclose(measured, layout.performance, rtol=0.06)
