import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxtrack.kalman import gaussian_sum
from jaxtrack.kalman.filter import misfit
from tests.kalman.dense import Dense

pytestmark = pytest.mark.usefixtures("x64")
WEIGHTS = np.array([0.94, 0.05, 0.009, 0.0009, 0.0001])
SCALES = np.array([1, 4, 20, 200, 5000])


@jax.jit
def filtered(series, strength, scales):
    one = jax.numpy.ones((1, 1, 1))
    law = gaussian_sum.NoiseLaw([one * x for x in WEIGHTS], [one * strength * x for x in scales])
    space, steps = series.for_trials().state_space(), len(series.steps.length)
    value, _ = gaussian_sum.log_likelihood(space, lambda _: law, steps)
    return (value - misfit(series.state_space(), one, normalised=True).constant / 2)[0]


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_equal_parts_give_the_gaussian_likelihood(correlation):
    dense = Dense(0, correlation=correlation)
    ours = filtered(dense.series(padding=3), 1e-3, np.ones(5))
    assert ours == pytest.approx(dense.log_likelihood(1e-3), abs=1e-9)


@pytest.mark.parametrize("kink", [0.0, 0.5, 1.5, 8.0])
def test_it_is_close_to_the_sum_over_every_history(kink):
    dense = Dense(1, n=6, strength=1e-2)
    dense.y += kink * np.maximum(dense.t - dense.t[3] + dense.lever[2], 0)
    histories = np.array(list(itertools.product(range(5), repeat=5)))
    each = [dense.log_likelihood(1e-2 * SCALES[h]) + np.log(WEIGHTS[h]).sum() for h in histories]
    # Merging hypotheses is an approximation. One that drops a kink too soon errs by 7 here.
    assert filtered(dense.series(), 1e-2, SCALES) == pytest.approx(logsumexp(each), abs=0.1)
