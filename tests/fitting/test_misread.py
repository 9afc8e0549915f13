"""Inputs that are not what they seem. None may give a wrong momentum that is ok, with no word."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.measurements.layer_checks import contrary_slopes
from tests.fitting.samples import geant4

OPTIONS = ("--unordered", "--units mm", "y=none", "--particle", "--direction auto", "--sigma fit")


@pytest.fixture(scope="module")
def muons():
    return geant4("lar_2m").take(slice(64))


def fit_and_advice(tracks, detector="lar", **options):
    """Also the first of `OPTIONS` that each warning names."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", jt.InputWarning)
        fit = jt.fit(tracks, detector, **options)
    texts = [str(x.message) for x in said]
    return fit, [
        min((x for x in OPTIONS if x in text), key=text.index, default=text) for text in texts
    ]


@pytest.mark.parametrize("degrees", [84, 88])
def test_a_steep_track_that_is_sorted_by_z(muons, degrees):
    way = [np.sin(np.radians(degrees)), 0, np.cos(np.radians(degrees))]
    steep = [Rotation.align_vectors([way], [x[-1] - x[0]])[0].apply(x) for x in muons]
    fit, advice = fit_and_advice([x[np.argsort(x[:, 2])] for x in steep])
    assert np.mean(fit.status == "out_of_order") > 0.95 and advice == ["--unordered"]


def test_noise_is_no_track():
    clouds = np.random.default_rng(1).uniform(0, 30, (10, 300, 3))
    fit, advice = fit_and_advice(clouds, unordered=True)
    assert "ok" not in fit.status and "--particle" not in advice


@pytest.mark.parametrize("noise", [1, 3])
def test_a_few_far_hits_in_a_cloud_change_nothing(noise):
    rng, tracks = np.random.default_rng(2), list(geant4("lar_contained").take(slice(20)))
    far = [x[len(x) // 2] + [0, 200, 0] + rng.normal(0, 0.3, (noise, 3)) for x in tracks]
    noisy = jt.fit([np.r_[x, y] for x, y in zip(tracks, far, strict=True)], "lar", unordered=True)
    np.testing.assert_allclose(noisy.p, jt.fit(tracks, "lar", unordered=True).p, rtol=0.002)
    assert np.all(noisy.first_hit < 4) and np.all(noisy.last_hit > [len(x) - 6 for x in tracks])


def test_a_far_hit_at_either_end_changes_nothing():
    tracks = list(geant4("lar_contained").take(slice(20)))
    noisy = [
        np.r_[[x[0] + 30], x] if i % 2 else np.r_[x, [x[-1] - 30]] for i, x in enumerate(tracks)
    ]
    fit = jt.fit(noisy, "lar")
    plain = jt.fit(tracks, "lar")
    moved = abs(fit.p - plain.p) / (plain.p_high - plain.p_low) * 2
    assert np.median(moved) < 0.05 and moved.max() < 2  # the cells' edges move by a hit
    assert np.all(fit.first_hit[1::2] >= 1)


@pytest.mark.slow
def test_one_hit_with_a_huge_error_changes_nothing(muons):
    sigma = np.full(muons.points.shape, 0.1)
    plain = jt.fit(replace(muons, sigma=sigma.copy()), "lar")
    sigma[muons.offsets[:-1] + np.arange(len(muons)) * 10] = 999
    moved = jt.fit(replace(muons, sigma=sigma), "lar").p - plain.p
    assert np.max(abs(moved) / (plain.p - plain.p_low)) < 0.3


def test_a_column_of_zeros_is_no_view(muons):
    fit, advice = fit_and_advice(replace(muons, points=muons.points * [1, 0, 1]))
    assert "ok" not in fit.status and advice == ["y=none"]


def test_errors_that_are_far_too_small_make_poor_fits(muons):
    fit, advice = fit_and_advice(muons, sigma=0.025)
    assert "ok" not in fit.status and advice[0] == "--sigma fit"


def test_each_fault_draws_its_own_advice_and_clean_tracks_none(muons):
    voxels, stopping = geant4("lar_voxels").take(slice(64)), geant4("lar_contained").take(slice(64))
    for tracks, options, expected in (
        (muons, {}, []),
        (stopping, {}, []),
        (voxels, {"unordered": True, "sigma": 0.023}, []),
        (voxels, {}, ["--unordered"]),
        (
            replace(voxels, points=10 * voxels.points),
            {"unordered": True, "sigma": 0.23},
            ["--units mm"],
        ),
        (replace(muons, points=10 * muons.points), {}, ["--units mm"]),
        (geant4("lar_protons").take(slice(128)), {}, ["--particle"]),
        (stopping.reversed(), {}, ["--direction auto"]),
        (muons, {"sigma": 0.07}, ["--sigma fit"]),
        (muons, {"sigma": 0.2}, ["--sigma fit"]),
    ):
        assert fit_and_advice(tracks, **options)[1] == expected


SLOPES = {
    "right": lambda tx, ty: (tx, ty),
    "flipped": lambda tx, ty: (-tx, -ty),
    "zero": lambda tx, ty: (0 * tx, 0 * ty),
    "swapped": lambda tx, ty: (ty, tx),
    "mrad": lambda tx, ty: (1e3 * tx, 1e3 * ty),
}


@pytest.fixture(scope="module")
def films():
    return jt.simulate("emulsion", 2000, tracks=20, seed=1, direction=(0.2, -0.1, 1), model="paper")


def with_slopes(films, kind):
    tx, ty = SLOPES[kind](films.hit_columns["tx"], films.hit_columns["ty"])
    return replace(films, hit_columns={"tx": tx, "ty": ty})


@pytest.mark.parametrize("kind", SLOPES)
def test_slopes_that_contradict_the_positions_are_counted(films, kind):
    count = contrary_slopes(with_slopes(films, kind), jt.get_detector("emulsion"))
    assert count == (0 if kind == "right" else 20)


@pytest.mark.slow
def test_such_slopes_are_named_and_give_nothing_that_is_ok(films):
    for kind in list(SLOPES)[1:]:
        with pytest.warns(jt.InputWarning, match="slopes disagree"):
            assert "ok" not in jt.fit(with_slopes(films, kind), "emulsion").status
