"""Each track's likelihood curve, and the spectrum that is unfolded from them."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import ndtr

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.io import read_table, write_tracks
from tests.fitting.samples import dense_log_likelihood, geant4, paper_track

PAPER = {"model": "paper"}


def at(fit, p):
    each = zip(np.log(p), np.log(fit.curve_p), fit.curve_ln_l, strict=True)
    return np.array([np.interp(*one) for one in each])


def gaussian_rows(true, error, rng):
    """A table such as a fit gives, for errors that are Gaussian in ln p."""
    p, z = true * np.exp(rng.normal(0, error, len(true))), np.linspace(-5, 5, 23)
    curves = p[:, None] * np.exp(error * z), np.tile(-(z**2) / 2, (len(p), 1))
    rows = {"p": p, "p_low": p * np.exp(-error), "p_high": p * np.exp(error)}
    rows |= {"curve_p": curves[0], "curve_ln_l": curves[1], "curve_ln_prior": 0 * curves[1]}
    return rows | {"status": np.full(len(p), "ok"), "dlnp_dscattering": np.ones(len(p))}


@pytest.fixture(scope="module")
def electrons():
    return jt.simulate("silicon", np.repeat([100.0, 3e5], [300, 100]), seed=1, **PAPER)


@pytest.fixture(scope="module")
def fit(electrons):
    return jt.fit(electrons, "silicon", curves=True, **PAPER)


@pytest.fixture(scope="module")
def counts(fit):
    return jt.spectrum(fit, "30:300:3").count


@pytest.mark.slow
@pytest.mark.parametrize("p", [500, 20_000, 1e6])
def test_a_curve_is_the_dense_likelihood(p):
    hits = paper_track(np.random.default_rng(1), p, np.full(199, 0.3), 0.1)
    fit = jt.fit([hits], "lar", paraxial=True, curves=True, **PAPER)
    dense = dense_log_likelihood(hits, 0.1)(np.log(fit.curve_p[0]))
    near = fit.curve_ln_l[0] > -5
    np.testing.assert_allclose(fit.curve_ln_l[0, near], (dense - dense.max())[near], 0.12, 0.01)


@pytest.mark.parametrize("name", ["lar_2m", "lar_contained"])
def test_the_interval_is_where_the_curve_has_fallen_by_a_half(name):
    tracks = geant4(name)
    hits = [tracks[i][: (None, 60)[i % 2]] for i in range(60)] + [tracks[0][:2]]
    fit, plain = jt.fit(hits, "lar", curves=True), jt.fit(hits, "lar")
    np.testing.assert_array_equal(fit.p, plain.p)
    assert np.isnan(fit.curve_p[-1]).all() and np.all(np.diff(fit.curve_p[:-1]) > 0)
    np.testing.assert_allclose(at(fit, fit.p)[:-1], 0, atol=1e-3)
    np.testing.assert_allclose(at(fit, fit.p_low)[:-1], -0.5, atol=0.01)
    bounded = np.isfinite(fit.p_high)
    np.testing.assert_allclose(at(fit, fit.p_high)[bounded], -0.5, atol=0.01)
    assert np.all(fit.curve_ln_l[:-1][~bounded[:-1], -1] >= -0.5)


@pytest.mark.slow
def test_the_curve_of_a_track_that_is_said_to_stop_is_that_of_its_range():
    fit = jt.fit(geant4("lar_contained"), "lar", stopping=True, curves=True)
    np.testing.assert_allclose([at(fit, fit.p_low), at(fit, fit.p_high)], -0.5, atol=0.01)
    assert np.all(fit.p_end[fit.status == "ok"] == 0)


def test_straight_tracks_count(fit):
    found = jt.spectrum(fit, "30:300:2")
    assert np.sum(fit.status == "straight") > 30 and found.left_out == 0
    assert found.count.sum() == pytest.approx(300, abs=2) and found.above == pytest.approx(
        100, abs=2
    )


def test_exact_momenta_give_their_histogram():
    rng = np.random.default_rng(1)
    true = rng.uniform(50, 1200, 300)
    found = jt.spectrum(gaussian_rows(true, 1e-5, rng), [100, 200, 700, 1000])
    for column in (found.count, found.count_low, found.count_high):
        np.testing.assert_allclose(column, np.histogram(true, [100, 200, 700, 1000])[0], atol=0.1)


@pytest.mark.slow
def test_the_intervals_of_a_peak_hold_the_true_counts_and_the_plain_histogram_does_not():
    rng, held, plain = np.random.default_rng(2), [], []
    for _ in range(10):
        spread = np.where(rng.random(1000) < 0.4, 0.1, 0.5)
        true = 2000 * np.exp(rng.normal(0, spread))
        found = jt.spectrum(gaussian_rows(true, 0.13, rng), "900:4400:9")
        counts = np.histogram(true, np.geomspace(900, 4400, 10))[0]
        held.append((found.count_low <= counts) & (counts <= found.count_high))
        plain.append(abs(found.as_fitted - counts)[4] < (found.count_high - found.count_low)[4] / 2)
    assert 0.58 < np.mean(held) < 0.82 and not any(plain)


@pytest.mark.slow
def test_geant4s_muons_with_a_peak():
    tracks = geant4("lar_2m")
    fit = jt.fit(tracks.take(abs(tracks.p_true - 1800) > 350), "lar", curves=True)
    found = jt.spectrum(fit, [500, 1000, 1450, 2150, 4000])
    counts = np.histogram(fit.p_true, [500, 1000, 1450, 2150, 4000])[0]
    assert np.all(abs(found.count - counts) < 1.5 * (found.count_high - found.count_low))
    assert found.count[2] < 0.6 * found.as_fitted[2]


def test_a_large_sample_and_its_systematic_error():
    rng, edges = np.random.default_rng(3), np.geomspace(500, 2000, 5)
    rows = gaussian_rows(1000 * np.exp(rng.normal(0, 0.3, 30_000)), 0.1, rng)
    found = jt.spectrum(rows, edges, systematic={"scattering": 0.02})
    up, middle, down = (
        30_000 * np.diff(ndtr((np.log(edges / 1000) + x) / 0.3)) for x in (-0.02, 0, 0.02)
    )
    np.testing.assert_allclose(found.count, middle, rtol=0.04)
    np.testing.assert_allclose(found.count_systematic, abs(up - down) / 2, rtol=0.15)
    assert len(jt.plot.plot_spectrum(found).axes[0].get_legend().texts) == 3


@pytest.mark.parametrize("suffix", ["csv", "parquet", "h5", "root"])
def test_curves_pass_through_every_format(electrons, fit, counts, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tracks("hits.parquet", electrons)
    for words in (
        f"fit hits.parquet --detector silicon --model paper --curves -o fits.{suffix}",
        f"spectrum fits.{suffix} --bins 30:300:3 -o spectrum.csv --plot spectrum.png",
    ):
        run = CliRunner().invoke(main, words.split())
        assert run.exit_code == 0, run.output
    np.testing.assert_allclose(read_table(f"fits.{suffix}")["curve_p"], fit.curve_p, rtol=1e-9)
    written = pd.read_csv("spectrum.csv")
    assert list(written) == ["p_from", "p_to", "count", "count_low", "count_high"]
    np.testing.assert_allclose(written["count"], counts, atol=3)


def test_tables_of_other_libraries_keep_the_curves(fit, counts):
    for table in (fit.to_pandas(), fit.to_arrow()):
        np.testing.assert_allclose(jt.spectrum(table, "30:300:3").count, counts, atol=1)
    np.testing.assert_array_equal(fit.to_awkward().curve_p[3], fit.curve_p[3])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"bins": "300:30:3"}, "must rise"),
        ({}, {"bins": "30:300"}, "write them like"),
        ({}, {"bins": "0:300:3"}, "between"),
        ({}, {"systematic": {"scatter": 0.1}}, "scattering"),
        ({}, {"systematic": {"sigma": 5}}, "between 0 and 0.5"),
        ({}, {"systematic": {"sigma": 0.1}}, "--derivatives"),
        ({"curve_p": None}, {}, "--curves"),
        ({"status": np.full(400, "failed")}, {}, "No track"),
        ({"status": np.array(["OK"] + ["ok"] * 399)}, {}, "Unknown status 'OK': did you mean 'ok'"),
        ({"p_low": np.full(400, np.nan)}, {}, "damaged"),
        ({"curve_ln_l": np.full((400, 23), np.nan)}, {}, "damaged"),
        ({"curve_p": np.full(400, "[1,2]")}, {}, "damaged"),
    ],
)
def test_bad_input_is_named(fit, change, options, message):
    table = {name: x for name, x in (fit.columns | change).items() if x is not None}
    with pytest.raises(jt.InputError, match=message):
        jt.spectrum(table, **{"bins": "30:300:3"} | options)
