"""Errors and shifts for each hit, and the likelihood with the momentum integrated out."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import trapezoid

import jaxtrack as jt
from jaxtrack.measurements.correction import correction_of
from jaxtrack.measurements.rows import Rows
from jaxtrack.runtime.xla import quick_compilation

pytestmark = pytest.mark.usefixtures("x64")

PLANES = 14
STACK = jt.Detector.stack(
    z=np.cumsum(np.linspace(1, 2, PLANES)), thickness=0.05, material="silicon", sigma=0.02
)
ERRORS = np.linspace(0.003, 0.009, PLANES)
FLAT = {"model": "paper", "paraxial": True, "views": 1}
ARGON = jt.get_detector("lar").replace(length=48.1)
CELLS = {"model": "moliere", "bunching": True}
GOOD = 200  # muons, ahead of the bad tracks


def jit(function):
    return jax.jit(function, compiler_options=quick_compilation())


def in_stack(p, tracks=1):
    truth = STACK.replace(sigma=ERRORS)
    return np.array(list(jt.simulate(truth, p, tracks=tracks, seed=1, model="paper")))


def dense(p, x, sigma):
    """The log-density of the later x in `STACK`, given the first two."""
    z = STACK.z
    lever, share = np.maximum(z[:, None] - z, 0), (z[2:] - z[0]) / (z[1] - z[0])
    from_line = np.column_stack([share - 1, -share, np.eye(len(share))])
    kicks = (13.6 / p) ** 2 * STACK.thickness / STACK.materials[0].radiation_length
    covariance = from_line @ (lever * kicks @ lever.T + np.diag(sigma**2)) @ from_line.T
    chi2 = from_line @ x @ np.linalg.solve(covariance, from_line @ x)
    return -(chi2 + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


@pytest.mark.slow
def test_the_area_is_that_of_the_maps_own_derivative_despite_a_gap_and_a_stray():
    def field(x):
        return 4 * jnp.sin(jnp.array([[2, 1, 0.5], [-1, 1.5, 1], [1, 0, -1]]) @ x / 100)

    random, way = np.random.default_rng(1), np.array([0.6, 0, 0.8])
    hits = np.delete(np.arange(400) * 0.3, range(150, 190))[:, None] * way
    hits += random.normal(size=hits.shape) * [0.05, 0.1, 0.2]
    hits[70, 1] += 3
    derivative = np.eye(3) + jax.vmap(jax.jacfwd(field))(hits)
    expected = np.log(np.linalg.det(derivative) / np.linalg.norm(derivative @ way, axis=1))

    @jit
    def log_area(shift):
        rows = Rows(hits[..., None], np.array([len(hits)]))
        return correction_of(rows, shift[..., None], views=2, paraxial=False)[:, 3, 0]

    found = log_area(jax.vmap(field)(hits))
    assert np.ptp(expected) > 0.05
    assert abs(found - expected).max() < 0.015 and abs(found - expected).mean() < 0.002
    # Noise of the hits' own size must not pass for a track of twice the area.
    assert abs(np.exp(log_area(random.normal(size=hits.shape) * 0.05)).mean() - 1) < 0.15


@pytest.mark.slow
def test_with_errors_and_a_shift_it_is_a_dense_gaussian_with_its_jacobian():
    (hits,), k = in_stack(60), 0.7
    shift = np.outer((k - 1) * hits[:, 0] + 0.1 * hits[:, 2], [1, 5, 5])  # y and z go unused
    likelihood = jit(lambda **given: jt.log_likelihood(60, hits, STACK, **given, **FLAT))
    assert likelihood(sigma=ERRORS, shift=0 * shift) == pytest.approx(dense(60, hits[:, 0], ERRORS))
    expected = dense(60, k * hits[:, 0], k * ERRORS) + (PLANES - 2) * np.log(k)
    assert likelihood(sigma=ERRORS, shift=shift) == pytest.approx(expected, rel=1e-9)

    shift[3, 0] = np.nan
    assert np.isnan(likelihood(sigma=ERRORS, shift=shift))
    four = np.where(np.arange(PLANES) < 4, ERRORS, np.nan)  # too few to show a squeeze
    assert np.isnan(likelihood(sigma=four, shift=0 * hits))


@pytest.mark.slow
def test_the_integral_is_that_of_a_dense_gaussian_and_a_squeeze_costs_only_its_prior():
    hits = np.concatenate([in_stack(p) for p in (10, 100, 3000)])  # the last is all but straight

    def integral(track, k):
        shift = (k - 1) * track
        return jt.log_marginal_likelihood(track, STACK, sigma=ERRORS, shift=shift, **FLAT)

    # The search ends where the variance of all scattering is 1/16 of what the errors would show.
    shown = (ERRORS[1:] ** -2).sum() * np.ptp(STACK.z) ** 2
    matter = STACK.thickness[1:].sum() / STACK.materials[0].radiation_length
    log_p = np.linspace(0, np.log(13.6 * np.sqrt(16 * shown * matter)), 300)
    found = jit(jax.vmap(integral, (0, None)))
    curves = [[dense(p, track[:, 0], ERRORS) for p in np.exp(log_p)] for track in hits]
    np.testing.assert_allclose(
        found(hits, 1.0), np.log(trapezoid(np.exp(curves), log_p)), atol=0.02
    )
    cost = found(hits, 1.0) - found(hits, 0.7)
    np.testing.assert_allclose(cost[1:], (np.log(0.7) / 0.1) ** 2 / 2, atol=0.01)


@pytest.mark.slow
def test_the_estimate_is_that_of_a_fit_of_the_shifted_hits_with_their_own_errors():
    hits, random = in_stack(60, 6), np.random.default_rng(1)
    sigma = ERRORS[:, None] * random.uniform(0.8, 1.2, hits.shape) * [1, 1, 0]
    shift = random.normal(size=hits.shape) * [0.01, 0.01, 0]
    sigma[0, 4] = np.nan
    names = "x", "y", "z", "sigma_x", "sigma_y", "sigma_z"
    table = dict(zip(names, np.dstack([hits + shift, sigma]).reshape(-1, 6).T, strict=True))
    fit = jt.fit(table | {"track_id": np.repeat(range(6), PLANES)}, STACK, model="paper")

    def momentum(track, sigma, shift):
        return jt.estimate_momentum(track, STACK, sigma=sigma, shift=shift, model="paper")

    np.testing.assert_allclose(jit(jax.vmap(momentum))(hits, sigma, shift), fit.p, rtol=1e-4)


@pytest.fixture(scope="module")
def muons():
    """Along z. The first has a gap and a stray. Behind them, one is empty and one runs back."""
    hits = np.array([x[:150] for x in jt.simulate(ARGON, 600, tracks=GOOD, seed=1)])
    hits[0, 40:60], hits[0, 100, 0] = np.nan, 3
    there_and_back = [*range(0, 150, 2), *range(149, 0, -2)]
    return np.concatenate([hits, [np.nan * hits[1], hits[1, there_and_back]]])


@pytest.fixture(scope="module")
def training():
    """Each track's integral, and its gradient in the shift."""

    def integral(shift, hits):
        return jt.log_marginal_likelihood(hits, ARGON, shift=shift, **CELLS)

    return jit(jax.vmap(jax.value_and_grad(integral)))


@pytest.mark.slow
@pytest.mark.parametrize("axes", [(1, 1, 0), (1, 0, 0), (0, 0, 1), (1, 1, 1)])
def test_a_squeeze_across_or_along_the_tracks_does_not_gain(muons, training, axes):
    before = training(0 * muons, muons)[0][:GOOD]
    for squeeze in (0.02, 0.3):
        shift = -squeeze * muons * axes
        gain = training(shift, muons)[0][:GOOD] - before
        assert gain.mean() < 0
    if axes[1]:  # as it does if it is added to the hits
        assert (training(0 * muons, muons + shift)[0][:GOOD] - before).mean() > 1


@pytest.mark.slow
def test_the_gradient_matches_finite_differences_beside_bad_tracks(muons, training):
    z = muons[..., 2:]
    shift, change = 0.1 * np.sin(z / 7 + [0, 1, 2]), np.sin(z / 5 + [2, 0, 1]) + muons / 50
    value, gradient = training(shift, muons)
    assert np.isfinite(value[:GOOD]).all() and np.isnan(value[GOOD:]).all()
    assert not gradient[GOOD:].any() and not gradient[np.isnan(muons)].any()

    above, below = (training(shift + x * change, muons)[0][:GOOD] for x in (1e-4, -1e-4))
    expected, found = (above - below) / 2e-4, np.nansum(gradient * change, (1, 2))[:GOOD]
    # Gauss's rule gives the gradient, and the curves of tracks this short are broad.
    errors = (found - expected) / expected.std()
    assert np.median(abs(errors)) < 0.003 and errors.std() < 0.02 and abs(errors.mean()) < 0.003


@pytest.mark.slow
def test_with_tails_the_integral_is_that_of_the_likelihood(muons, training):
    hits, mass = muons[:8], 105.658
    left = np.geomspace(0.01, 2e4, 500)[:, None]  # the range at the last hit
    length = np.linalg.norm(hits[:, -1] - hits[:, 0], axis=1)
    first, middle = (
        np.asarray(jt.theory.momentum_from_range(left + x, ARGON.medium, "muon"))
        for x in (length, length / 2)
    )
    curves = jit(jax.vmap(lambda p, x: jt.log_likelihood(p, x, ARGON, **CELLS), (1, 0), 1))
    beta_p, curves = middle**2 / np.hypot(middle, mass), np.exp(curves(first, hits))
    expected = trapezoid(curves, np.log(beta_p), axis=0)
    np.testing.assert_allclose(training(0 * muons, muons)[0][:8], np.log(expected), atol=0.02)


@pytest.mark.parametrize(
    ("detector", "options", "message"),
    [
        ("lar", {"sigma": [0.1, 0.1, 0.1]}, r"sigma must .* \(6,\) or \(6, 3\), and not \(3,\)"),
        ("lar", {"sigma": -np.ones(6)}, "must not be negative"),
        ("lar", {"shift": np.zeros(6)}, "shift must be an array with a row for each hit"),
        ("lar", {"shift": np.sin}, "and not a ufunc"),
        ("strips", {"shift": np.zeros((6, 3))}, "not strips"),
    ],
)
def test_bad_errors_and_shifts_are_refused(detector, options, message):
    functions = jt.estimate_momentum, partial(jt.log_likelihood, 100), jt.log_marginal_likelihood
    for function in functions:
        with pytest.raises(jt.InputError, match=message):
            function(np.zeros((6, 3)), detector, **options)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_fit_under_a_transformation_names_the_function_to_use(transform):
    with pytest.raises(jt.InputError, match=r"jt\.estimate_momentum"):
        transform(lambda hits: jt.fit(hits, "lar").p)(np.zeros((2, 6, 3)))
    with pytest.raises(jt.InputError, match=r"jt\.estimate_momentum"):
        jax.jit(lambda x: jt.fit(np.zeros((6, 3)), ARGON.replace(sigma=x)).p)(0.1)
