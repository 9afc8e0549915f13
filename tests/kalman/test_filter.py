import jax
import numpy as np
import pytest

from jaxtrack.inference.details import ViewState
from jaxtrack.kalman import filter as kalman
from jaxtrack.kalman.smoother import smooth
from jaxtrack.numerics import log
from tests.kalman.dense import Dense

pytestmark = pytest.mark.usefixtures("x64")


def log_likelihood(series, strength):
    return kalman.log_likelihood(series.state_space(), strength.reshape(-1, 1, 1))[0]


@jax.jit
def smoothed_with(series, strength):
    """The filtered states, the smoothed states and the residuals, with a column for each hit."""

    def record(site):
        return *(ViewState.of(series, x) for x in (site.filtered, site.smoothed())), site.residuals[
            0
        ]

    found = smooth(series.state_space(), strength.reshape(1, 1, 1), record)[1]
    return [jax.numpy.stack(entries)[..., 0, 0] for entries in found]


@pytest.mark.parametrize("correlation", [0.0, 0.6])
@pytest.mark.parametrize("padding", [0, 5])
def test_likelihood_equals_the_dense_gaussian(correlation, padding):
    compiled = jax.jit(log_likelihood)
    for seed, strength in enumerate([1e-9, 1e-5, 1e-3, 1e-1]):
        dense = Dense(seed, correlation=correlation, strength=strength)
        ours = compiled(dense.series(padding), np.array([[strength]]))
        assert ours == pytest.approx(dense.log_likelihood(strength), abs=1e-9)


def test_likelihood_with_a_strength_for_each_step():
    dense, strength = Dense(1), np.geomspace(1e-4, 1e-2, 24)
    ours = log_likelihood(dense.series(), strength[:, None])
    assert ours == pytest.approx(dense.log_likelihood(strength), abs=1e-9)


@pytest.mark.parametrize("correlation", [0.0, -0.3, 0.6])
def test_filtered_and_smoothed_states_equal_least_squares(correlation):
    dense = Dense(2, correlation=correlation)
    filtered, smoothed, _ = smoothed_with(dense.series(padding=3), 1e-3)
    np.testing.assert_allclose(smoothed[:, :25], dense.smoothed(1e-3), atol=1e-10)
    for hit in (1, 2, 10, 24):
        expected = dense.smoothed(1e-3, hits=hit + 1)[:, hit]
        np.testing.assert_allclose(filtered[:, hit], expected, atol=1e-10)


def test_residuals_are_those_of_leaving_each_hit_out():
    dense = Dense(3)
    score, precision = smoothed_with(dense.series(), 1e-3)[2]
    inverse, line = np.linalg.inv(dense.covariance(1e-3)), np.c_[np.ones(25), dense.t]
    inverse -= inverse @ line @ np.linalg.solve(line.T @ inverse @ line, line.T @ inverse)
    np.testing.assert_allclose(score, inverse @ dense.y, atol=1e-7)
    np.testing.assert_allclose(precision, np.diag(inverse), rtol=1e-8)


def test_the_fast_logarithm_is_exact_and_has_the_right_derivatives():
    x = np.geomspace(1e-36, 1e36, 1001)
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15, atol=1e-15)
    assert jax.grad(jax.grad(log))(jax.numpy.array(2.0)) == -0.25
