"""The evidence for the corrections that docs/paper.md lists: the formulas as they were printed."""

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack import theory

pytestmark = pytest.mark.usefixtures("x64")


def test_of_the_printed_thick_solution_only_vba_is_right():
    for x in (0.2, 1.0, 3.0):
        s, plus, minus = x**4, np.sqrt(x**2 + 4j), np.sqrt(x**2 - 4j)
        up, down = np.sqrt(4j - x**2), np.sqrt(-4j - x**2)
        printed = [
            4 * s / (x**3 * (2 * x + plus - minus)),
            s * (plus + minus) / (x**2 * (down - up - 2j * x)),
            -4 * s / (x**2 * (down - 1j * x) * (1j * x + up)),
            2 * s * (plus + minus) / ((x + plus) * (1j * x + up)),
        ]
        right = np.linalg.inv(theory.billoir_recursion(x, 500)[-1]).ravel() * x ** np.r_[1, 2, 2, 3]
        assert np.isclose(printed, right).tolist() == [False, False, True, False]


def test_the_printed_homogeneous_solution_is_right():
    for u in (0.5, 2.0, 6.0):
        a, b = np.exp(2 * u * np.exp(np.array([1j, 3j]) * np.pi / 4))
        c = np.exp(2**0.5 * 1j * u)
        odd, twist = 2**0.5 * (a - b), 2**0.5 * 1j * (c**2 - 1)
        printed = np.array([odd + twist, (a - 1) * (b - 1), odd - twist])
        printed /= 1 + a + b - 4 * c + c**2
        np.testing.assert_allclose(printed, theory.homogeneous_covariance(u), 1e-12)


def test_the_printed_hamiltonian_lacks_the_printed_spectrum_unless_d_is_transposed():
    drift, scattering, measurement = np.eye(2, k=1), np.diag([0, 1]), np.diag([1, 0])
    for d, constant in ((drift, 0), (drift.T, 1)):
        hamiltonian = np.block([[d, measurement], [scattering, -d.T]])
        np.testing.assert_allclose(np.poly(hamiltonian), [1, 0, 0, 0, constant], atol=1e-12)


def test_the_printed_series_miss_what_the_corrected_ones_reach():
    x, u = 0.2, 1.0
    thin, thin_series = theory.homogeneous_covariance(u), theory.thin_series(u, order=8)
    cases = [
        (
            2**0.5 * (1 - x / 2**0.5 + x**2 / 8 + x**3 / 128 - x**4 / 1024),
            theory.thick_series(x, order=6).bb,
            theory.thick_covariance(x).bb,
        ),
        (4 / u * (1 + u**4 / 416 - 127 * u**8 / 15_891_876_000), thin_series.aa, thin.aa),
        (12 / u**3 * (1 + 13 * u**4 / 420 - 13_429 * u**8 / 529_200), thin_series.bb, thin.bb),
    ]
    for printed, corrected, exact in cases:
        assert abs(printed - exact) > 1000 * abs(corrected - exact)


def test_four_scattering_lengths_converge_to_a_percent_not_to_1e_minus_4():
    x = np.linspace(0.01, 5, 100)
    assert (theory.convergence_length(x) > 6).all()
    assert (theory.convergence_length(x, tolerance=1e-2) < 4).all()


def test_the_printed_bound_is_that_of_exact_hits_with_two_more_of_them():
    exact_hits = jt.get_detector("silicon").with_sigma(0)
    np.testing.assert_allclose(theory.uniform_bound(exact_hits, 50, views=1), (2 * 54) ** -0.5)
