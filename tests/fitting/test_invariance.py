"""What must not change a track's result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from tests.fitting.samples import geant4

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=8)
seeds = st.integers(0, 2**32 - 1)
MODELS = ["paper", "moliere"]


@pytest.fixture(scope="module")
def muons():
    """The last metre of muons that stop, with their large bends, and with hits missing."""
    rng, tracks = np.random.default_rng(0), geant4("lar_contained")
    ends = [tracks[i][-330:] for i in np.flatnonzero(tracks.n_hits > 330)[:8]]
    return [points[rng.random(330) < 0.9] for points in ends]


def numbers(tracks, model):
    fit = jt.fit(tracks, "lar", model=model)
    return np.array([fit.p, fit.p_low, fit.p_high, fit.chi2, fit.length, fit.sigma_angle]).T


@pytest.mark.parametrize("model", MODELS)
@seeded
@given(seeds)
def test_rotating_and_moving(muons, model, seed):
    rng = np.random.default_rng(seed)
    turn, shift = Rotation.random(rng=rng), rng.uniform(-1e5, 1e5, 3)
    moved = [turn.apply(points) + shift for points in muons]
    np.testing.assert_allclose(numbers(moved, model), numbers(muons, model), rtol=1e-3)


@pytest.mark.parametrize("model", MODELS)
@seeded
@given(seeds)
def test_reordering_and_bad_neighbours(muons, model, seed):
    rng = np.random.default_rng(seed)
    bad = [
        np.full((5, 3), np.nan),
        np.zeros((0, 3)),
        rng.permutation(muons[0]),
        rng.normal(size=(50, 3)) * 10.0 ** rng.integers(-9, 8),
        np.outer(np.arange(100), [0, 0, 0.3]),
    ]
    order = rng.permutation(len(muons) + len(bad))
    mixed = numbers([(muons + bad)[i] for i in order], model)[np.argsort(order)]
    np.testing.assert_allclose(mixed[: len(muons)], numbers(muons, model), rtol=1e-9)


def test_the_paper_model_is_the_same_forward_and_backward(muons):
    forward, backward = (numbers([x[::way] for x in muons], "paper") for way in (1, -1))
    np.testing.assert_allclose(backward[:, :5], forward[:, :5], rtol=1e-4)


def test_backward_is_forward_on_the_reversed_hits(muons):
    forward = jt.fit(muons, "lar", model="gaussian")
    backward = jt.fit([x[::-1] for x in muons], "lar", model="gaussian", direction="backward")
    for name in ("p", "p_low", "p_high", "sigma_angle", "direction_x", "direction_z"):
        np.testing.assert_allclose(backward[name], forward[name], rtol=1e-3, atol=1e-4)
