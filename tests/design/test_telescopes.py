"""Designs that can be built: ties, repeated units, masses, own constraints, and photons."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtrack as jt
from jaxtrack.design import Spec, check_by_simulation, optimise
from jaxtrack.design.constraints import rules
from jaxtrack.design.polytope import Polytope
from jaxtrack.design.problem import Problem
from jaxtrack.design.repeats import repeated
from jaxtrack.design.space import Space

FOILS = jt.Detector.stack(
    z=np.add.outer(3 * np.arange(8), [0, 0.2]).ravel(),
    thickness=[0.01, 0.03] * 8,
    material=["tungsten", "silicon"] * 8,
    active=[False, True] * 8,
    sigma=0.007,
)
PLANES = jt.Detector.stack(z=range(6), thickness=0.05, material="silicon", sigma=0.01)


def test_every_allowed_stack_has_two_sections_of_foils_even_units_and_its_mass():
    spec = Spec(
        detector=FOILS,
        momentum=100,
        free={"thickness": {"tungsten": [0.001, 0.1]}, "position": [0, 50]},
        tied={"thickness": {"tungsten": [3, 1]}, "position": 1},
        constraints={"mass": [5, 5]},
    )
    space = Space(spec.detector)
    region = Polytope(rules(spec, space), space.origin, space.basis)
    assert region.dimensions == 4  # two foils less the mass, two steps, and the place of the whole
    anywhere = region.project(np.random.default_rng(1).normal(size=4))[0]
    stack = space.detector(region.point(anywhere))
    foils, steps = stack.thickness[::2], np.diff(stack.z)
    assert_allclose(foils, [foils[0]] * 6 + [foils[-1]] * 2)
    assert abs(foils[0] - foils[-1]) > 1e-4
    assert_allclose(steps, np.resize(steps[:2], 15))
    assert_allclose(stack.thickness[1::2], 0.03)
    assert 19.3 * foils.sum() + 2.33 * 8 * 0.03 == pytest.approx(5, rel=1e-3)


def test_a_scan_repeats_the_unit_over_the_same_length():
    strips = jt.get_detector("strips")
    fewer = repeated(strips, 7)
    assert fewer.materials == strips.materials[:21] and fewer.strips == strips.strips[:21]
    assert_allclose([fewer.length, *fewer.z[:3]], [strips.length, 0, 0.1, 0.3], atol=1e-12)
    assert_allclose([fewer.thickness, fewer.stereo], [strips.thickness[:21], strips.stereo[:21]])


@pytest.mark.slow
def test_a_constraint_of_ones_own_binds_where_lagrange_says():
    """The least of -sum(i t_i) on the sphere |t| = r is at t = r i / |i|."""
    weights = np.arange(1.0, 7)
    spec = Spec(
        detector=PLANES,
        momentum=100,
        model="paper",
        objective=lambda detector, _: 5 - detector.thickness @ weights,
        free={"thickness": [0, 0.5]},
        constraints={"sphere": lambda detector, _: 0.2**2 - jnp.sum(detector.thickness**2)},
        starts=2,
    )
    design = optimise(spec)
    thickness = design.best.detector.thickness
    assert design.converged and np.linalg.norm(thickness) <= 0.2
    assert_allclose(thickness, 0.2 * weights / np.linalg.norm(weights), rtol=0.01)
    assert_allclose(design.sensitivity["thickness"], -weights)
    with pytest.raises(jt.InputError, match="meets sphere"):
        optimise(spec.replace(free={"thickness": [0.1, 0.5]}))


@pytest.mark.slow
def test_foils_that_point_best_convert_just_enough_and_the_fit_confirms_the_gain(x64, many_tracks):
    spec = Spec(
        detector=FOILS,
        particle="photon",
        momentum=1000,
        objective="angle",
        free={"thickness": {"tungsten": [0.0005, 0.05]}},
        tied=["thickness"],
        constraints={"efficiency": 0.04},
        starts=1,
    )
    design = optimise(spec)
    best = design.best.detector
    # Six foils and five wafers lie ahead of the last three hits. The coefficients are XCOM's.
    paths = 6 * best.thickness[0] * 19.3 * 0.1080 + 5 * 0.03 * 2.33 * 0.03309
    assert design.converged and 0.04 <= design.best.performance.efficiency < 0.0401
    assert -np.expm1(-paths) == pytest.approx(0.04, rel=0.02)
    check = check_by_simulation(design, tracks=4000)
    assert check.model == "moliere" and design.gain > 1.2
    assert abs(check.measured["angle"] - design.gain) < 3 * check.error["angle"]
    assert_allclose(check.best[1:], design.best.performance[1:], rtol=0.1)

    problem = Problem(spec, spec.detector)
    point = problem.space.origin
    step = 1e-6 * problem.space.basis @ np.random.default_rng(1).normal(size=len(point))
    above, below = (problem.assess(point + way * step).objective for way in (1, -1))
    assert problem.assess(point).gradient @ step == pytest.approx((above - below) / 2, rel=1e-3)


@pytest.mark.slow
def test_under_moliere_slow_electrons_are_forecast_as_they_are_fitted(many_tracks):
    """Their Gaussian bound is twice too good, and promises a gain that the fit does not have."""
    spec = Spec(
        detector="silicon",
        momentum=[15, 50],
        model="moliere",
        free={"thickness": [0.01, 0.1]},
        tied=["thickness"],
        starts=1,
    )
    design = optimise(spec)
    check = check_by_simulation(design, tracks=4000)
    assert_allclose(check.start, design.start.performance, rtol=0.15)
    assert abs(check.measured["momentum"] - design.gain) < 3 * check.error["momentum"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tied": ["position"]}, "position is not free"),
        ({"tied": {"thickness": {"lead": 1}}}, "tungsten, silicon"),
        ({"free": {"thickness": {"silicn": [0, 1]}}}, "did you mean 'silicon'"),
        ({"objective": "sensitivity"}, "add particle"),
        ({"particle": "photon", "objective": "sensitivty"}, "did you mean 'sensitivity'"),
        ({"particle": "photon", "momentum": 5}, "photon's energy"),
        ({"constraints": {"efficiency": 20}}, "between"),
        ({"constraints": {"mass": 0.1}}, "the mass budget"),
        ({"constraints": {"mass": lambda *_: 1.0}}, "another name"),
        ({"constraints": {"own": lambda detector, _: detector.length < 9}}, "not whether it holds"),
        ({"detector": FOILS.replace(active=[True] * 15 + [False]), "layers": [4]}, "one unit"),
    ],
)
def test_a_bad_specification_names_its_fault(changes, message):
    good = {"detector": FOILS, "momentum": 100, "free": {"thickness": [0.005, 0.1]}}
    with pytest.raises(jt.InputError, match=message):
        optimise(Spec(**good | changes))
