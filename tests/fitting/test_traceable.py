"""The traceable estimator, against `fit`, finite differences and a dense Gaussian."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.measurements.layers import find_layers
from jaxtrack.measurements.rows import Rows
from jaxtrack.runtime.xla import quick_compilation

pytestmark = pytest.mark.slow

HITS = 14
BULK = jt.Detector.bulk("liquid_argon", sigma=[0.02, 0.03, 0.01], pitch=2, length=2 * HITS)
STACK = jt.Detector.stack(
    z=np.cumsum(np.linspace(1, 2, HITS)),
    thickness=np.linspace(0.03, 0.08, HITS),
    material="silicon",
    sigma=np.linspace(0.004, 0.008, HITS),
)
CASES = {"bulk": (BULK, "gaussian", 300.0), "stack": (STACK, "paper", 60.0)}
GOOD = 4  # the first tracks of a batch, of which the last is padded


def jit(function):
    return jax.jit(function, compiler_options=quick_compilation())


def batch(detector, model, p):
    """Good tracks, then a straight one, and those that are too short, empty and out of order."""
    made = jt.simulate(detector, p, tracks=GOOD, seed=1, model=model, direction=(0.3, 0.2, 1))
    hits = made.points.reshape(GOOD, HITS, 3)
    z, there_and_back = hits[0, :, 2], [*range(0, HITS, 2), *range(HITS - 1, 0, -2)]
    straight = np.column_stack([0 * z, 0 * z, z])
    hits = np.concatenate([hits, [straight, hits[0], hits[0], hits[0, there_and_back]]])
    hits[GOOD - 1, [2, -2, -1]] = hits[GOOD + 1, 2:] = hits[GOOD + 2] = np.nan
    return hits


@pytest.fixture(scope="module", params=[pytest.param("bulk", marks=pytest.mark.slow), "stack"])
def case(request):
    """The hits, and a compiled function for their momenta and the gradient of a sum over them."""
    detector, model, p = CASES[request.param]

    def total(hits, detector):
        p = jax.vmap(lambda one: jt.estimate_momentum(one, detector, model=model))(hits)
        return jnp.where(jnp.isfinite(p), jnp.log(p), 0).sum(), p

    compiled = jit(jax.grad(total, (0, 1), has_aux=True))
    return batch(detector, model, p), detector, model, compiled


@pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
def test_it_equals_fit(case, x64):
    hits, detector, model, compiled = case
    p = compiled(hits, detector)[1]
    fit = jt.fit(hits, detector, model=model, bunching=False)
    assert list(fit.status[GOOD - 1 :]) == ["ok", "straight", *["too_few_hits"] * 2, "out_of_order"]
    np.testing.assert_allclose(p, fit.p, rtol=1e-4)


def test_gradients_match_finite_differences_beside_bad_tracks(case, x64):
    hits, detector, _, compiled = case
    leaves, tree = jax.tree.flatten((hits, detector))
    slopes = jax.tree.leaves(compiled(hits, detector)[0])
    assert all(np.isfinite(slope).all() for slope in slopes)
    assert not slopes[0][GOOD:].any() and not slopes[0][np.isnan(hits)].any()

    random, nonzero = np.random.default_rng(2), 0
    for index, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        step = 1e-7 * random.normal(size=np.shape(leaf))

        def moved(by, index=index, leaf=leaf):
            changed = tree.unflatten([*leaves[:index], leaf + by, *leaves[index + 1 :]])
            return np.log(compiled(*changed)[1][:GOOD]).sum()

        expected = (moved(step) - moved(-step)) / 2
        assert (slope * step).sum() == pytest.approx(expected, rel=1e-5, abs=1e-14)
        nonzero += abs(expected) > 1e-10
    assert nonzero >= 4  # hits, sigma, correlation, and density or z and thickness


def test_a_stopping_track_has_finite_gradients(case, x64):
    hits, detector, model, compiled = case
    slow = jt.simulate(detector, 90.0 if detector.is_bulk else 12.0, tracks=8, seed=3, model=model)
    hits = np.full_like(hits, np.nan)
    for row, points in zip(hits, slow, strict=True):
        row[: len(points)] = points
    assert not detector.is_bulk or slow.n_hits.max() < HITS
    slopes, p = compiled(hits, detector)
    assert np.isfinite(p).sum() >= 6 and all(np.isfinite(x).all() for x in jax.tree.leaves(slopes))


def test_forward_mode_and_second_derivatives_obey_the_scaling_law(x64):
    """Widening a track and its errors by k divides the paper's estimate by k."""
    hits = batch(STACK, "paper", 60.0)[0]

    def momentum(k):
        wider = hits * jnp.array([k, k, 1])
        detector = STACK.replace(sigma=STACK.sigma * k)
        return jt.estimate_momentum(wider, detector, model="paper", paraxial=True, views=1)

    def slope(k):
        return jax.jvp(momentum, (k,), (1.0,))

    (p, first), (_, second) = jit(lambda k: jax.jvp(slope, (k,), (1.0,)))(1.0)
    # The tilt of the track is no part of the paraxial picture, so the law is exact.
    np.testing.assert_allclose([first, second], [-p, 2 * p], rtol=1e-7)


def test_the_likelihood_is_that_of_a_dense_gaussian(x64):
    hits, mask = batch(STACK, "paper", 60.0)[0], np.arange(HITS) < HITS - 2
    options = {"mask": mask, "model": "paper", "paraxial": True, "views": 1}
    found = jit(lambda p: jt.log_likelihood(p, hits, STACK, **options))(np.array([30.0, 200.0]))

    z, x, sigma = STACK.z[mask], hits[mask, 0], STACK.sigma[mask, 0]
    lever = np.maximum(z[:, None] - z, 0)
    share = (z[2:] - z[0]) / (z[1] - z[0])
    from_line = np.column_stack([share - 1, -share, np.eye(len(share))])
    for p, value in zip((30.0, 200.0), found, strict=True):
        kicks = (13.6 / p) ** 2 * STACK.thickness[mask] / STACK.materials[0].radiation_length
        covariance = from_line @ (lever * kicks @ lever.T + np.diag(sigma**2)) @ from_line.T
        chi2 = from_line @ x @ np.linalg.solve(covariance, from_line @ x)
        expected = -(chi2 + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        assert value == pytest.approx(expected, rel=1e-9)


def test_the_likelihood_peaks_at_the_estimate_and_guides_a_momentum_that_is_too_low(x64):
    hits = batch(*CASES["bulk"])
    slopes = jit(jax.vmap(jax.value_and_grad(jt.log_likelihood, (0, 2)), (None, 0, None)))
    p = jt.fit(hits[:1], BULK, model="gaussian", bunching=False).p[0]
    below, above, stopped = (slopes(x, hits, BULK) for x in (p * 0.999, p * 1.001, p / 10))
    assert below[1][0][0] > 0 > above[1][0][0]
    assert stopped[1][0][0] > 0 and -np.inf < stopped[0][0] < below[0][0] - 100
    assert np.isnan(below[0][GOOD + 1 :]).all()
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((below[1], stopped[1])))


@pytest.mark.parametrize(
    ("hits", "options", "message"),
    [
        (np.zeros((2, 5, 3)), {}, "jax.vmap"),
        ("hits.csv", {}, "rows of x, y, z"),
        (np.zeros((5, 3)), {"mask": 4}, "True or False"),
        (np.zeros((5, 3)), {"model": "molier"}, "did you mean 'moliere'"),
    ],
)
def test_bad_input_is_refused(hits, options, message, x64):
    for function in (jt.estimate_momentum, partial(jt.log_likelihood, 100.0)):
        with pytest.raises(jt.InputError, match=message):
            function(hits, BULK, **options)


def test_float32_must_be_asked_for():
    with pytest.raises(jt.InputError, match="jax_enable_x64"):
        jt.estimate_momentum(np.zeros((5, 3)), BULK)


def test_a_thick_layer_close_behind_a_thin_one_keeps_its_hit():
    stack = jt.Detector.stack(
        z=[0, 0.02, 1], thickness=[0.02, 0.5, 0.1], material="silicon", sigma=1
    )
    layer, off_plane, _ = find_layers(
        Rows(jnp.asarray(stack.z)[:, None], jnp.array([3])), jax.device_put(stack)
    )
    assert list(layer[:, 0]) == [0, 1, 2] and not off_plane.any()


@pytest.mark.slow
def test_long_pixels_are_fitted_together_in_float32_too():
    sigma = np.tile([[0.002, 0.1], [0.1, 0.002]], (10, 1))
    stack = jt.Detector.stack(z=np.arange(20.0), thickness=0.05, material="silicon", sigma=sigma)
    tracks = jt.simulate(stack, 300, tracks=20, seed=1, particle="muon", model="paper")
    options = {"particle": "muon", "model": "paper"}
    single = jax.vmap(lambda x: jt.estimate_momentum(x, stack, precision="float32", **options))
    p = jax.jit(single)(np.array(list(tracks)))
    np.testing.assert_allclose(p, jt.fit(tracks, stack, **options).p, rtol=0.01)
    assert np.median(p) == pytest.approx(300, rel=0.15)
