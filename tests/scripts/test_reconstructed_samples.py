"""The readouts, on steps made up here, and the distortions, on straight tracks."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scripts import distortions, samples
from scripts.geant4_steps import COLUMNS, read_events, write_steps
from scripts.readout import centroids, read_out, voxels, with_delta_rays
from scripts.smear import XYZ

DATA = Path(__file__).parent.parent / "data"


def ray(track, parent, pdg, start, step, count):
    """Steps of 0.2 MeV each."""
    points = np.add(start, np.outer(np.arange(count + 1), step))
    ids = np.tile([7, track, parent, pdg], (count, 1))
    return np.c_[ids, points[:-1], points[1:], np.tile([0.2, 500], (count, 1))]


@pytest.fixture
def events(tmp_path):
    """A muon of 30 cm, a delta ray of 3 cm at right angles to it, and a decay electron's shower."""
    rays = [
        ray(1, 0, 13, (0, 0, 0), (0, 0, 0.1), 300),
        ray(2, 1, 11, (0, 0, 15.15), (0.1, 0, 0), 30),
        ray(3, 1, 11, (0, 0, 30), (0, 0.1, 0), 50),
        ray(4, 3, 11, (0, 2, 30), (0.1, 0, 0), 10),
    ]
    np.vstack(rays).astype(np.float32).tofile(tmp_path / "steps")
    return list(read_events(tmp_path / "steps"))


def off_axis(hits):
    points = hits[XYZ].to_numpy() - hits[XYZ].mean().to_numpy()
    along = np.linalg.svd(points, full_matrices=False)[2][0]
    return np.linalg.norm(np.cross(points, along), axis=1)


def test_delta_rays_stay_and_decay_products_go(events):
    assert list(events[0]) == COLUMNS
    assert set(with_delta_rays(events[0])["track"]) == {1, 2}


def test_centroids_take_the_charge_within_a_centimetre(events):
    hits, truth = read_out(events, centroids, seed=1)
    assert truth.to_numpy().tolist() == [[7, 500, False]]
    assert len(hits) in (100, 101)
    assert hits["energy"].sum() == pytest.approx(0.2 * (300 + 10), rel=0.015)
    assert hits["energy"].argmax() == off_axis(hits).argmax() == 50


def test_voxels_keep_the_whole_delta_ray_and_begin_at_an_end(events):
    hits, _ = read_out(events, voxels, seed=1)
    assert 0.9 < hits["energy"].sum() / (0.2 * 330) < 1.01
    assert off_axis(hits).max() == pytest.approx(3, abs=0.4)
    from_first = np.linalg.norm(hits[XYZ] - hits[XYZ].iloc[0], axis=1)
    assert from_first.max() == pytest.approx(30, abs=0.5)
    assert abs(np.corrcoef(from_first, np.arange(len(hits)))[0, 1]) < 0.2


def straight(direction=(0, 0, 1), tracks=100, count=1334):
    points = np.tile(np.outer(0.3 * np.arange(count), direction), (tracks, 1))
    table = pd.DataFrame(points, columns=XYZ)
    return table.assign(track_id=np.repeat(np.arange(tracks), count))


def shifts(distortion, direction=(0, 0, 1)):
    """(tracks, hits, 3)"""
    hits = straight(direction)
    return (distortion(hits, 1)[XYZ] - hits[XYZ]).to_numpy().reshape(100, -1, 3).round(9)


@pytest.mark.parametrize("distortion", distortions.DISTORTIONS.values())
def test_a_distortion_depends_on_its_seed_and_on_no_other_track(distortion):
    hits = pd.read_parquet(DATA / "lar_centroids.parquet").query("track_id < 3")
    before, changed = hits.copy(), distortion(hits, 1)
    pd.testing.assert_frame_equal(hits, before)
    assert set(hits) <= set(changed) and not changed.equals(distortion(hits, 2))
    alone = distortion(hits.query("track_id == 2"), 1)
    np.testing.assert_array_equal(alone, changed.query("track_id == 2"))


def test_wandering_adds_10_mrad_between_chords_of_14_cm():
    shift = shifts(distortions.wandering)
    assert np.diff(shift[:, ::47], 2, axis=1).std() / 14.1 == pytest.approx(0.01, rel=0.05)
    assert np.diff(shift, 2, axis=1).std() < 0.004


def test_drifting_has_its_size_and_length_along_each_axis():
    shift = shifts(distortions.drifting)
    np.testing.assert_allclose(shift.std((0, 1)), [0.04, 0.08, 0.15], rtol=0.06)
    length = 2 * 0.3 * shift.var((0, 1)) / np.diff(shift, axis=1).var((0, 1))
    np.testing.assert_allclose(length, [2, 8, 25], rtol=0.12)


def test_steps_are_few_and_only_some_leave_a_gap():
    jumps = np.diff(shifts(distortions.stepped), axis=1)
    jumps = jumps[jumps.any(axis=2)]
    assert (len(jumps) / 100, jumps.std()) == pytest.approx((5, 0.15), rel=0.15)
    assert len(distortions.broken(straight(), 1)) == 100 * (1334 - 7)
    by_module = distortions.modules(straight(), 1).groupby(["track_id", "module"])["x"]
    assert by_module.nunique().max() == 1 and by_module.size().max() == 204
    assert by_module.first().std() == pytest.approx(0.2, rel=0.1)


def test_heavy_tails_depend_on_the_direction():
    quartile = 0.765  # of Student's t with 3 degrees of freedom
    for direction, scales in (((1, 0, 0), [0.02, 0.12, 0.12]), ((0, 0, 1), [0.02, 0.22, 0.02])):
        size = np.abs(shifts(distortions.heavy_tailed, direction))
        np.testing.assert_allclose(np.median(size, (0, 1)) / quartile, scales, rtol=0.05)
        assert np.mean(size > 5.84 * np.array(scales)) == pytest.approx(0.01, rel=0.1)


def test_the_bundled_voxels_are_a_metre_of_track_that_starts_at_its_first_row():
    cloud = pd.read_parquet(DATA / "lar_voxels.parquet")
    tracks = (track[XYZ].to_numpy() for _, track in cloud.groupby("track_id"))
    reach = [np.linalg.norm(points - points[0], axis=1).max() for points in tracks]
    assert np.median(reach) == pytest.approx(100, abs=1)


def test_without_geant4_the_cure_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match="micromamba create"):
        samples.make_samples(tmp_path, ["lar_pions"], seed=1, scale=0.001)


@pytest.mark.skipif(not shutil.which("geant4-config"), reason="needs Geant4 and its data sets")
def test_geant4_muons_have_the_published_range_and_leave_their_energy(tmp_path):
    write_steps(tmp_path / "steps", "muon", 40, 176.4, 176.4, 100, 1)
    hits, truth = read_out(read_events(tmp_path / "steps"), centroids, seed=1)
    assert truth["stops"].all()
    # PDG: 100 MeV of kinetic energy carries a muon through 42.5 g/cm2 of liquid argon.
    assert 0.3 * (len(hits) / 40 - 0.5) == pytest.approx(42.5 / 1.396, rel=0.02)
    assert hits["energy"].sum() / 40 == pytest.approx(100, rel=0.02)
