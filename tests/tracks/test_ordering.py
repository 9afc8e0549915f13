from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtrack.ordering.clouds import order
from jaxtrack.tables.convert import as_tracks

SIGMA = 0.1


def arc(pitch, turn, length=30):
    """Points on a circle that turns through this angle."""
    angle, radius = np.arange(0, length, pitch) / length * turn, length / turn
    return radius * np.stack([1 - np.cos(angle), 0.1 * angle, np.sin(angle)], axis=1)


def ordered_rows(points, seed=0, first=0, sigma=SIGMA, **options):
    """Shuffle all but the first row, order, and tell which row went where."""
    rng = np.random.default_rng(seed)
    rows = np.append(first, rng.permutation(np.delete(np.arange(len(points)), first)))
    cloud = replace(as_tracks(points[rows]), sigma=np.tile(rows[:, None], 3))
    return order(cloud, sigma=sigma, **options).sigma[:, 0]


def smeared(points, seed=1):
    return points + np.random.default_rng(seed).normal(0, SIGMA, points.shape)


@pytest.mark.parametrize("turn", [0.01, np.pi, 5])
@pytest.mark.parametrize(("pitch", "swap"), [(0.03, 18), (0.1, 5), (0.3, 1), (2, 0)])
@pytest.mark.parametrize("gap", [0, 3])
def test_only_close_neighbours_are_swapped(turn, pitch, swap, gap):
    """Hits change places only if noise of a few errors can swap them."""
    points = arc(pitch, turn)
    points = smeared(np.delete(points, slice(int(10 / pitch), int((10 + gap) / pitch)), axis=0))
    rows = ordered_rows(points)
    assert len(rows) >= len(points) - 1
    assert np.abs(np.argsort(rows) - np.arange(len(rows))).max() <= swap


def test_it_starts_from_the_end_nearest_the_first_row():
    points = smeared(arc(1, 1))
    assert ordered_rows(points, first=25).tolist() == list(range(30))[::-1]


@pytest.mark.parametrize("root", [50, 92])
def test_a_delta_ray_is_trimmed_even_if_it_outruns_the_track(root):
    track = arc(0.3, 0.01)
    ray = track[root] + np.arange(1, 16)[:, None] * 0.3 * np.array([0.8, 0, 0.6])
    rows = ordered_rows(smeared(np.concatenate([track, ray])))
    assert set(range(100)) <= set(rows)
    assert rows.max() < 103


def test_noise_across_the_track_stays_uncorrelated():
    """Going by nearest neighbours would make successive errors alike, which mimics scattering."""
    points = smeared(np.arange(5000)[:, None] * [0, 0, SIGMA])
    across = points[ordered_rows(points), :2]
    correlation = np.mean(across[1:] * across[:-1]) / SIGMA**2
    assert abs(correlation) < 3 / np.sqrt(across.size)


@pytest.mark.parametrize("planes", [False, True])
def test_planes(planes):
    slopes = np.random.default_rng(2).normal(0, 0.05, (40, 2)).cumsum(axis=0)
    points = np.c_[slopes.cumsum(axis=0), np.arange(40)]
    points = np.vstack([points, points[20] + [1.5, 0, 0]])
    assert ordered_rows(points, sigma=0.007, planes=planes).tolist() == list(range(40))


def test_strips_keep_their_hits():
    points = np.arange(20.0)[:, None] * [0.1, -0.2, 1]
    points[::2, 0] = points[1::2, 1] = np.nan
    assert ordered_rows(points, planes=True).tolist() == list(range(20))


values = st.integers(-3, 3).map(float) | st.floats()


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.lists(st.tuples(values, values, values), max_size=30), st.sampled_from([1e-3, 0.1, 10]))
def test_any_cloud_gives_some_of_its_own_hits(rows, sigma):
    found = order(as_tracks([np.reshape(rows, (-1, 3))]), sigma=sigma)
    hits = list(map(tuple, found[0]))
    assert len(set(hits)) == len(hits)
    assert set(hits) <= set(rows)
