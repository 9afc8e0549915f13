"""Pictures and the report for a stack that has pixels with slopes, and strips at three angles."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtrack as jt
from jaxtrack import plot
from jaxtrack.plot.report import bound
from jaxtrack.plot.track_view import from_chord, pulls_by_view
from jaxtrack.runtime.settings import Settings

STACK = jt.Detector.stack(
    z=np.arange(24.0),
    thickness=0.05,
    material="silicon",
    sigma=0.01,
    measures=["xy", "x", "y", 70] * 6,
    sigma_slope=[0.003, 0, 0, 0] * 6,
)


@pytest.fixture(scope="module")
def given():
    return jt.simulate(STACK, 300.0, model="paper", direction=(0.05, -0.03, 1), seed=2)


@pytest.fixture(scope="module")
def track(given):
    return jt.examine(given, STACK, model="paper")


@pytest.mark.slow
def test_a_strip_is_drawn_once_at_its_distance_from_the_path(track, given):
    view = from_chord(track)
    drawn = np.tile([[True, True], [True, False], [False, True], [False, True]], (6, 1))
    assert_array_equal(np.isfinite(view.hits), drawn)
    assert_array_equal(np.isfinite(pulls_by_view(track)), drawn)
    position, direction = track.smoothed.position, track.smoothed.direction
    x, y, _ = (position + direction * (given.points - position)[:, 2:] / direction[:, 2:]).T
    cos, sin = np.cos(np.radians(70)), np.sin(np.radians(70))
    stereo = (given.hit_columns["u"] - x * cos - y * sin) * sin
    offsets = view.hits - view.path
    assert_allclose(offsets[1::4, 0], (given.points[:, 0] - x)[1::4], atol=3e-4)
    assert_allclose(offsets[3::4, 1], stereo[3::4], atol=3e-4)


@pytest.mark.slow
def test_slopes_and_stray_strips_are_drawn(track, given):
    measured = np.stack([given.hit_columns["tx"], given.hit_columns["ty"]], axis=1)
    assert_allclose(track.slopes, measured)
    smoothed = track.smoothed.direction[:, :2] / track.smoothed.direction[:, 2:]
    room = 0.003**2 - track.smoothed.covariance[::4, :, 1, 1]
    assert_allclose(track.slope_pulls[::4], (measured - smoothed)[::4] / room**0.5, atol=0.05)

    strayed = replace(track, strays=np.array([[np.nan, 0.5, 10], [np.nan, np.nan, 15]]))
    view = from_chord(strayed)
    assert_array_equal(np.isfinite(view.strays), [[False, True], [False, False]])
    assert_allclose(view.strays_along, [10, 15], atol=0.1)
    titles = [axes.get_title("left") for axes in plot.plot_track(strayed).axes]
    assert sum("slopes" in title for title in titles) == 2


@pytest.mark.parametrize(
    ("name", "ndf", "direction_y", "views", "with_slopes"),
    [
        ("strips", 16, 0.1, 2, False),
        ("emulsion", 76, 0.1, 2, True),
        ("emulsion", 38, 0, 1, True),
        ("emulsion", 36, 0.1, 2, False),
    ],
)
def test_the_bound_is_for_what_the_hits_measured(
    name, ndf, direction_y, views, with_slopes, monkeypatch
):
    def resolution(detector, p, **options):
        assert (options["views"], detector.sigma_slope is not None) == (views, with_slopes)
        return jt.theory.Resolution(*[0 * p] * 8)

    monkeypatch.setattr(bound, "resolution", resolution)
    row = {"p_true": 2e3, "p_range": np.nan, "n_hits": 20, "ndf": ndf}
    row |= {"direction_x": 0.1, "direction_y": direction_y, "direction_z": 0.99}
    rows = {key: np.full(3, value) for key, value in row.items()}
    assert bound.median_bounds([rows], Settings.of(name)) == 0
