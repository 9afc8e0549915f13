"""Section 2: closed forms against the recursion, and series against closed forms."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxtrack as jt
from jaxtrack import theory
from jaxtrack.theory import series

pytestmark = pytest.mark.usefixtures("x64")


def entries(matrix):
    return np.array([matrix[0, 0], matrix[0, 1], matrix[1, 1]])


def recursion(x, layers, curvature=False):
    return entries(np.linalg.inv(theory.billoir_recursion(x, layers, curvature=curvature)[-1]))


def least_squares(x, layers, size, at=0):
    """The fit with the full covariance of the hits, for the state just behind layer `at`."""
    z = x * (np.arange(layers) - at)
    kicks = np.delete(z, at)[None]
    arm = np.where(kicks > 0, np.maximum(z[:, None] - kicks, 0), np.maximum(kicks - z[:, None], 0))
    arm = np.column_stack([arm, np.maximum(-z, 0)])
    track = np.stack([z**0, z, z**2 / 2][:size], axis=1)
    weighted = np.linalg.solve(np.eye(layers) / x + x * arm @ arm.T, track)
    return entries(np.linalg.inv(track.T @ weighted))


@pytest.mark.parametrize("curvature", [False, True])
def test_the_recursion_is_the_least_squares_fit(curvature):
    for x in (0.05, 0.7, 3.0):
        expected = least_squares(x, 30, 2 + curvature)
        np.testing.assert_allclose(recursion(x, 30, curvature), expected, 1e-8)


def test_phi_solves_the_recursion_and_has_alpha_for_an_eigenvalue():
    form = np.kron([[0, 1], [-1, 0]], np.eye(2))
    for x in (0.2, 1.0, 2.0):
        phi, alpha = np.array(theory.transfer_matrix(x)), complex(theory.alpha(x))
        a, b = np.split(np.linalg.matrix_power(phi, 30)[:, 2:], 2)
        np.testing.assert_allclose(entries(b @ np.linalg.inv(a)), recursion(x, 30), 1e-9)
        np.testing.assert_allclose(phi.T @ form @ phi, form, atol=1e-12)
        spectrum = [alpha, alpha.conjugate(), 1 / alpha, 1 / alpha.conjugate()]
        np.testing.assert_allclose(np.poly(spectrum), np.poly(phi), 1e-10)
        assert alpha == pytest.approx(1 + 0.5j * x**2 + np.sqrt(4j * x**2 - x**4) / 2)
        assert abs(alpha) ** (-2 * theory.convergence_length(x) / x) == pytest.approx(1e-4)


def test_the_thick_solution_is_the_limit_of_the_recursion():
    for x in np.geomspace(1e-3, 1e2, 11):
        np.testing.assert_allclose(theory.thick_covariance(x), recursion(x, 30000), 1e-7)
    # The curvature fades as 1 / u.
    np.testing.assert_allclose(theory.thick_covariance(1.0), recursion(1.0, 30000, True), 2e-4)
    reference = {
        0.2: (0.24671526, -0.03471679, 0.00977042),
        1.0: (0.76908725, -0.48053382, 0.60048518),
        3.0: (0.98848037, -0.96596587, 1.88792837),
    }
    for x, values in reference.items():
        ours = np.array(theory.thick_covariance(x)) * x ** np.arange(1, 4)
        np.testing.assert_allclose(ours, values, atol=6e-9)


@pytest.mark.parametrize("curvature", [False, True])
def test_the_homogeneous_solution_is_the_limit_of_dense_layers(curvature):
    for u in (1e-3, 0.1, 1.4, 1.42, 2.8, 2.85, 6.0, 30.0):
        limit = 2 * recursion(u / 60000, 60000, curvature) - recursion(u / 30000, 30000, curvature)
        ours = theory.homogeneous_covariance(u, curvature=curvature)
        np.testing.assert_allclose(ours, limit, 1e-6)


def test_the_homogeneous_solution_is_the_exponential_of_the_hamiltonian():
    hamiltonian = np.array([[0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 1, 0, 0]])
    for u in (0.5, 1.4, 1.42, 5.0):
        a, b = np.split(expm(u * hamiltonian)[:, 2:], 2)
        expected = entries(b @ np.linalg.inv(a))
        np.testing.assert_allclose(theory.homogeneous_covariance(u), expected, 1e-12)


def test_curvature_costs_a_thin_detector_a_factor_16():
    with_it, without = (theory.homogeneous_covariance(1e-3, curvature=c) for c in (True, False))
    assert with_it.bb / without.bb == pytest.approx(16, rel=1e-10)


def test_the_middle_of_a_track_is_known_4_times_better_than_its_end():
    along = theory.covariance_along_track(np.array([0, 20, 40]), 40)
    np.testing.assert_allclose([along.aa[0] / along.aa[1], along.bb[2] / along.bb[1]], 4, 1e-9)
    # Layer 100 of 500 lies 100.5 pitches into the detector, and its angle holds for one more half.
    dense = least_squares(0.01, 500, 2, at=100)
    np.testing.assert_allclose(theory.covariance_along_track(1.005, 5), dense, 1e-2)
    with pytest.raises(jt.InputError, match="beyond"):
        theory.covariance_along_track(6, 5)


def test_closed_forms_and_their_gradients_hold_from_1e_minus_3_to_1e3():
    def bent(u):
        return theory.homogeneous_covariance(u, curvature=True)

    ends = [
        (theory.thick_covariance, theory.thick_series, 1e-3),
        (theory.thick_covariance, theory.coarse_series, 1e3),
        (theory.homogeneous_covariance, theory.thin_series, 1e-3),
    ]
    for exact, expansion, at in ends:
        ours = jax.jit(lambda v, f=exact: jax.jvp(f, (v,), (v,)))(at)
        theirs = jax.jit(lambda v, f=expansion: jax.jvp(lambda v: f(v, order=8), (v,), (v,)))(at)
        np.testing.assert_allclose(ours, theirs, 1e-12)
    np.testing.assert_allclose(
        theory.homogeneous_covariance(1e3), theory.thick_covariance(0), 1e-14
    )
    assert bent(1e3).bb - 2**0.5 == pytest.approx(2 / (1e3 - 2 * 2**0.5))
    slopes = jax.jit(jax.vmap(jax.grad(lambda u: bent(u).bb)))(np.geomspace(1e-3, 1e3, 61))
    assert (slopes < 0).all()


@pytest.mark.parametrize(
    ("exact", "expansion", "order", "next_order", "points"),
    [
        (theory.thick_covariance, theory.thick_series, 0, [1, 1, 1], (0.002, 0.001)),
        (theory.thick_covariance, theory.thick_series, 3, [4, 4, 4], (0.04, 0.02)),
        (theory.thick_covariance, theory.coarse_series, 4, [-8, -8, -8], (20, 10)),
        (theory.homogeneous_covariance, theory.thin_series, 8, [12, 12, 12], (0.8, 0.4)),
    ],
)
def test_a_series_errs_by_its_next_order(exact, expansion, order, next_order, points):
    at = np.array(points)
    error = np.array(expansion(at, order=order)) / np.array(exact(at)) - 1
    np.testing.assert_allclose(np.log2(error[:, 0] / error[:, 1]), next_order, atol=0.03)


def test_the_coefficients_of_the_series():
    def fractions(text):
        return [Fraction(term) for term in text.split()]

    aa, _, bb = series.thick_terms(7)  # in x / sqrt 2
    assert aa[:5] == fractions("1 -1 3/4 -1/2 9/32")
    assert bb == fractions("1 -1 1/4 0 1/32 0 -1/128")
    aa, _, bb = series.thin_terms(3)
    assert (aa, bb) == (fractions("1 1/420 -71/17463600"), fractions("1 13/420 -59/1940400"))
    aa, _, bb = series.coarse_terms(2)
    assert (aa, bb) == ([1, -1], [1, -5])
    far = theory.thin_series(4.4, order=200)
    np.testing.assert_allclose(far, theory.homogeneous_covariance(4.4), 1e-5)
