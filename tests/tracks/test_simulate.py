import numpy as np
import pytest

import jaxtrack as jt

ARGON = jt.get_detector("lar").replace(sigma=0, length=60)
SILICON = jt.get_detector("silicon")


def regular(tracks):
    return tracks.points.reshape(len(tracks), -1, 3)


def test_papers_model_has_its_second_differences():
    tracks = jt.simulate("silicon", 100, tracks=4000, model="paper", paraxial=True, views=1)
    points = regular(tracks)
    assert tracks.axes == "xz" and tracks.stops is None and (tracks.p_true == 100).all()
    assert (points[..., 2] == np.arange(56)).all() and not points[..., 1].any()
    second = np.diff(points[..., 0], 2)
    found = [np.mean(second[:, :50] * second[:, lag : 50 + lag]) for lag in range(4)]
    expected = 0.007**2 * np.array([6, -4, 1, 0]) + [0.136**2 * 0.05 / 9.4, 0, 0, 0]
    assert found == pytest.approx(expected, abs=5e-6)


def test_papers_model_shares_a_gap_between_its_ends():
    stack = jt.Detector.stack(z=[0, 2, 12], thickness=0, material="air", sigma=0, medium="water")
    points = regular(jt.simulate(stack, 1e4, tracks=10000, model="paper"))
    expected = 1.36e-3**2 / 36.08 * (1 * 12**2 + (1 + 5) * 10**2)
    assert points[:, 2, :2].var() == pytest.approx(expected, rel=0.035)


def test_gaussian_model_spreads_through_inclined_layers_and_medium():
    layers = {"z": [-5, 0, 3, 10], "thickness": [1, 0.5, 0.5, 0], "active": [0, 1, 0, 1]}
    material = ["lead", "silicon", "lead", "silicon"]
    stack = jt.Detector.stack(**layers, material=material, sigma=0, medium="water")
    p = 1e5
    points = regular(jt.simulate(stack, p, tracks=20000, model="gaussian", direction=(3, 0, 4)))
    pieces = [(0, 0.5, 9.366), (0.5, 3, 36.08), (3, 3.5, 0.5612), (3.5, 10, 36.08)]
    lever = sum(((10 - a) ** 3 - (10 - b) ** 3) / 3 / x0 for a, b, x0 in pieces) / 0.8**3
    assert points[:, 1].mean(axis=0) == pytest.approx([7.5, 0, 10], abs=1e-4)
    expected = (13.6 / p) ** 2 * lever * np.array([1 / 0.8**2, 1])
    assert points[:, 1, :2].var(axis=0) == pytest.approx(expected, rel=0.035)


def test_bulk_tracks_go_any_way_and_stop_at_their_range():
    direction = np.array([[1, 2, -2], [0, 0, -3], [0, 3, 0]]) / 3
    p = [199.4, 127.6, 5000]
    tracks = jt.simulate(ARGON, p, model="gaussian", direction=direction, mark_stops=True)
    steps = [np.diff(tracks[i], axis=0) for i in range(3)]
    lengths = [np.linalg.norm(step, axis=1) for step in steps]
    assert tracks.stops.tolist() == [True, True, False]
    # The first two are the Particle Data Group's ranges.
    expected = [54.73 / 1.396, 20.04 / 1.396, 59.7]
    assert [length.sum() for length in lengths] == pytest.approx(expected, rel=0.01)
    assert lengths[0][:-1] == pytest.approx(0.3, rel=1e-9)
    assert np.array([step[0] / 0.3 for step in steps]) == pytest.approx(direction, abs=0.05)


def test_hit_errors_by_axis_and_correlated():
    detector = ARGON.replace(sigma=[0.1, 0.2, 0.3], correlation=0.6, density_scale=0)
    errors = regular(jt.simulate(detector, 100, tracks=3000, model="gaussian"))
    errors = (errors - np.outer(np.arange(200), [0, 0, 0.3])) / detector.sigma
    assert errors[:, 0].std(axis=0) == pytest.approx(1, rel=0.05)
    for lag in range(3):
        product = errors[:, :190] * errors[:, lag : 190 + lag]
        assert product.mean(axis=(0, 1)) == pytest.approx(0.6**lag, abs=0.015)


def chord_angles(tracks, hits, pairs):
    enough = tracks.take(tracks.n_hits > 2 * hits * pairs)
    rows = enough.offsets[:-1, None] + hits * np.arange(2 * pairs + 1)
    chords = np.diff(enough.points[rows], axis=1)
    chords /= np.linalg.norm(chords, axis=2, keepdims=True)
    return np.linalg.norm(chords[:, 1::2] - chords[:, ::2], axis=2)


def test_protons_in_argon_match_geant4():
    """Geant4 11.4, option 4, no nuclear collisions: 600 protons of 800 MeV/c."""
    tracks = jt.simulate(ARGON, 800, tracks=2000, particle="proton")
    ranges = [np.linalg.norm(np.diff(tracks[i], axis=0), axis=1).sum() for i in range(2000)]
    assert np.mean(ranges) == pytest.approx(49.80, rel=0.01)
    assert np.std(ranges) == pytest.approx(0.499, rel=0.1)
    quantiles = np.quantile(chord_angles(tracks, 20, 3), [0.25, 0.5, 0.9])
    assert quantiles == pytest.approx([0.01344, 0.02145, 0.04307], rel=0.05)


def test_electrons_in_silicon_match_geant4():
    """Geant4 11.4, standard physics, no radiation: 3000 electrons of 100 MeV/c."""
    tracks = jt.simulate(SILICON.with_sigma(0), 100, tracks=3000, radiation=False)
    quantiles = np.quantile(chord_angles(tracks, 8, 3), [0.25, 0.5, 0.9, 0.99])
    assert quantiles == pytest.approx([0.01605, 0.02505, 0.04984, 0.09386], rel=0.05)


@pytest.mark.parametrize("model", ["gaussian", "moliere"])
def test_radiation_takes_energy(model):
    """Behind one radiation length, the slow electrons scatter more in a thin probe."""

    def log_kink(layers):
        thickness = [{"lead": 0.5612, "silicon": 0.2, "air": 0}[name] for name in layers]
        stack = jt.Detector.stack(z=[0, 1, 2, 3], thickness=thickness, material=layers, sigma=0)
        tracks = jt.simulate(stack, 1e4, tracks=4000, particle="e-", model=model)
        points, probe = regular(tracks.take(tracks.n_hits == 4)), layers.index("silicon")
        return np.log(np.abs(np.diff(points[:, probe - 1 : probe + 2, :2], 2, axis=1))).mean()

    growth = log_kink(["lead", "air", "silicon", "air"]) - log_kink(
        ["air", "silicon", "lead", "air"]
    )
    # The mean of -ln(1 - y) over the Bethe-Heitler spectrum is 2 pi^2 / 9 - 7 / 12.
    expected = 1 if model == "gaussian" else 2 * np.pi**2 / 9 - 7 / 12
    assert growth == pytest.approx(expected, rel=0.06)


def test_a_track_depends_on_its_seed_and_number_alone():
    def run(tracks, seed=5):
        return jt.simulate("silicon", 100, tracks=tracks, seed=seed, radiation=False)

    few, many = run(1030), run(2500)
    assert np.array_equal(few.points, many.take(slice(1030)).points)
    assert len(np.unique(many.points[many.offsets[:-1] + 1, :2], axis=0)) == 2500
    assert not np.array_equal(run(1, seed=6)[0], few[0])


def test_slow_and_fast_tracks_stay_finite_and_end():
    tracks = jt.simulate("silicon", np.geomspace(1e-3, 1e7, 1000), radiation=False)
    assert np.isfinite(tracks.points).all()
    assert (tracks.n_hits[0], tracks.n_hits[-1]) == (1, 56)
    assert all((tracks[i][:, 2] == np.arange(len(tracks[i]))).all() for i in range(1000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"momentum": 0}, "momentum"),
        ({"momentum": [1, np.nan]}, "momentum"),
        ({"momentum": []}, "every track"),
        ({"momentum": [1, 2], "tracks": 3}, "every track"),
        ({"tracks": 2.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"model": "molier"}, "'moliere'"),
        ({"views": 3}, "views"),
        ({"direction": (1, 0, 0)}, r"towards \+z"),
        ({"direction": (0, 0, 0)}, "zero"),
        ({"direction": (0, 1, 1), "views": 1}, "x-z plane"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.simulate("silicon", **{"momentum": 50} | options)
