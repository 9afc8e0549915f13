"""The search from a few samples, on curves whose peaks are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack.inference.interpolation import Samples
from jaxtrack.inference.search import by_autodiff, search
from jaxtrack.runtime.xla import quick_compilation

pytestmark = pytest.mark.usefixtures("x64")


def jit(function):
    return jax.jit(function, compiler_options=quick_compilation())


def interpolated(curve, pilot, curvature, limits, log_prior=jnp.zeros_like):
    """The peak and its interval, and how many samples each track took."""
    everyone = jnp.ones(len(pilot), bool)
    samples, _ = jax.lax.while_loop(
        lambda carry: carry[1].any(),
        lambda carry: carry[0].extended(curve, log_prior, everyone),
        (Samples.around(pilot, curvature, jnp.outer(jnp.array(limits), everyone)), everyone),
    )
    return samples.maximum(log_prior), samples.n


def test_it_finds_smooth_peaks_in_few_samples_and_those_at_a_wall_too():
    rng = np.random.default_rng(2)
    peak, width = rng.uniform(4, 6, 200), rng.uniform(0.03, 0.3, 200)
    wall = np.where(np.arange(200) < 20, peak + 0.8 * width, np.inf)

    def curve(log_p):
        return -(((log_p - peak) / width) ** 2) / 2

    def log_prior(log_p):
        return jnp.where(log_p > wall, -1e12, 0.0)

    run = jit(lambda pilot: interpolated(curve, pilot, -(width**-2), (0.0, 12.0), log_prior))
    found, count = run(peak + width * rng.normal(0, 0.5, 200))
    assert count[20:].mean() < 6.5
    np.testing.assert_allclose((found.log_p - peak)[20:] / width[20:], 0, atol=0.03)
    np.testing.assert_allclose((peak - found.low)[20:] / width[20:], 1, atol=0.03)
    np.testing.assert_allclose((found.log_p - peak)[:20] / width[:20], 0, atol=0.1)
    assert np.all(abs(found.high - np.minimum(peak + width, wall)) < 0.03 * width)


def test_it_is_steady_under_rounding_where_the_curve_is_nearly_level():
    rng = np.random.default_rng(3)
    peak, depth = rng.uniform(3, 5, 5000), rng.uniform(0.1, 1, 5000)
    pilot, phase = peak + rng.normal(0, 0.3, 5000), rng.uniform(0, 7, 5000)

    @jit
    def found(rounding):
        def curve(log_p):  # of a particle that may just have stopped
            noise = 2**0.5 * rounding * jnp.sin(1e6 * log_p + phase)
            return noise - depth * jnp.expm1(1.5 * (log_p - peak)) ** 2

        return interpolated(curve, pilot, -45 * depth, (-2.0, 12.0))[0].log_p

    assert np.max(abs(found(1e-5) - found(0.0))) < 0.02


def test_a_nan_or_a_pole_gives_no_peak():
    def curve(log_p):
        smooth = -(((log_p - 5) / 0.2) ** 2) / 2
        hole = jnp.where(log_p > 5.1, jnp.nan, smooth)
        pole = 1 / abs(log_p - 5.013)
        return jnp.choose(jnp.arange(4), [smooth, smooth * jnp.nan, hole, pole], mode="clip")

    run = jit(lambda pilot: interpolated(curve, pilot, -25 + 0 * pilot, (0.0, 12.0))[0])
    found = np.array(run(np.full(4, 5.05))[:3])
    np.testing.assert_allclose(found[:, 0], [5, 4.8, 5.2], atol=1e-6)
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
