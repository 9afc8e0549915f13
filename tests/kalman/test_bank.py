"""The bank of filters, against dense Gaussians and the sum over every history of events."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxtrack.kalman import bank
from jaxtrack.numerics import row
from tests.kalman.dense import Dense

pytestmark = pytest.mark.usefixtures("x64")
CHANCES = np.array([0.94, 0.05, 0.009, 0.0009, 0.0001])
KICKS = np.array([1, 4, 20, 200, 5000])


def of_filters(values):
    return jnp.reshape(jnp.asarray(values, float), (1, -1, 1, 1))


@jax.jit
def filtered(series, strength, kicks, errors):
    """Each filter's event has these factors on the variances of a kick, and of a hit's error."""
    space = series.for_trials().for_trials().state_space()
    release = jnp.where(of_filters(kicks) > 1, 0.2, 1.0)

    def events(index):
        own = row(space.rows, index).with_errors_times(of_filters(errors))

        def step(fresh):
            return space.step(own, strength * (1 + fresh * (of_filters(kicks) - 1)))

        return bank.Events(of_filters(CHANCES), release, step)

    value, constant, _ = bank.log_likelihood(space, events, len(series.steps.length))
    return (value + constant)[0, 0]


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_events_that_change_nothing_give_the_gaussian_likelihood(correlation):
    dense = Dense(0, correlation=correlation)
    ours = filtered(dense.series(padding=3), 1e-3, np.ones(5), np.ones(5))
    assert ours == pytest.approx(dense.log_likelihood(1e-3), abs=1e-9)


HISTORIES = np.array(list(itertools.product(range(5), repeat=5)))


@pytest.mark.parametrize("kink", [0.0, 0.5, 1.5, 8.0])
def test_kicks_are_close_to_the_sum_over_every_history(kink):
    dense = Dense(1, n=6, strength=1e-2)
    dense.y += kink * np.maximum(dense.t - dense.t[3] + dense.lever[2], 0)
    each = [dense.log_likelihood(1e-2 * KICKS[h]) + np.log(CHANCES[h]).sum() for h in HISTORIES]
    # Merging histories is an approximation. One that drops a kink too soon errs by 7 here.
    ours = filtered(dense.series(), 1e-2, KICKS, np.ones(5))
    assert ours == pytest.approx(logsumexp(each), abs=0.4)


@pytest.mark.parametrize("offset", [0.0, 1.0, 10.0])
def test_so_are_bad_hits(offset):
    dense, each = Dense(1, n=6, strength=1e-2), []
    dense.y[4] += offset
    for history in HISTORIES:
        dense.errors = np.diag(dense.sigma**2 * np.r_[1, KICKS[history]])
        each.append(dense.log_likelihood(1e-2) + np.log(CHANCES[history]).sum())
    # The bank judges a hit by those before it. The sum also asks those after it.
    ours = filtered(dense.series(), 1e-2, np.ones(5), KICKS)
    assert ours == pytest.approx(logsumexp(each), abs=0.6)
