"""One metre of a Geant4 muon, spoiled in ways that break estimators."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from tests.fitting.samples import geant4

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")]
SPOILED = [40, 111, 200, 290]


def with_rows(points, rows, values):
    points = points.copy()
    points[rows] = values
    return points


def along(points, axis):
    return Rotation.align_vectors([axis], [points[-1] - points[0]])[0].apply(points)


def kinked(points, at, angle):
    normal = np.cross(points[at + 20] - points[at - 20], [1, 0, 0])
    turn = Rotation.from_rotvec(angle * normal / np.linalg.norm(normal))
    return np.r_[points[:at], points[at] + turn.apply(points[at:] - points[at])]


@pytest.fixture(scope="module")
def clean():
    tracks = geant4("lar_2m")
    return tracks[int(np.argmin(abs(tracks.p_true - 750)))][:334]


@pytest.fixture(scope="module")
def fits(clean):
    rng = np.random.default_rng(0)
    sideways = np.cross(clean[-1] - clean[0], rng.normal(size=(4, 3)))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    wander = np.outer(0.5 * np.sin(np.arange(60) / 2.5), sideways[1])
    cases = {
        "clean": clean,
        "along_x": along(clean, [1, 0, 0]),
        "along_y": along(clean, [0, 1, 0]),
        "along_minus_z": along(clean, [0, 0, -1]),
        "far_from_origin": clean + 1e6,
        "each_hit_twice": np.repeat(clean, 2, axis=0),
        "unset_nan": with_rows(clean, SPOILED, np.nan),
        "unset_minus_999": with_rows(clean, SPOILED, -999),
        "outliers": with_rows(clean, SPOILED, clean[SPOILED] + 1.5 * sideways),
        "far_outliers": with_rows(clean, SPOILED, clean[SPOILED] + 40 * sideways),
        "stray_ends": with_rows(clean, [0, -1], clean[[0, -1]] + sideways[:2]),
        "gap": np.delete(clean, slice(150, 180), axis=0),
        "kinked": kinked(clean, 200, 0.5),
        "step": np.r_[clean[:170], clean[170:] + 1.5 * sideways[0]],
        "seen_twice": np.r_[clean[:180], clean[160:] + 0.05 * sideways[0]],
        "much_seen_twice": np.r_[clean[:200], clean[140:] + 0.05 * sideways[0]],
        "bad_stretch": with_rows(clean, slice(120, 180), clean[120:180] + wander),
        "fast_but_turned_back": np.r_[clean[:250], clean[248:170:-1] + 0.3 * sideways[0]],
        "sparse": clean[::12],
        "collinear": np.outer(np.arange(300), [0.1, 0.2, 0.2]),
        "no_hits": clean[:0],
        "one_hit": clean[:1],
        "two_hits": clean[:2],
        "one_place": np.repeat(clean[:1], 50, axis=0),
        "shuffled": rng.permutation(clean),
        "halves_swapped": np.roll(clean, 170, axis=0),
    }
    fit = jt.fit(list(cases.values()), "lar")
    return {name: {column: fit[column][i] for column in fit} for i, name in enumerate(cases)}


@pytest.mark.parametrize(
    ("case", "tolerance", "dropped", "stray"),
    [
        ("along_x", 0.005, 0, 0),
        ("along_y", 0.005, 0, 0),
        ("along_minus_z", 0.005, 0, 0),
        ("far_from_origin", 0.005, 0, 0),
        ("each_hit_twice", 1e-9, 334, 0),
        ("unset_nan", 0.05, 4, 0),
        ("unset_minus_999", 0.05, 4, 0),
        ("outliers", 0.1, 0, 4),
        ("far_outliers", 0.1, 0, 4),
        ("stray_ends", 0.1, 0, 2),
        ("gap", 0.15, 0, 0),
        ("kinked", 0.1, 0, 0),
    ],
)
def test_the_momentum_survives(fits, case, tolerance, dropped, stray):
    row, clean = fits[case], fits["clean"]
    assert row["status"] == "ok"
    assert row["p"] == pytest.approx(clean["p"], rel=tolerance)
    assert (row["n_dropped"], row["n_stray"]) == (dropped, stray)
    assert row["length"] == pytest.approx(clean["length"], rel=0.01)


@pytest.mark.parametrize(
    ("case", "breaks", "left_out"), [("step", 1, 0), ("seen_twice", 0, 20), ("bad_stretch", 0, 0)]
)
def test_faults_of_a_reconstruction_are_no_scattering(fits, case, breaks, left_out):
    row = fits[case]
    assert row["status"] == "ok"
    assert row["p"] == pytest.approx(fits["clean"]["p"], rel=0.15)
    assert row["n_breaks"] == breaks
    assert row["n_stray"] == pytest.approx(left_out, abs=3)


def test_a_stretch_of_several_cells_that_two_modules_saw_counts_once(fits):
    row, clean = fits["much_seen_twice"], fits["clean"]
    assert row["status"] == "ok" and 30 < row["n_stray"] < 75
    assert row["p"] == pytest.approx(clean["p"], rel=0.15)
    assert row["length"] == pytest.approx(clean["length"], rel=0.01)


def test_a_track_that_curls_is_fitted_as_far_as_it_can_be_followed():
    tracks = geant4("lar_contained")
    stopping = tracks[int(np.argmax(tracks.n_hits > 280))][-280:]
    heading = stopping[-1] - stopping[-10]
    back = np.cross(heading, [0, 0, 1]) / 10 - heading
    curl = stopping[-1] + np.outer(np.arange(1, 55), 0.3 * back / np.linalg.norm(back))
    fit = jt.fit([stopping, np.r_[stopping, curl]], "lar")
    assert list(fit.status) == ["ok", "ok"]
    assert len(curl) - 4 <= fit.n_stray[1] <= len(curl) + 12  # a vertex is placed to four hits
    assert fit.p[1] == pytest.approx(fit.p[0], rel=0.05)


def test_a_kink_is_found_where_it_is(fits):
    assert np.isnan(fits["clean"]["kink_at"])
    assert fits["kinked"]["kink_at"] == pytest.approx(200 * 0.3, abs=1.5)
    assert fits["kinked"]["kink_angle"] == pytest.approx(0.5, abs=0.08)


def test_fewer_hits_give_a_wider_interval(fits):
    width = {name: fits[name]["p_high"] / fits[name]["p_low"] for name in ("sparse", "clean")}
    assert fits["sparse"]["status"] == "ok"
    assert width["sparse"] > width["clean"]


def test_a_straight_track_gets_a_lower_limit(fits):
    row = fits["collinear"]
    assert (row["status"], row["p"], row["p_high"]) == ("straight", np.inf, np.inf)
    assert 1e3 < row["p_low"] < 1e6


@pytest.mark.parametrize(
    ("case", "status"),
    [
        *((case, "too_few_hits") for case in ("no_hits", "one_hit", "two_hits", "one_place")),
        ("shuffled", "out_of_order"),
        ("fast_but_turned_back", "out_of_order"),
        ("halves_swapped", "out_of_order"),
    ],
)
def test_no_number_is_given(fits, case, status):
    assert fits[case]["status"] == status
    assert np.isnan([fits[case][name] for name in ("p", "p_low", "p_high")]).all()


def test_shuffled_hits_can_be_ordered(clean, fits):
    shuffled = np.r_[clean[:1], np.random.default_rng(1).permutation(clean[1:])]
    fit = jt.fit([shuffled], "lar", unordered=True)
    assert fit.p[0] == pytest.approx(fits["clean"]["p"], rel=0.1)


def test_noise_of_any_size_is_never_ok_without_a_momentum():
    rng = np.random.default_rng(2)
    sizes = 10.0 ** rng.uniform(-12, 8, (200, 2))
    walks = [rng.normal(size=(rng.integers(3, 300), 3)) * a + b for a, b in sizes]
    fit = jt.fit([*(walk.cumsum(0) for walk in walks), *walks], "lar")
    ok = fit.status == "ok"
    assert ok.any()
    assert np.all((fit.p_low[ok] > 0) & (fit.p_low <= fit.p)[ok] & (fit.p <= fit.p_high)[ok])
    assert np.isfinite(fit.p[ok]).all()


def test_no_tracks_give_no_rows():
    assert len(jt.fit(geant4("silicon").take([]), "silicon")) == 0
