"""The general step against dense Gaussians, with slopes, stereo strips and missing measurements."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxtrack.kalman import bank
from jaxtrack.kalman import matrices as m
from jaxtrack.kalman.filter import StateSpace, misfit
from jaxtrack.kalman.smoother import smooth
from jaxtrack.kalman.step import Measurement, State, Step, Transition
from jaxtrack.numerics import row
from jaxtrack.runtime.xla import quick_compilation

SITES, PADDING, TRACKS, STRENGTH = 10, 2, 24, 0.03
WANDER, PERSISTENCE = 0.04, 0.7  # the variance of an error that wanders, and what a step keeps
pytestmark = pytest.mark.parametrize("size", [2, 3, 4])


def prior(size):
    if size == 3:
        return State((0, 0, 0), m.diagonal(0, 0, WANDER), m.diagonal(1, 1, 0))
    return State((0,) * size, m.diagonal(*[0] * size), m.diagonal(*[1] * size))


def transition(size, site, strength):
    """Of a position and a slope; of those and an error that wanders; or of two views."""
    length, shift = site["length"], site["shift"]
    aa, ab, bb = (strength * length**power / power for power in (3, 2, 1))
    if size == 2:
        return Transition(((1, length), (0, 1)), ((aa,), (ab, bb)), (shift, 0))
    if size == 3:
        matrix = (1, length, 0), (0, 1, 0), (0, 0, PERSISTENCE)
        noise = (aa,), (ab, bb), (0, 0, WANDER * (1 - PERSISTENCE**2))
        return Transition(matrix, noise, (shift, 0, 0))
    matrix = (1, length, 0, 0), (0, 1, 0, 0), (0, 0, 1, length), (0, 0, 0, 1)
    noise = (aa,), (ab, bb), (0, 0, aa), (0, 0, ab, bb)
    return Transition(matrix, noise, (shift, 0, 0, -shift))


def measurements(size, site):
    """A position, which with four states is that of a stereo strip, and then a slope."""
    position = {2: (1, 0), 3: (1, 0, 1), 4: (site["cos"], 0, site["sin"], 0)}[size]
    projections = position, (0, 1, *[0] * (size - 2))
    numbers = zip(projections, site["value"], site["variance"], site["valid"], strict=True)
    return tuple(Measurement(*each) for each in numbers)


def sample():
    """Arrays of (sites, tracks). Each track misses other measurements."""
    rng, shape = np.random.default_rng(0), (SITES + PADDING, TRACKS)
    valid = rng.random((2, *shape)) < 0.65
    valid[:, :, 0] = valid[0, SITES - 4 :] = True
    valid[:, :1, 1] = valid[:, :3, 2] = valid[0, :4, 3] = valid[1, :, 4] = False
    angle = np.radians([0, 90, 30, -45])[np.arange(shape[0]) % 4, None] + np.zeros(shape)
    angle[:3, 5:9] = np.radians(30)  # parallel strips test the state before the start is fixed
    valid[0, :3, 5:9] = True
    return {
        "length": rng.uniform(0.5, 1.5, shape),
        "shift": rng.normal(0, 0.1, shape),
        "cos": np.cos(angle).round(15),
        "sin": np.sin(angle).round(15),
        "value": tuple(rng.normal(0, 0.3, (2, *shape))),
        "variance": tuple(rng.uniform(0.02, 0.2, (2, *shape))),
        "valid": tuple(valid.astype(float)),
        "real": (np.arange(shape[0]) < SITES)[:, None] + np.zeros(shape),
    }


def state_space(size, sites):
    def step(site, strength):
        return Step(transition(size, site, strength), measurements(size, site), site["real"])

    return StateSpace(
        prior(size), measurements(size, row(sites, 0)), row(sites, slice(1, None)), step
    )


class Dense:
    """One track as a linear model in an unknown start and Gaussian noise, with no filter."""

    def __init__(self, size, track):
        sites = [jax.tree.map(lambda x, k=k: x[k, track], sample()) for k in range(SITES)]
        steps = [transition(size, site, STRENGTH) for site in sites[1:]]
        # The states obey D x = shifts + noise, where D has 1 on its diagonal and -F below it.
        below = block_diag(*(step.matrix for step in steps))
        response = np.linalg.inv(np.eye(SITES * size) - np.pad(below, ((size, 0), (0, size))))
        noises = prior(size).covariance, *(step.process_noise for step in steps)
        self.mean = response @ np.concatenate([np.zeros(size), *(step.shift for step in steps)])
        self.covariance = response @ block_diag(*map(m.square, noises)) @ response.T
        self.start = response[:, np.flatnonzero(np.diag(m.square(prior(size).diffuse)))]

        each = [measurements(size, site) for site in sites]
        value, variance, self.valid = (
            np.array([[one[field] for one in site] for site in each]) for field in (1, 2, 3)
        )
        kept = self.valid.ravel() > 0
        self.h = block_diag(*([one.projection for one in site] for site in each))[kept]
        self.y = value.ravel()[kept] - self.h @ self.mean
        self.c = self.h @ self.covariance @ self.h.T + np.diag(variance.ravel()[kept])
        self.x, self.size = self.h @ self.start, size
        ranks = [np.linalg.matrix_rank(self.x[: n + 1], 1e-9) for n in range(len(self.y))]
        self.fixing = np.flatnonzero(np.diff(ranks, prepend=0))

    def contrasts(self):
        """The later measurements, less what those that fix the start predict of them."""
        rows = np.eye(len(self.y))
        rows -= self.x @ np.linalg.solve(self.x[self.fixing], rows[self.fixing])
        rows = np.delete(rows, self.fixing, axis=0)
        return rows, rows @ self.c @ rows.T

    def log_likelihood(self):
        rows, c = self.contrasts()
        r = rows @ self.y
        return -(r @ np.linalg.solve(c, r) + np.linalg.slogdet(2 * np.pi * c)[1]) / 2

    def residuals(self):
        rows, c = self.contrasts()
        precision = rows.T @ np.linalg.solve(c, rows)
        return precision @ self.y, np.diag(precision)

    def state(self, site, measured):
        """Its mean and covariance given the first `measured` values, by universal kriging."""
        own, n = slice(site * self.size, (site + 1) * self.size), measured
        x, unknowns = self.x[:n], self.x.shape[1]
        system = np.block([[self.c[:n, :n], x], [x.T, np.zeros((unknowns, unknowns))]])
        cross = np.c_[self.covariance[own] @ self.h[:n].T, self.start[own]]
        weights = np.linalg.solve(system, cross.T).T
        mean = self.mean[own] + weights[:, :n] @ self.y[:n]
        return mean, self.covariance[own, own] - weights @ cross.T


@cache
def dense_tracks(size):
    return [Dense(size, track) for track in range(TRACKS)]


def compiled(function, axes):
    """Its result for the sample, with so many axes of length 1 ahead of the tracks."""
    sites = jax.tree.map(lambda x: np.expand_dims(x, tuple(range(1, 1 + axes))), sample())
    with jax.enable_x64(True):
        found = jax.jit(function, compiler_options=quick_compilation())(sites)
    return jax.tree.map(np.asarray, found)


@cache
def filtered(size):
    def record(site):
        return site.filtered[:2], site.smoothed()[:2], site.residuals

    def run(sites):
        space, strength = state_space(size, sites), jnp.full((1, 1, 1), STRENGTH)
        return misfit(space, strength, normalised=True), smooth(space, strength, record)[1]

    return compiled(run, axes=1)


def assert_state(states, site, track, expected):
    mean, covariance = jax.tree.map(lambda x: x[site, 0, track], states)
    np.testing.assert_allclose(mean, expected[0], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(m.square(covariance), expected[1], rtol=1e-9, atol=1e-9)


def test_the_likelihood(size):
    expected = [dense.log_likelihood() for dense in dense_tracks(size)]
    np.testing.assert_allclose(filtered(size)[0].log_likelihood, expected, rtol=0, atol=1e-9)


def test_the_filtered_states_once_the_start_is_fixed(size):
    for track, dense in enumerate(dense_tracks(size)):
        so_far = dense.valid.sum(1).cumsum().astype(int)
        assert so_far[-1] > dense.fixing[-1]
        for site in np.flatnonzero(so_far > dense.fixing[-1]):
            assert_state(filtered(size)[1][0], site, track, dense.state(site, so_far[site]))


def test_the_smoothed_states_even_before_the_first_measurement(size):
    for track, dense in enumerate(dense_tracks(size)):
        for site in range(SITES):
            assert_state(filtered(size)[1][1], site, track, dense.state(site, len(dense.y)))


def test_the_residuals_of_leaving_each_measurement_out(size):
    found = np.transpose(filtered(size)[1][2], (4, 1, 2, 0, 3))[:, :, :SITES, :, 0]
    for own, dense in zip(found, dense_tracks(size), strict=True):
        np.testing.assert_allclose(own[:, dense.valid > 0], dense.residuals(), rtol=1e-9, atol=1e-9)
        assert not own[:, dense.valid == 0].any()


def test_a_bank_of_equal_filters(size):
    def run(sites):
        space = state_space(size, sites)
        chances, release = jnp.array([[0.7, 0.2, 0.1], [1, 0.3, 1]]).reshape(2, 1, 3, 1, 1)

        def events(index):
            step = space.step(row(space.rows, index), STRENGTH + 0 * chances)
            return bank.Events(chances, release, lambda _: step)

        return sum(bank.log_likelihood(space, events, SITES + PADDING - 1)[:2])[0]

    found = compiled(run, axes=3)
    expected = [dense.log_likelihood() for dense in dense_tracks(size)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
