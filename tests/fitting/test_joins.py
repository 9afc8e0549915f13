"""Tracks as pattern recognition leaves them, made from Geant4's muons and protons."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.io import write_tracks
from jaxtrack.tables.convert import as_tracks
from scripts import distortions
from tests.fitting.samples import DATA, check_coverage, geant4, scores

SIGMA = 0.1
quietly = pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")


def unit(vector):
    return vector / np.linalg.norm(vector)


def electron(start, rng, energy=45.0):
    """In any direction, with Highland's scattering and 3 MeV lost in each cm."""
    way, path = unit(rng.normal(size=3)), [start]
    for left in np.arange(energy, 3, -0.9):
        way = unit(way + np.cross(way, rng.normal(size=3)) * 13.6 / left * (0.3 / 14) ** 0.5)
        path.append(path[-1] + 0.3 * way)
    return (path + rng.normal(0, SIGMA, (len(path), 3)))[1:]


def proton(track, start, way, degrees, rng):
    """The last 15 to 35 cm of this one, leaving `start` at an angle to `way`."""
    end, angle = track[-rng.integers(50, 117) :], np.radians(degrees)
    way = unit(way) * np.cos(angle) + unit(np.cross(way, rng.normal(size=3))) * np.sin(angle)
    return start + Rotation.align_vectors([way], [end[15] - end[0]])[0].apply(end[1:] - end[0])


def changed(tracks, change):
    return replace(as_tracks([change(x, i) for i, x in enumerate(tracks)]), p_true=tracks.p_true)


def misled(fit):
    end = np.where(fit.p_true > fit.p, fit.p_high, fit.p_low)
    with np.errstate(invalid="ignore"):
        pull = (1 / fit.p_true - 1 / fit.p) / (1 / end - 1 / fit.p)
    return np.mean((pull > 3) & (fit.status == "ok"))


@pytest.fixture(scope="module")
def stopping():
    tracks = geant4("lar_contained")
    return tracks.take(np.flatnonzero(tracks.p_true > 300)[:128])


@pytest.fixture(scope="module")
def leaving():
    return geant4("lar_2m").take(slice(128))


@pytest.fixture(scope="module")
def with_electrons(stopping):
    rng = np.random.default_rng(1)
    return changed(stopping, lambda x, _: np.r_[x, electron(x[-1], rng)])


def test_clean_tracks_are_hardly_ever_trimmed(stopping, leaving):
    for tracks in (stopping, leaving):
        fit = jt.fit(tracks, "lar")
        whole = (fit.first_hit == 0) & (fit.last_hit == tracks.n_hits - 1)
        assert np.mean(fit.n_joined > 0) < 0.02 and whole.mean() > 0.96


def test_a_decay_electron_is_left_out(stopping, with_electrons):
    fit = jt.fit(with_electrons, "lar")
    assert np.mean(abs(fit.last_hit + 1 - stopping.n_hits) < 10) > 0.8
    assert abs(scores(fit)["bias"]) < 0.015 and misled(fit) < 0.08
    np.testing.assert_array_equal(fit.n_hits + fit.n_stray + fit.n_dropped, with_electrons.n_hits)


def test_the_span_follows_the_particle_and_counts_the_rows_of_the_input(with_electrons):
    some = with_electrons.take(slice(20))
    fit = jt.fit(some, "lar")
    turned = jt.fit([np.r_[[[np.nan] * 3], x[::-1]] for x in some], "lar", direction="backward")
    assert np.mean(turned.first_hit == some.n_hits - fit.first_hit) >= 0.9
    assert np.mean(turned.last_hit == some.n_hits - fit.last_hit) >= 0.9
    np.testing.assert_array_equal(jt.fit([some[0][:2]], "lar").first_hit, [-1])


def test_a_proton_at_the_end_is_left_out(stopping):
    rng, protons = np.random.default_rng(2), geant4("lar_protons")

    def joined(x, i):
        return np.r_[x, proton(protons[i], x[-1], x[-1] - x[-15], rng.uniform(40, 140), rng)]

    fit = jt.fit(changed(stopping, joined), "lar")
    assert abs(scores(fit)["bias"]) < 0.02 and misled(fit) < 0.15


def test_a_proton_from_the_vertex_is_left_out(leaving):
    rng, protons = np.random.default_rng(3), geant4("lar_protons")

    def joined(x, i):
        return np.r_[proton(protons[i], x[0], x[15] - x[0], rng.uniform(60, 150), rng)[::-1], x]

    given = changed(leaving, joined)
    fit, clean = jt.fit(given, "lar"), jt.fit(leaving, "lar")
    assert np.mean(abs(fit.first_hit - (given.n_hits - leaving.n_hits)) < 10) > 0.8
    assert np.mean(fit.status == "ok") > 0.9
    assert np.nanmedian(fit.p / clean.p) == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_dead_channels_that_are_bridged_count_as_a_gap():
    hits = pd.read_parquet(DATA / "lar_2m.parquet")
    fit = jt.fit(distortions.bridged(hits, 1), "lar")
    assert abs(scores(fit)["bias"]) < 0.04 and misled(fit) < 0.03 and np.mean(fit.n_stray) > 80
    check_coverage(fit)


@pytest.mark.slow
def test_a_track_that_is_cut_short_does_not_stop(stopping, leaving):
    assert np.mean(jt.fit(stopping, "lar", stopping=True).status == "ok") > 0.96
    for cut in (
        changed(stopping, lambda x, _: x[: len(x) * 2 // 3]),
        changed(leaving, lambda x, _: x[:34]),
    ):
        with pytest.warns(jt.InputWarning, match="said to stop do not"):
            assert np.mean(jt.fit(cut, "lar", stopping=True).status == "ok") < 0.08


@quietly
def test_a_track_that_leaves_is_not_sure_to_have_stopped(stopping, leaving):
    told, plain = (jt.fit(leaving, "lar", leaving=x) for x in (True, None))
    assert np.mean(told.status == "ok") > 0.97 and np.mean(told.p == plain.p) > 0.9
    flags = np.arange(len(stopping)) % 2 == 0
    fit = jt.fit(replace(stopping, leaves=flags), "lar")
    sure = (fit.status == "ok") & (fit.p < 1.1 * fit.p_min)
    assert not sure[flags].any() and sure[~flags].mean() > 0.9
    with pytest.raises(jt.InputError, match="either stops or leaves"):
        jt.fit(leaving, "lar", leaving=True, stopping=True)


def test_a_column_says_which_tracks_leave(tmp_path):
    (tmp_path / "a.csv").write_text("track_id,x,y,z,leaving\n1,0,0,0,1\n1,0,0,1,1\n2,0,0,0,0\n")
    write_tracks(tmp_path / "b.parquet", jt.read(tmp_path / "a.csv"))
    assert jt.read(tmp_path / "b.parquet").take([1, 0]).leaves.tolist() == [False, True]


def test_the_summary_counts_trimmed_tracks(with_electrons, tmp_path):
    write_tracks(tmp_path / "hits.parquet", with_electrons)
    run = CliRunner().invoke(main, ["fit", str(tmp_path / "hits.parquet"), "--detector", "lar"])
    trimmed = np.count_nonzero(jt.fit(with_electrons, "lar").n_joined)
    assert f"Trimmed tracks: {trimmed}," in run.output and "Warning" not in run.output


@pytest.mark.slow
def test_the_picture_shows_what_was_left_out(with_electrons):
    track = jt.examine(
        with_electrons.take(int(jt.fit(with_electrons, "lar").n_joined.argmax())), "lar"
    )
    assert track.joined[1] == track.fit.n_joined[0] > 30
    (line,) = (x for x in jt.plot.plot_path(track).lines if x.get_label().startswith("left out"))
    assert line.get_xdata().min() > track.distance[-1]
