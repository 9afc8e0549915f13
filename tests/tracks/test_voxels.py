"""Thick clouds, against the path that made them."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxtrack.errors import InputError
from jaxtrack.ordering import rough_curve
from jaxtrack.ordering.clouds import MOST_HITS, order
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.container import joined_hits
from tests.tracks.clouds import STEP, muon, residuals, voxels, with_delta_rays

OBLIQUE = [0.4, -0.55, 0.73]


def cloud(seed=0, direction=OBLIQUE, pitch=0.3, diffusion=0.07, **options):
    rng = np.random.default_rng(seed)
    path, deposit = muon(rng, direction, **options)
    return path, as_tracks(voxels(rng, *with_delta_rays(rng, path, deposit), pitch, diffusion))


def rms(offsets, over=1):
    """The error of a point in each view, judged by means over so many points."""
    means = offsets[: len(offsets) // over * over].reshape(-1, over, 3).mean(axis=1)
    return np.sqrt(over * (means**2).sum(axis=1).mean() / 2)


@pytest.mark.parametrize("pitch", [0.15, 0.3, 0.6])
@pytest.mark.parametrize("weighted", [True, False])
def test_slices_follow_the_path_with_small_independent_errors(pitch, weighted):
    path, tracks = cloud(pitch=pitch, length=400)
    found = order(tracks if weighted else replace(tracks, hit_columns={}), sigma=0.1)
    along, offsets = residuals(found.points, path)
    assert (np.diff(along) > 0).all()
    assert len(along) > 0.85 * 400 / (3 * pitch)
    assert rms(offsets) < (0.14 if weighted else 0.21) * pitch  # a voxel's own is 0.29 or more
    assert rms(offsets, over=10) < 1.3 * rms(offsets)
    assert np.quantile(np.linalg.norm(offsets, axis=1), 0.99) < 4.5 * rms(offsets)  # Gaussian: 3


@pytest.mark.parametrize("direction", [[0, 0, 1], [0.02, 0.6, 0.8]])
def test_the_lattice_leaves_no_staircase(direction):
    """Plain centres of charge are off by 0.06 cm on this scale."""
    path, tracks = cloud(direction=direction, length=400)
    assert rms(residuals(order(tracks, sigma=0.1).points, path)[1], over=10) < 0.035


def test_real_bends_keep_their_size():
    rng = np.random.default_rng(1)
    path, deposit = muon(rng, OBLIQUE, length=400)
    aside = np.cross(OBLIQUE, [0, 0, 1]) / np.hypot(*OBLIQUE[:2])
    bent = path + 0.05 * np.sin(np.arange(len(path)) * STEP)[:, None] * aside
    along, offsets = residuals(order(as_tracks(voxels(rng, bent, deposit)), sigma=0.1).points, path)
    assert 2 * np.mean(offsets @ aside * np.sin(along)) == pytest.approx(0.05, rel=0.12)


def test_a_stopping_track_keeps_its_range():
    lengths = []
    for seed in range(6):
        path, tracks = cloud(seed, length=60, stops=True)
        points = order(tracks, sigma=0.1).points
        assert rms(residuals(points, path)[1]) < 0.04
        lengths.append(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())
    assert np.mean(lengths) == pytest.approx(60, abs=0.3)


def curled(turn, straight=0, seed=6):
    """A metre of track that goes straight for so many cm, and then turns through this angle."""
    rng = np.random.default_rng(seed)
    angle = turn * np.clip((np.arange(0, 100, STEP) - straight) / (100 - straight), 0, 1)
    path = STEP * np.cumsum(np.c_[np.sin(angle), 0 * angle, np.cos(angle)], axis=0)
    path = Rotation.from_rotvec([0.3, 0.5, 0.1]).apply(path)
    deposit = STEP * 1.7 * rng.gamma(2, 0.5, len(path))
    return path, as_tracks(voxels(rng, *with_delta_rays(rng, path, deposit)))


@pytest.mark.parametrize(("turn", "straight"), [(0, 0), (0.3, 0), (np.pi, 0), (5, 0), (np.pi, 85)])
def test_straight_and_bent_clouds_are_followed_from_end_to_end(turn, straight):
    path, tracks = curled(turn, straight)
    along, offsets = residuals(order(tracks, sigma=0.1).points, path)
    assert (np.diff(along) > 0).all()
    assert along[[0, -1]] == pytest.approx([0, 100], abs=0.6)
    assert len(along) > 0.85 * 100 / 0.9
    assert rms(offsets) < 0.14 * 0.3


def test_most_straight_clouds_need_no_graph():
    with patch.object(rough_curve, "backbone", wraps=rough_curve.backbone) as graph:
        for seed in range(10):
            order(curled(0, seed=seed)[1], sigma=0.1)
    assert graph.call_count <= 3


def test_a_track_has_the_same_points_alone_and_among_others():
    clouds = [curled(turn, seed=seed)[1] for seed, turn in enumerate([0, 4, 0.2, 0, 3])]
    clouds += [cloud(direction=[0, 0, 1])[1], cloud(pitch=0.1, diffusion=0.25, length=20)[1]]
    together = order(joined_hits(clouds), sigma=0.1)
    for number, tracks in enumerate(clouds):
        rows = np.r_[0, len(tracks.points) - 1 : 0 : -1]
        alone = order(tracks.with_rows(rows, tracks.offsets), sigma=0.1)
        np.testing.assert_array_equal(together[number], alone.points)


def test_a_cloud_many_voxels_wide():
    path, tracks = cloud(pitch=0.1, diffusion=0.25, length=60)
    along, offsets = residuals(order(tracks, sigma=0.1).points, path)
    assert (np.diff(along) > 0).all()
    assert np.ptp(along) > 59
    assert rms(offsets) < 0.07


def test_a_lattice_that_is_turned_or_flat():
    path, tracks = cloud()
    turn = Rotation.from_rotvec([0.3, 0.5, 0.1])
    found = order(as_tracks(turn.apply(tracks.points)), sigma=0.1)
    assert rms(residuals(turn.inv().apply(found.points), path)[1]) < 0.045

    rng = np.random.default_rng(2)
    path, deposit = muon(rng, [0.6, 0, 0.8])
    path[:, 1] = 0.15
    pixels = voxels(rng, path, deposit, diffusion=[0.07, 0, 0.07])
    found = order(as_tracks({name: pixels[name] for name in ("x", "z", "energy")}), sigma=0.1)
    assert not found.points[:, 1].any()
    assert rms(residuals(found.points, path * [1, 0, 1])[1]) < 0.025


def test_only_the_first_row_matters_and_neither_sigma_nor_other_tracks():
    path, tracks = cloud(length=60)
    alone, count = order(tracks, sigma=0.1).points, len(tracks.points)
    rows = np.random.default_rng(3).permutation(count)
    rows = np.roll(rows, -np.linalg.norm(tracks.points[rows] - path[-1], axis=1).argmin())
    odd = as_tracks([path[::20], np.empty((0, 3)), np.zeros((99, 3)), 1e8 * np.eye(3)])
    odd.hit_columns["energy"] = np.full(len(odd.points), np.nan)
    batch = joined_hits([cloud(1, length=60)[1], odd, tracks.with_rows(rows, tracks.offsets)])
    found = order(batch, sigma=0.01)
    assert found.n_hits[1:5].tolist() == [100, 0, 1, 3]
    np.testing.assert_allclose(found[5], alone[::-1], rtol=0, atol=1e-9)


def test_a_slice_has_the_energy_and_the_error_of_its_voxels():
    z, x = np.divmod(np.arange(600), 2)
    tracks = as_tracks({"x": x, "y": 0 * x, "z": z, "energy": 1 + x, "sigma": 0.3 + 0 * x})
    found = order(tracks, sigma=0.1)
    np.testing.assert_allclose(found.points[5:-5, 0], 2 / 3, atol=1e-3)
    assert np.median(found.hit_columns["energy"]) == 9
    assert np.median(found.sigma) == pytest.approx(0.3 * np.sqrt(15) / 9)


def test_modules_that_overlap_stay_apart():
    rng = np.random.default_rng(4)
    path, deposit = muon(rng, OBLIQUE, length=90)
    shift, parts = np.array([0.5, 0.4, 0]), []
    for module, steps in ((7, slice(1100)), (2, slice(1000, 2000)), (7, slice(2000, None))):
        parts.append(as_tracks(voxels(rng, path[steps] + shift * (module == 2), deposit[steps])))
        parts[-1].hit_columns["module"] = np.full(len(parts[-1].points), module)
    hits = joined_hits(parts)
    found = order(replace(hits, offsets=hits.offsets[[0, -1]], keys={}), sigma=0.1)
    module = found.hit_columns["module"]
    assert module[np.diff(module, prepend=0) != 0].tolist() == [7, 2, 7]
    offsets = residuals(found.points - shift * (module == 2)[:, None], path)[1]
    assert np.linalg.norm(offsets, axis=1).max() < 0.15


def test_thin_hits_with_energies_stay_as_they_are():
    rng = np.random.default_rng(5)
    points = rng.normal(muon(rng, OBLIQUE)[0][::10], 0.05)
    tracks = replace(as_tracks(points), hit_columns={"energy": rng.gamma(2, size=len(points))})
    np.testing.assert_array_equal(order(tracks, sigma=0.05).points, points)


def test_too_many_hits_for_one_track():
    with pytest.raises(InputError, match="no track id"):
        order(as_tracks(np.zeros((MOST_HITS + 1, 3))), sigma=0.1)
