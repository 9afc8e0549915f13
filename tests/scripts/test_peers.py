import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from scripts import peers

SIGMA, S, TRACKS, HITS = 0.007, 2e-5, 6, 40


def load(name):
    try:
        return peers.load(name)
    except ImportError as error:
        pytest.skip(str(error))


def levers(steps):
    """How far a kick of the size expected for s = 1 at each hit moves each hit."""
    depth = np.r_[0, steps.cumsum()]
    return np.maximum(depth[:, None] - depth[:-1], 0) * np.sqrt(steps)


def dense(views, steps, s):
    """The density of each hit's distance from the line through the first two."""
    reach = steps.cumsum()[1:] / steps[0]
    distance = np.column_stack([reach - 1, -reach, np.eye(len(reach))])
    covariance = s * levers(steps) @ levers(steps).T + SIGMA**2 * np.eye(len(steps) + 1)
    normal = multivariate_normal(cov=distance @ covariance @ distance.T)
    return normal.logpdf(views @ distance.T).sum()


@pytest.fixture(params=["uniform", "ragged"])
def case(request):
    """The peers' arguments, and each track's own hits and steps."""
    rng, ragged = np.random.default_rng(1), request.param == "ragged"
    steps = (
        rng.uniform(0.3, 1.5, (TRACKS, HITS - 1)) if ragged else np.full((TRACKS, HITS - 1), 0.7)
    )
    counts = rng.integers(20, HITS, TRACKS) if ragged else np.full(TRACKS, HITS)
    views = np.stack([rng.normal(0, S**0.5, (2, HITS - 1)) @ levers(row).T for row in steps], 1)
    views += rng.normal(0, SIGMA, views.shape)
    tracks = [(views[:, n, :count], steps[n, : count - 1]) for n, count in enumerate(counts)]
    if not ragged:
        return views, 0.7, None, tracks
    mask = np.arange(HITS) < counts[:, None]
    return np.where(mask, views, np.nan), np.where(mask[:, 1:], steps, 0), mask, tracks


@pytest.mark.parametrize("name", peers.PEERS)
def test_likelihood_equals_dense(name, case):
    views, steps, mask, tracks = case
    s = S * np.geomspace(0.1, 10, TRACKS)
    expected = [dense(*track, at) for track, at in zip(tracks, s, strict=True)]
    found = load(name).log_likelihood(views, steps, SIGMA, s, mask=mask)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["plain_scan", "with_statsmodels"])
def test_fit_finds_the_dense_maximum(name, case):
    views, steps, mask, tracks = case
    expected = [
        minimize_scalar(lambda at, track=track: -dense(*track, np.exp(at)), bounds=(-15, -7)).x
        for track in tracks
    ]
    found = load(name).fit(list(views), steps, SIGMA, mask=mask)
    np.testing.assert_allclose(np.log(found), expected, atol=1e-3)


def test_a_missing_peer_is_named():
    with pytest.raises(ImportError, match="with_nothing cannot be imported"):
        peers.load("with_nothing")
