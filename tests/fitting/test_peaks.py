"""The searches for a peak, on curves whose peaks are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack.inference.search import by_autodiff, search
from jaxtrack.inference.trials import Sampled, sampled
from jaxtrack.runtime.xla import quick_compilation

pytestmark = pytest.mark.usefixtures("x64")


def jit(function):
    return jax.jit(function, compiler_options=quick_compilation())


def from_trials(curve, tracks, log_prior=jnp.zeros_like):
    """The peak and its interval, as places from 0 to 7."""
    middle, values = sampled(curve, lambda x: x, log_prior, jnp.zeros(tracks))
    return Sampled.through(middle, values).maximum(log_prior)


def test_two_passes_find_lopsided_peaks_and_those_at_a_wall_too():
    """The curve is the likelihood of a variance from n squares, whose interval is known."""
    rng = np.random.default_rng(2)
    peak, n = rng.uniform(1.5, 5.5, 200), rng.uniform(8, 150, 200)
    width = (2 * n) ** -0.5
    wall = np.where(np.arange(200) < 20, peak + 0.5 * width, np.inf)

    def curve(place):
        return n * (place - peak - jnp.expm1(2 * (place - peak)) / 2)

    found = jit(lambda: from_trials(curve, 200, lambda x: jnp.where(x > wall, -1e12, 0.0)))()
    np.testing.assert_allclose((found.log_p - peak)[20:] / width[20:], 0, atol=0.03)
    np.testing.assert_allclose([curve(found.low)[20:], curve(found.high)[20:]], -0.5, atol=0.03)
    assert np.all(found.high[:20] < (wall + 0.1 * width)[:20])


def test_it_is_steady_under_rounding_where_the_curve_is_nearly_level():
    rng = np.random.default_rng(3)
    peak, depth = rng.uniform(3, 5, 5000), rng.uniform(0.1, 1, 5000)
    phase = rng.uniform(0, 7, 5000)

    @jit
    def found(rounding):
        def curve(place):  # of a particle that may just have stopped
            noise = 2**0.5 * rounding * jnp.sin(1e6 * place + phase)
            return noise - depth * jnp.expm1(1.5 * (place - peak)) ** 2

        return from_trials(curve, 5000).log_p

    error = 1 / (1.5 * np.sqrt(2 * depth))
    assert np.max(abs(found(1e-5) - found(0.0)) / error) < 0.05


def test_a_nan_gives_no_peak():
    def curve(place):
        smooth = -(((place - 5) / 0.22) ** 2) / 2
        hole = jnp.where(place > 5.1, jnp.nan, smooth)
        return jnp.choose(jnp.arange(3), [smooth, smooth * jnp.nan, hole], mode="clip")

    found = np.array(jit(lambda: from_trials(curve, 3))()[:3])
    np.testing.assert_allclose(found[:, 0], [5, 4.78, 5.22], atol=1e-6)
    assert np.isnan(found[:, 1:]).all()


def test_nor_does_newtons_search_give_one():
    def rough(log_p):
        return -(((log_p - 5) / 0.2) ** 2) / 2

    def curve(log_p):
        """In the last lane it peaks farther off than all the steps that are allowed can go."""
        smooth = rough(log_p)
        hole, far = jnp.where(log_p > 5.1, jnp.nan, smooth), -((log_p - 100) ** 2)
        return jnp.choose(jnp.arange(4), [smooth, smooth * jnp.nan, hole, far], mode="clip")

    grid = np.outer([0, 2, 4, 4.5, 4.9, 5.4, 6, 8, 200], np.ones(4))
    found = np.array(jit(lambda grid: search(curve, by_autodiff(curve), rough, grid))(grid)[:3])
    np.testing.assert_allclose(found[:, 0], [5, 4.8, 5.2], atol=2e-3)
    assert np.isnan(found[:, [1, 3]]).all() and np.isnan(found[2, 2])
