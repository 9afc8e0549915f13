from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.cleaning import clean


def line(start=(30, -80, 12), size=60):
    noise = np.random.default_rng(0).normal(0, 0.1, (size, 3))
    return np.arange(size)[:, None] * [0.1, -0.2, 0.2] + start + noise


def test_good_tracks_are_not_copied():
    tracks = as_tracks([line(), line((1e6, 1e6, 1e6)), line(size=40_000)])
    assert clean(tracks) is tracks


@pytest.mark.parametrize(
    "marker", [np.nan, np.inf, -np.inf, -999, 999, -9999, np.float32(-999.9), 1e30, -1e308, 2**31]
)
@pytest.mark.parametrize("axes", [[1], [0, 1, 2]])
def test_unset_points_are_left_out(marker, axes):
    rows = [0, 7, 8, *range(30, 60)]
    points = line()
    points[np.ix_(rows, axes)] = marker
    np.testing.assert_array_equal(clean(as_tracks(points)).points, np.delete(line(), rows, axis=0))


@pytest.mark.parametrize("marker", [0, -1, -99])
def test_a_far_point_of_equal_coordinates_is_unset(marker):
    points = line()
    points[5] = marker
    assert len(clean(as_tracks(points)).points) == 59


@pytest.mark.parametrize("place", [(-999, 3, 4), (-999, -999, -999), (0, 0, 0), (1, 2, 1000)])
@pytest.mark.parametrize("row", [0, 20, 59])
def test_a_track_may_pass_through_a_marker(place, row):
    points = line() - line()[row] + place
    assert len(clean(as_tracks(points)).points) == 60


def test_repeats_go_but_not_across_tracks():
    a = line(size=4)
    interrupted = np.array([a[3], [np.nan] * 3, a[3]])
    found = clean(as_tracks([np.repeat(a, 2, axis=0), [], interrupted, np.full((5, 3), -999)]))
    assert found.n_hits.tolist() == [4, 0, 1, 0]
    np.testing.assert_array_equal(found[0], a)


def test_unusable_errors():
    sigma = np.tile([0.1, 0.1, 0.0], (6, 1))
    sigma[1:5, 0] = 0, -1, np.nan, np.inf
    found = clean(replace(as_tracks(line(size=6)), sigma=sigma))
    np.testing.assert_array_equal(found.points, line(size=6)[[0, 5]])
    assert found.sigma.shape == (2, 3)


values = st.sampled_from([0.0, 1.0, -999.0, -998.5, 9999.0, 1e30]) | st.floats()
clouds = st.lists(st.tuples(values, values, values), max_size=8).map(
    lambda rows: np.reshape(rows, (-1, 3))
)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.lists(clouds, min_size=1, max_size=4))
def test_each_track_is_cleaned_as_if_alone(pieces):
    found = clean(as_tracks(pieces))
    assert np.isfinite(found.points).all()
    for index, piece in enumerate(pieces):
        np.testing.assert_array_equal(found[index], clean(as_tracks([piece])).points)
        assert np.diff(found[index], axis=0).any(axis=1).all()
