"""The path without recursion gives what the filter gives."""

import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.estimate import stages
from tests.estimate.samples import paper_track

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")


@pytest.mark.parametrize(("preset", "pitch", "sigma"), [("silicon", 1, 0.007), ("lar", 0.3, 0.1)])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_it_equals_the_filter(monkeypatch, preset, pitch, sigma, direction):
    rng, options = np.random.default_rng(0), {"model": "paper", "paraxial": True}
    tracks = [
        paper_track(rng, np.exp(rng.uniform(4, 11)), np.full(rng.choice([3, 20, 55]), pitch), sigma)
        for _ in range(300)
    ]
    with monkeypatch.context() as patch:
        patch.setattr(stages.Runner, "_fit_block", None)
        fast = jt.fit(tracks, preset, direction=direction, **options)
    monkeypatch.setattr(stages, "fit_uniform", lambda *_: [])
    filtered = jt.fit(tracks, preset, direction=direction, **options)
    assert list(fast.status) == list(filtered.status)
    assert set(fast.status) == {"ok", "straight"}
    tolerances = {"p": 1e-4, "p_low": 0.02, "chi2": 1e-3, "sigma_angle": 1e-3, "length": 1e-9}
    for name, tolerance in tolerances.items():
        np.testing.assert_allclose(fast[name], filtered[name], rtol=tolerance)
    # Where the curve levels off, p_high is ill-conditioned: compare on the interval's scale in s.
    np.testing.assert_allclose(*((f.p_low / f.p_high) ** 2 for f in (fast, filtered)), atol=0.005)
    for name in ("direction_x", "direction_y", "direction_z"):
        np.testing.assert_allclose(fast[name], filtered[name], atol=1e-5)
