"""A hit that lies off its track costs no more than a missing one, however far off it lies."""

import numpy as np
import pytest

import jaxtrack as jt

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")
PLANES = 16


def shifts(tracks, detector, places, offset):
    """Of each 1 / p, in its errors, from the fit that lacks those hits."""
    spoilt, lacking = tracks.copy(), tracks.copy()
    spoilt[:, places, :2] += offset * np.array([1, -0.7])[: len(places), None]
    lacking[:, places] = np.nan
    fit, ideal = jt.fit(spoilt, detector), jt.fit(lacking, detector)
    assert np.mean(fit.status == "ok") > 0.97
    return (1 / fit.p - 1 / ideal.p) / (1 / ideal.p_low - 1 / ideal.p)


@pytest.fixture(scope="module")
def pixels():
    """Their scattering moves a hit by 0.01 cm. So a stray could be taken for three hard kicks."""
    made = jt.simulate("silicon", 150, tracks=128, seed=3, model="gaussian")
    return np.array([points[:PLANES] for points in made])


@pytest.mark.parametrize("offset", [0.1, 0.3, 1, 3, 30])
@pytest.mark.parametrize("place", [1, 2, 8, -2])
def test_one_stray(pixels, place, offset):
    moved = shifts(pixels, "silicon", [place], offset)
    assert abs(np.median(moved)) < 0.3 and np.mean(abs(moved) < 1) > 0.9


@pytest.mark.parametrize("places", [[0], [-1], [7, 8]])
@pytest.mark.parametrize("offset", [1, 3])
def test_a_far_stray_at_an_end_or_two_in_a_row(pixels, places, offset):
    moved = shifts(pixels, "silicon", places, offset)
    assert abs(np.median(moved)) < 0.3 and np.mean(abs(moved) < 1) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.5, 3])
def test_a_stray_strip(offset):
    made = jt.simulate("strips", 500, tracks=128, seed=3, model="gaussian")
    tracks = np.array([points for points in made if len(points) == made.n_hits.max()])
    moved = shifts(tracks, "strips", [tracks.shape[1] // 2], offset)
    assert abs(np.median(moved)) < 0.3 and np.mean(abs(moved) < 1) > 0.9


def test_good_hits_are_seldom_taken_for_strays():
    made = jt.simulate("silicon", 50, tracks=500, seed=4)
    assert jt.fit(made, "silicon").n_stray.sum() < 2e-3 * len(made.points)
