import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxtrack as jt
from jaxtrack import theory
from jaxtrack.physics.energy_loss import stopping_power
from jaxtrack.physics.particles import get_particle

pytestmark = pytest.mark.usefixtures("x64")

# From the eigenvalues of the dense covariance of the second differences.
BOUNDS = {
    "silicon": {1: 0.09625, 10: 0.09899, 50: 0.13370, 200: 0.20510, 1000: 0.32916, 2048: 0.41430},
    "gas": {1: 0.14817, 10: 0.27747, 30: 0.38774, 100: 0.60427},
    "lar": {10: 0.02670, 100: 0.04817, 1000: 0.08618, 6000: 0.13637, 17100: 0.17951},
}
UNEVEN = jt.Detector.stack(
    z=[0, 1, 1.5, 3, 4.5, 5, 7, 8, 10.5, 11, 13, 14],
    thickness=[0.1, 0.05, 0.02, 0.1, 0.2, 0.05, 0.03, 0.1, 0.1, 0.2, 0.1, 0.1],
    material=["silicon", "silicon", "tungsten"] * 4,
    active=[True, True, False] * 3 + [True] * 3,
    sigma=[[0.004 + 0.001 * i, 0.01] for i in range(12)],
    medium="air",
    correlation=0.3,
    particle="muon",
)


@pytest.mark.parametrize("name", BOUNDS)
def test_autodiff_and_the_closed_form_give_the_reference_bounds(name):
    p, expected = zip(*BOUNDS[name].items(), strict=True)
    best = theory.resolution(name, p, model="paper", views=1)
    np.testing.assert_allclose(best.sigma_p_over_p, expected, atol=6e-6)
    np.testing.assert_allclose(theory.uniform_bound(name, p, views=1), best.sigma_p_over_p, 1e-8)

    # Position and angle are the paper's: those of Billoir's recursion over all layers.
    detector, (length, x, _) = jt.get_detector(name), theory.scales(name, p[1])
    dense = np.linalg.inv(theory.billoir_recursion(x, detector.n_hits)[-1])
    unit = detector.pitch * np.max(detector.sigma) ** 2
    np.testing.assert_allclose(best.sigma_position[1] ** 2, dense[0, 0] * unit / length, 1e-8)
    np.testing.assert_allclose(best.sigma_angle[1] ** 2, dense[1, 1] * unit / length**3, 1e-8)


def slices(detector, p, first, cos):
    """The path to thin slices of matter, their variance and their layer, by integrating dE/dx.

    As in the filter, all slices between two hits have the rms of the momenta at those hits.
    """
    muon, rows, pending, at_hit = get_particle("muon"), [], [], p
    points, weights = np.polynomial.legendre.leggauss(2)
    for i in range(first, len(detector.z) - 1):
        edges = detector.z[i], detector.z[i] + detector.thickness[i], detector.z[i + 1]
        for gap, material in enumerate((detector.materials[i], detector.medium)):

            def loss(_, p, material=material):
                return -stopping_power(material, muon, p) * np.hypot(p, muon.mass) / p

            start, end = edges[gap] / cos, edges[gap + 1] / cos
            p, half = solve_ivp(loss, (start, end), [p], rtol=1e-12).y[0, -1], (end - start) / 2
            matter = half * weights / material.radiation_length
            pending.append([start + half * (1 + points), matter, [i + gap / 2] * 2])
        if detector.active[i + 1]:
            square = (at_hit**2 + p**2) / 2
            strength = 13.6**2 * (square + muon.mass**2) / square**2
            rows.append(np.concatenate(pending, axis=1) * [[1], [strength], [1]])
            pending, at_hit = [], p
    return np.concatenate(rows, axis=1)


def dense_resolution(detector, p, first, angle):
    """The Fisher matrix and the fit's covariances from the full covariance of the hits."""
    cos, hit = np.cos(angle), np.flatnonzero(detector.active)
    hit = hit[hit >= first]
    s = detector.z[hit] / cos
    at, variance, layer = slices(detector, p, hit[0], cos)
    up, down = (slices(detector, p * np.exp(d), hit[0], cos)[1] for d in (1e-4, -1e-4))
    arm = np.maximum(s[:, None] - at, 0)
    line, fisher, errors = np.stack([1 + 0 * s, s - s[0]], axis=1), np.zeros((2, 2)), []
    for sigma in (detector.sigma[hit, 0] * cos, detector.sigma[hit, 1]):
        lag = np.abs(np.subtract.outer(*[np.arange(len(s))] * 2))
        noise = np.outer(sigma, sigma) * detector.correlation**lag
        weight = np.linalg.inv(noise + arm * variance @ arm.T)
        entry = np.linalg.inv(line.T @ weight @ line)
        projector = weight - weight @ line @ entry @ line.T @ weight
        slopes = [projector @ d for d in (arm * (up - down) / 2e-4 @ arm.T, 2 * noise)]
        fisher += [[np.trace(a @ b) / 2 for a in slopes] for b in slopes]
        behind = arm - np.outer(s - s[0], layer == hit[0])
        leaving = np.linalg.inv(
            line.T @ np.linalg.solve(noise + behind * variance @ behind.T, line)
        )
        errors.append(np.sqrt([entry[0, 0], leaving[1, 1], entry[1, 1]]))
    return fisher, np.transpose(errors)


def test_an_uneven_detector_agrees_with_the_dense_covariance():
    tracks = {"angle": [0.0, 0.7, 0.3], "first_layer": [0, 2, 6]}
    best = theory.resolution(UNEVEN, 250.0, unknown_sigma=True, **tracks)
    assert best.n_hits.tolist() == [9, 7, 5]
    for i, (angle, first) in enumerate(zip(*tracks.values(), strict=True)):
        fisher, errors = dense_resolution(UNEVEN, 250.0, first, angle)
        np.testing.assert_allclose(best.fisher_matrix[i], fisher, 2e-4)
        np.testing.assert_allclose(best.sigma_p_over_p[i] ** 2, np.linalg.inv(fisher)[0, 0], 2e-4)
        ours = best.sigma_position[i], best.sigma_angle[i], best.sigma_entry_angle[i]
        np.testing.assert_allclose(ours, errors, 2e-4)


@pytest.mark.slow
def test_the_bound_is_the_variance_of_the_score_with_energy_loss():
    p, n = 110.0, 20000
    tracks = jt.simulate(UNEVEN, p, tracks=n, seed=1, model="gaussian", paraxial=True)
    seen = jax.vmap(lambda hits: theory.observed_information(hits, UNEVEN, p, paraxial=True))(
        tracks.points.reshape(n, -1, 3)
    )
    expected = theory.resolution(UNEVEN, p).information
    for values, mean in ((seen.score, 0), (seen.score**2, expected), (seen.information, expected)):
        assert abs(values.mean() - mean) < 3.5 * values.std() / n**0.5
    assert (seen.score**2).std() / n**0.5 < 0.02 * expected


@pytest.mark.slow
def test_gradients_match_finite_differences_and_survive_a_stop():
    def cost(detector, p, first):
        best = theory.resolution(detector, p, first_layer=first, angle=0.2)
        return best.information + (0.01 / best.sigma_angle + 0.01 / best.sigma_position).sum()

    both = jax.jit(jax.value_and_grad(cost, (0, 1)))
    leaves, tree = jax.tree.flatten((UNEVEN, 120.0))
    random = np.random.default_rng(0)
    gradient = jax.tree.leaves(both(UNEVEN, 120.0, 1)[1])
    for i, leaf in enumerate(leaves):
        move = 1e-5 * leaf * random.uniform(0.5, 1, np.shape(leaf))
        moved = ([*leaves[:i], leaf + sign * move, *leaves[i + 1 :]] for sign in (1, -1))
        up, down = (both(*tree.unflatten(each), 1)[0] for each in moved)
        np.testing.assert_allclose(np.sum(gradient[i] * move), (up - down) / 2, 1e-4, 1e-12)
    for p, first in ((45.0, 0), (25.0, 0), (1.0, 0), (120.0, 10), (120.0, 11)):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both(UNEVEN, p, first)))


def test_a_particle_that_stops_is_measured_by_the_hits_that_it_leaves():
    argon = jt.get_detector("lar").replace(length=60)
    best = theory.resolution(argon, [120.0, 500.0, 1.0])
    simulated = jt.simulate(argon, 120.0, tracks=1, model="gaussian", paraxial=True).n_hits[0]
    assert best.stops.tolist() == [True, False, True]
    assert best.n_hits.tolist() == [simulated, 200, 1]
    cut = theory.resolution(argon, 120.0, n_hits=int(simulated))
    assert not cut.stops
    np.testing.assert_allclose(best.sigma_p_over_p[0], cut.sigma_p_over_p, 1e-9)
    np.testing.assert_allclose(best.sigma_angle[0], cut.sigma_angle, 1e-9)
    assert best.sigma_p_over_p[2] == best.sigma_angle[2, 0] == np.inf
    np.testing.assert_allclose(best.sigma_position[2], 0.1)


def test_float32_agrees_with_float64():
    wide = theory.resolution(UNEVEN, 110.0)
    with jax.enable_x64(False):
        with pytest.raises(jt.InputError, match="float32"):
            theory.resolution(UNEVEN, 110.0)
        narrow = theory.resolution(UNEVEN, 110.0, precision="float32")
    for a, b in zip(wide, narrow, strict=True):
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), 2e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "moliere", "tracks": 5}, "tracks"),
        ({"momentum": -1}, "momentum"),
        ({"momentum": float("nan")}, "momentum"),
        ({"angle": 30}, "in rad"),
        ({"first_layer": 56}, "first_layer"),
        ({"views": 3}, "views"),
        ({"n_hits": 10}, "56 hits"),
        ({"particle": "moun", "model": "paper"}, "muon"),
        ({"momentum": [1, 2], "angle": [0, 0, 0]}, "broadcast"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(jt.InputError, match=words):
        theory.resolution("silicon", **{"momentum": 50} | options)


@pytest.mark.slow
def test_a_bulk_has_the_gradient_of_the_closed_form():
    gas = jt.get_detector("gas")
    by_filter = jax.grad(lambda d: theory.resolution(d, 9, model="paper", n_hits=99).sigma_p_over_p)
    closed = jax.grad(lambda d: theory.uniform_bound(d, 9, n_hits=99))
    ours, expected = jax.jit(by_filter)(gas), jax.jit(closed)(gas)
    np.testing.assert_allclose(ours.pitch, expected.pitch, 1e-7)
    np.testing.assert_allclose(ours.density_scale, expected.density_scale, 1e-7)
    np.testing.assert_allclose(ours.sigma.sum(), expected.sigma.sum(), 1e-7)
