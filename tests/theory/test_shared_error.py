"""An error that hits share, in the bound, the likelihood and the simulator."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxtrack as jt

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

HITS, PITCH, LENGTH, P = 14, 2.0, 5.0, 200.0
OWN, SHARED = np.array([0.03, 0.05, 0.04]), np.array([0.08, 0.04, 0.12])
PLAIN = jt.Detector.bulk("liquid_argon", sigma=OWN, pitch=PITCH, length=HITS * PITCH)
SHARING = PLAIN.replace(shared_sigma=SHARED, shared_length=LENGTH)
PATH = PITCH * np.arange(HITS)
APART = np.abs(PATH[:, None] - PATH)
BENDS = np.diff(np.eye(HITS), 2, axis=0)  # these do not depend on where the track starts


def errors(own, shared, correlation):
    return own**2 * correlation ** np.rint(APART / PITCH) + shared**2 * np.exp(-APART / LENGTH)


def scattering(p):
    """The paper's model: a kick at each hit. The one at the first is part of the direction."""
    arm = np.maximum(PATH[:, None] - PATH[1:], 0)
    return (13.6 / p) ** 2 * PITCH / PLAIN.medium.radiation_length * arm @ arm.T


@pytest.mark.parametrize("correlation", [0.0, 0.4])
def test_the_bound_agrees_with_the_dense_covariance(correlation):
    detector, angle = SHARING.replace(correlation=correlation), 0.6
    best = jt.theory.resolution(detector, P, model="paper", angle=angle, unknown_sigma=True)
    views = np.array([[np.cos(angle), 0, np.sin(angle)], [0, 1, 0]]) ** 2
    line, fisher = np.stack([1 + 0 * PATH, PATH], axis=1), np.zeros((2, 2))
    for view, shares in enumerate(views):
        noise = errors(np.sqrt(shares @ OWN**2), np.sqrt(shares @ SHARED**2), correlation)
        whole = noise + scattering(P)
        weight = BENDS.T @ np.linalg.solve(BENDS @ whole @ BENDS.T, BENDS)
        slopes = [weight @ change for change in (-2 * scattering(P), 2 * noise)]
        fisher += [[np.trace(a @ b) / 2 for a in slopes] for b in slopes]
        start = np.linalg.inv(line.T @ np.linalg.solve(whole, line))
        ours = best.sigma_position[view], best.sigma_angle[view]
        np.testing.assert_allclose(ours, np.sqrt(np.diag(start)), 1e-6)
    np.testing.assert_allclose(best.fisher_matrix, fisher, 1e-6)


@pytest.mark.parametrize("correlation", [0.0, 0.4])
def test_the_likelihood_agrees_with_the_dense_covariance(correlation):
    across = np.random.default_rng(0).normal(0, 0.1, (2, HITS))
    detector, momenta = SHARING.replace(correlation=correlation), np.array([50, P, 2000])
    hits = np.stack([*across, PATH], axis=1)
    ours = jt.log_likelihood(momenta, hits, detector, model="paper", paraxial=True)

    def dense(p, axis):
        whole = errors(OWN[axis], SHARED[axis], correlation) + scattering(p)
        return multivariate_normal(cov=BENDS @ whole @ BENDS.T).logpdf(BENDS @ across[axis])

    np.testing.assert_allclose(ours, [dense(p, 0) + dense(p, 1) for p in momenta], 1e-6)


def on_the_host(detector, tracks):
    made = jt.simulate(detector, P, tracks=tracks, model="paper", seed=3)
    return made.points.reshape(tracks, HITS, 3)


def traced(detector, tracks):
    keys = jax.random.split(jax.random.key(3), tracks)
    one = jax.vmap(lambda key: jt.simulate_hits(key, detector, P, model="paper", substeps=2)[0])
    return np.asarray(jax.jit(one)(keys))


@pytest.mark.parametrize("simulate", [on_the_host, traced])
def test_the_simulator_adds_the_stated_autocovariance_to_the_same_tracks(simulate):
    tracks = 20_000
    plain = simulate(PLAIN, tracks)
    added = (simulate(SHARING, tracks) - plain) / SHARED
    first_own = plain[:, 0] / OWN
    measured = np.cov(np.concatenate([added.swapaxes(1, 2).reshape(tracks, -1), first_own], 1).T)
    expected = np.eye(len(measured))
    expected[:-3, :-3] = np.kron(np.eye(3), np.exp(-APART / LENGTH))
    np.testing.assert_allclose(measured, expected, atol=4 * np.sqrt(2 / tracks))
