"""The native loops give what the kernels give, and leave them every track that needs care."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.estimate.fit import _by_kernels
from jaxtrack.estimate.settings import Settings
from jaxtrack.estimate.shortcut import fit_by_shortcut, has_shortcut
from jaxtrack.tracks.convert import as_tracks
from tests.estimate.samples import paper_track

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")


def in_bulk(rng):
    """Uneven, of any direction and place, from curling to straight."""
    steps = rng.uniform(0.2, 0.6, rng.choice([2, 3, 20, 40, 63]))
    points = paper_track(rng, np.exp(rng.uniform(4, 9)), steps, 0.0)
    moved = Rotation.random(rng=rng).apply(points) + rng.uniform(-2000, 2000, 3)
    return moved + rng.normal(0, 0.05, moved.shape)


def in_stack(rng):
    """Inclined, and running either way."""
    steps = np.ones(rng.choice([2, 3, 20, 55]))
    points = paper_track(rng, np.exp(rng.uniform(3.5, 11)), steps, 0.007, x0=188)
    points[:, :2] += rng.normal(0, 0.5, 2) * points[:, 2:]
    return points[:: rng.choice([1, -1])]


def assert_same(fast, kernels):
    assert list(fast) == list(kernels)
    for name in ("track_id", "status", "n_hits", "ndf", "n_dropped", "n_stray"):
        np.testing.assert_array_equal(fast[name], kernels[name])
    # A broad peak is flat, so its place is held to a share of its width.
    strengths = [
        np.array([fit[name] for name in ("p", "p_low", "p_high")]) ** -2.0
        for fit in (fast, kernels)
    ]
    with np.errstate(invalid="ignore"):
        shift = np.nan_to_num(abs(strengths[0] - strengths[1]) / strengths[1][1])
    assert shift[0].max() < 5e-4 and shift[1:].max() < 0.03
    for name, tolerance in {"chi2": 2e-3, "sigma_angle": 1e-3, "length": 1e-9}.items():
        np.testing.assert_allclose(fast[name], kernels[name], rtol=tolerance)
    for name in ("direction_x", "direction_y", "direction_z"):
        np.testing.assert_allclose(fast[name], kernels[name], atol=1e-4)


@pytest.mark.parametrize(
    ("detector", "make", "axes", "options"),
    [
        ("lar", in_bulk, "xyz", {"sigma": 0.05}),
        ("lar", in_bulk, "xyz", {"sigma": [0.03, 0.05, 0.08], "direction": "backward"}),
        ("silicon", in_stack, "xyz", {}),
        ("silicon", in_stack, "xyz", {"sigma": [0.007, 0.01], "paraxial": True}),
        ("silicon", in_stack, "yz", {"sigma": [0.01, 0.007], "direction": "backward"}),
    ],
)
def test_it_equals_the_kernels(detector, make, axes, options):
    rng, settings = np.random.default_rng(0), Settings.of(detector, model="paper", **options)
    tracks = as_tracks([make(rng) for _ in range(300)])
    if axes == "yz":
        tracks = replace(tracks, points=tracks.points * [0, 1, 1], axes=axes)
    fast = fit_by_shortcut(tracks, settings)
    assert set(fast["status"]) == {"ok", "straight"}
    assert_same(fast, _by_kernels(tracks, settings))


def spoiled(points, row, value):
    points = points.copy()
    points[row] = value
    return points


@pytest.mark.parametrize(("detector", "pitch"), [("lar", 0.3), ("silicon", 1.0)])
def test_tracks_that_need_care_are_left_to_the_kernels(detector, pitch):
    settings = Settings.of(detector, model="paper")
    sigma = float(settings.detector.sigma.max())
    good = paper_track(np.random.default_rng(1), 300, np.full(49, pitch), sigma) + 500
    bad = [good[:0], good[:2], np.repeat(good[:25], 2, axis=0), np.roll(good, 25, axis=0)]
    for row in (0, 1, 30, -1):
        bad += [spoiled(good, row, value) for value in (np.nan, -np.inf, 0, -999, 1e30)]
        bad += [spoiled(good, (row, 1), 999.9)]
    if detector == "silicon":
        bad += [np.delete(good, 20, axis=0), spoiled(good, (20, 2), good[20, 2] + 0.3)]
        bad += [paper_track(np.random.default_rng(2), 300, np.ones(60), sigma)]
    past_a_marker = good + np.array([0, 0, 499 - 20 * pitch])
    tracks = as_tracks([good, past_a_marker, good - good[0], *bad])
    assert list(fit_by_shortcut(tracks, settings)["status"]) == ["ok"] * 3 + ["failed"] * len(bad)
    assert_same(jt.fit(tracks, detector, model="paper").columns, _by_kernels(tracks, settings))


def test_exact_hits_give_the_closed_form_whichever_way_they_take():
    rng, steps = np.random.default_rng(3), np.full(49, 0.3)
    tracks = [paper_track(rng, p, steps, 0.0) + 0.5 for p in np.geomspace(10, 1e4, 40)]
    angles = np.diff(np.array(tracks)[..., :2], 2, axis=1) / 0.3
    expected = 13.6 * np.sqrt(0.3 / 14 / (angles**2).mean((1, 2)))
    for sigma in (0.0, 1e-7):
        fit = jt.fit(tracks, "lar", model="paper", paraxial=True, sigma=sigma)
        np.testing.assert_allclose(fit.p, expected, rtol=1e-4)


def test_a_row_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(4)
    tracks = as_tracks([in_stack(rng) for _ in range(8000)])
    whole, some = jt.fit(tracks, "silicon", model="paper"), rng.permutation(8000)[:200]
    part = jt.fit(tracks.take(some), "silicon", model="paper")
    for name in whole:
        np.testing.assert_array_equal(part[name], whole[name][some])
    assert not np.shares_memory(whole.track_id, tracks.keys["track_id"])


def test_only_the_plain_paper_model_takes_it():
    tracks, lar = as_tracks([in_bulk(np.random.default_rng(5))]), jt.get_detector("lar")
    paper = Settings.of(lar, model="paper")
    assert has_shortcut(tracks, paper)
    assert not has_shortcut(replace(tracks, sigma=0 * tracks.points + 0.1), paper)
    changes = [{"model": "gaussian"}, {"unordered": True}, {"prior": abs}]
    changes += [{"detector": lar.replace(correlation=0.3)}]
    changes += [{"detector": jt.get_detector("silicon").replace(floating=False)}]
    assert not any(has_shortcut(tracks, replace(paper, **change)) for change in changes)


def test_the_elementary_functions_equal_the_library():
    from numba import vectorize

    from jaxtrack.estimate.native.elementary import exp, log

    x = np.random.default_rng(6).uniform(-690, 690, 10_000)
    np.testing.assert_allclose(vectorize(lambda x: exp(x))(x), np.exp(x), rtol=1e-13)
    np.testing.assert_allclose(vectorize(lambda x: log(x))(np.exp(x)), x, rtol=1e-15, atol=1e-13)
