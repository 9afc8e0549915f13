"""Section 4, and the paper's table."""

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz

import jaxtrack as jt
from jaxtrack import theory

pytestmark = pytest.mark.usefixtures("x64")

# p_1, p_u, p_x, p_s and p_l, from the table of Frosini and Bernard, with their last digit.
TABLE = {
    "gas": [(0.112, 3), (1277, 0), (2.2, 1), (0.024, 3), (352, 0)],
    "lar": [(1.739, 3), (10_614_042, 0), (149, 0), (5.4, 1), (2_931_742, 0)],
    "silicon": [(0.239, 3), (71_098, 0), (3542, 0), (16.6, 1), (19_638, 0)],
}


@pytest.mark.parametrize("name", TABLE)
def test_the_table_of_the_paper(name):
    for ours, (printed, digits) in zip(
        theory.characteristic_momenta(name), TABLE[name], strict=True
    ):
        assert round(float(ours), digits) == printed or ours == pytest.approx(printed, rel=0.005)


def test_the_heuristic_gives_18_percent_at_17_gev():
    values = theory.heuristic_resolution("lar", [10, 100, 1000, 6000, 17100], views=1).value
    np.testing.assert_allclose(values, [0.0165, 0.0326, 0.0699, 0.1270, 0.1800], atol=6e-5)


def test_the_asymptotes_and_the_cell_method_are_the_printed_formulas():
    p, n, length, sigma, x0 = 5000.0, 3333, 999.9, 0.1, 14.0
    ours = theory.heuristic_resolution("lar", p, views=1)
    common = (p / 13.6) ** (1 / 3) * (sigma**2 * x0) ** (1 / 6) / (2 * length) ** 0.5
    assert ours.high_momentum == pytest.approx(4 / n ** (1 / 6) * common)
    assert ours.cell_method == pytest.approx(1.57 * common, rel=1e-3)
    assert ours.low_momentum == pytest.approx((2 * n) ** -0.5)
    assert theory.heuristic_resolution("lar", p).value == pytest.approx(ours.value / 2**0.5)


def test_the_momenta_mark_what_they_are_named_for():
    marks = theory.characteristic_momenta("gas")
    assert theory.scales("gas", marks.p_u).u == pytest.approx(2.5)
    assert theory.scales("gas", marks.p_x).x == pytest.approx(0.2)
    high = theory.heuristic_resolution("gas", marks.p_l, views=1).high_momentum
    assert high == pytest.approx(1)
    length = theory.scales("gas", 30).scattering_length
    angle_variance = theory.thick_covariance(0).bb * 0.1 * 0.1**2 / length**3
    assert angle_variance == pytest.approx((30 / marks.p_1) ** -1.5)


@pytest.mark.parametrize("n", [3, 4, 11, 200])
def test_the_closed_form_is_the_sum_over_modes(n):
    x = np.geomspace(1e-3, 1e3, 25)
    p = theory.scales("lar", 1.0).x ** 2 / x**2 * 1e3
    detector = jt.get_detector("lar").replace(density_scale=1e6)
    noise = np.linalg.eigvalsh(toeplitz(np.r_[6, -4, 1, np.zeros(n)][: n - 2]))
    modes = ((x**4 / (x**4 + noise[:, None])) ** 2).sum(0)
    ours = theory.uniform_bound(detector, p[p < 1e9], views=1, n_hits=n)
    np.testing.assert_allclose(ours, (2 * modes[p < 1e9]) ** -0.5, 3e-5)


def test_a_long_dense_track_follows_the_fourth_root_of_p():
    def log_bound(log_p):
        return jax.numpy.log(theory.uniform_bound("lar", jax.numpy.exp(log_p), views=1, n_hits=n))

    n, p = 1_000_000, 1e5
    value, power = jax.jit(jax.value_and_grad(log_bound))(np.log(p))
    u = theory.scales("lar", p, n_hits=n).u
    np.testing.assert_allclose(np.exp(value), 1.373 / u**0.5, 1e-3)
    assert power == pytest.approx(1 / 4, abs=1e-3)


def test_two_hits_measure_no_momentum():
    assert theory.uniform_bound("lar", 100.0, n_hits=2) == np.inf
