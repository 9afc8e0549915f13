"""Plane numbers, keys and nesting, from the input through to the result."""

import awkward as ak
import numpy as np
import pytest

import jaxtrack as jt

OPTIONS = {"model": "paper"}


@pytest.fixture(scope="module")
def tracks():
    return jt.simulate("silicon", 50, tracks=30, seed=1, **OPTIONS)


@pytest.fixture(scope="module")
def expected(tracks):
    return jt.fit(tracks, "silicon", **OPTIONS).p


def test_planes_and_a_key_named_like_a_result(tracks, expected):
    ids, (x, y, _) = np.repeat(np.arange(30), 56), tracks.points.T
    hits = {"event": ids, "status": ids + 5, "plane": np.tile(np.arange(56), 30), "x": x, "y": y}
    options = OPTIONS | {"columns": "track_id=event+status"}
    fit = jt.fit(hits, "silicon", **options)
    np.testing.assert_allclose(fit.p, expected, rtol=1e-6)
    assert (fit.input_status.tolist(), set(fit.status)) == (list(range(5, 35)), {"ok"})
    one = jt.examine({name: values[:56] for name, values in hits.items()}, "silicon", **options)
    np.testing.assert_allclose(one.fit.p, expected[:1], rtol=1e-6)
    measured = jt.calibrate(hits, "silicon", **options).detector
    np.testing.assert_allclose(
        measured.sigma, jt.calibrate(tracks, "silicon", **OPTIONS).detector.sigma, rtol=1e-6
    )


def test_a_fit_has_the_nesting_of_its_input(tracks, expected):
    events = ak.unflatten(ak.unflatten(tracks.points, tracks.n_hits), [0, 29, 1, 0])
    found = jt.fit(events, "silicon", **OPTIONS).to_awkward()
    assert ak.num(found.p).tolist() == [0, 29, 1, 0]
    np.testing.assert_allclose(ak.flatten(found.p), expected, rtol=1e-9)
