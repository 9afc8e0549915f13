"""The default model under `jit`, `vmap` and `grad`, against `fit` and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.inference.tails import TRUST
from jaxtrack.runtime.xla import quick_compilation

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning"),
]
PLANES, GOOD = 14, 6
STACK = jt.Detector.stack(
    z=np.cumsum(np.linspace(1, 2, PLANES)),
    thickness=np.linspace(0.03, 0.08, PLANES),
    material="silicon",
    sigma=np.linspace(0.004, 0.008, PLANES),
    particle="muon",
)
ARGON = jt.get_detector("lar").replace(length=18.0)


def jit(function):
    return jax.jit(function, compiler_options=quick_compilation())


def momentum(hits, detector, **options):
    return jt.estimate_momentum(hits, detector, model="moliere", **options)


def batch(detector, p, good=GOOD):
    """Good tracks, of which the first has an outlier and the second gaps, and four bad ones."""
    made = jt.simulate(detector, p, tracks=good, seed=1, direction=(0.3, 0.2, 1))
    n = made.n_hits.min()
    hits = np.array([points[:n] for points in made])
    z, there_and_back = hits[0, :, 2], [*range(0, n, 2), *reversed(range(1, n, 2))]
    straight = np.column_stack([0 * z, 0 * z, z])
    hits = np.concatenate([hits, [straight, hits[0], hits[0], hits[0, there_and_back]]])
    hits[0, n // 2, 0] += 1.5 if detector.is_bulk else 0.3
    hits[1, [2, -2, -1]] = hits[good + 1, 2:] = hits[good + 2] = np.nan
    return hits


@pytest.fixture(scope="module")
def hits():
    return batch(STACK, 150.0)


@pytest.fixture(scope="module")
def gradient():
    """Of the sum of ln p over the tracks that have one, and the momenta."""

    def total(hits, detector):
        p = jax.vmap(momentum, (0, None))(hits, detector)
        return jnp.where(jnp.isfinite(p), jnp.log(p), 0).sum(), p

    return jit(jax.grad(total, (0, 1), has_aux=True))


def test_it_equals_fit_in_a_stack(hits, gradient):
    fit = jt.fit(hits, STACK)
    assert list(fit.status[GOOD - 1 :]) == ["ok", "straight", *["too_few_hits"] * 2, "out_of_order"]
    assert fit.n_stray[0] == 1
    np.testing.assert_allclose(gradient(hits, STACK)[1], fit.p, rtol=1e-3)


def central_difference(hits, detector):
    """Of each track's ln p from `fit`, in ln sigma, with a step that crosses any roughness."""
    more, less = (jt.fit(hits, detector.replace(sigma=detector.sigma * x)).p for x in (1.01, 0.99))
    with np.errstate(invalid="ignore"):
        return np.log(more / less) / 0.02


def test_in_a_bulk_it_equals_fit_and_has_its_summed_gradient():
    hits = batch(ARGON, 180.0, good=100)
    fit = jt.fit(hits, ARGON)
    assert np.isfinite(fit.p).sum() > 90 and 1 <= fit.n_stray[0] <= 2

    def log_momentum(factor, track):
        return jnp.log(momentum(track, ARGON.replace(sigma=ARGON.sigma * factor), bunching=True))

    log_p, slope = jit(jax.vmap(jax.value_and_grad(log_momentum), (None, 0)))(1.0, hits)
    np.testing.assert_allclose(np.exp(log_p), fit.p, rtol=2e-3)
    differences = central_difference(hits, ARGON)
    # A step of 2% that moves p by 4% has crossed from one peak to another, which no gradient shows.
    jumps = np.abs(differences) > 2
    measured = np.isfinite(fit.p_high) & ~jumps
    expected = differences[measured].sum()
    assert (jumps & np.isfinite(fit.p_high)).sum() <= 2
    assert abs(expected) > 1 and slope[measured].sum() == pytest.approx(expected, rel=0.02)


def test_in_a_stack_the_summed_gradient_is_that_of_fit(hits, gradient):
    many = batch(STACK, 300.0, good=15 * len(hits))[:-4]
    slopes = [gradient(some, STACK)[0][1].sigma for some in np.split(many, 15)]
    expected = np.nansum(central_difference(many, STACK))
    assert abs(expected) > 1 and np.sum(slopes * STACK.sigma) == pytest.approx(expected, rel=0.02)


def test_gradients_match_finite_differences_beside_bad_tracks(hits, gradient):
    leaves, tree = jax.tree.flatten((hits, STACK))
    slopes = jax.tree.leaves(gradient(hits, STACK)[0])
    assert all(np.isfinite(slope).all() for slope in slopes)
    assert not slopes[0][GOOD:].any() and not slopes[0][np.isnan(hits)].any()
    assert abs(slopes[0][0, PLANES // 2]).max() < abs(slopes[0][0]).max() / 10  # the outlier

    random, found, expected = np.random.default_rng(2), [], []
    for index, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        step = 1e-7 * random.normal(size=np.shape(leaf))

        def moved(by, index=index, leaf=leaf):
            changed = tree.unflatten([*leaves[:index], leaf + by, *leaves[index + 1 :]])
            return np.log(gradient(*changed)[1][:GOOD]).sum()

        found.append((slope * step).sum())
        expected.append((moved(step) - moved(-step)) / 2)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-13)
    assert np.sum(np.abs(expected) > 1e-10) >= 5  # hits, sigma, correlation, z and thickness


def test_forward_mode_equals_reverse_mode(hits, gradient):
    def log_momentum(sigma):
        return jnp.log(momentum(hits[0], STACK.replace(sigma=sigma)))

    alone = np.concatenate([hits[:1], np.nan * hits[1:]])
    expected = gradient(alone, STACK)[0][1].sigma
    assert abs(expected).max() > 0.1
    np.testing.assert_allclose(jit(jax.jacfwd(log_momentum))(STACK.sigma), expected, atol=1e-6)


def test_the_likelihood_is_the_curve_of_a_fit_with_a_flat_prior(hits):
    """With a prior, the fit maximises the likelihood itself, with no correction of its median."""
    seen = jt.examine(hits[0], STACK, prior=jnp.zeros_like)
    near = np.flatnonzero(seen.log_posterior > -3)[::10]

    def total(hits, p):
        values = jax.vmap(lambda one: jt.log_likelihood(p, one, STACK, model="moliere"))(hits)
        return values[0].sum(), values

    compiled, p = jit(jax.grad(total, (0, 1), has_aux=True)), seen.p[near]
    (by_hit, by_p), values = compiled(hits, p)
    assert len(near) > 5 and np.ptp(TRUST * values[0] - seen.log_posterior[near]) < 0.02
    assert np.isfinite(values[: GOOD + 1]).all() and np.isnan(values[GOOD + 1 :]).all()
    assert np.isfinite(by_hit).all()
    above, below = (compiled(hits, p + step)[1][0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(by_p, (above - below) / 2e-4, rtol=1e-5, atol=1e-8)
