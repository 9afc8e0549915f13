"""The momentum that all tracks of a beam share."""

import numpy as np
import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.io import write_tracks
from jaxtrack.tables.convert import as_tracks
from tests.fitting.telescope import OPTIONS, beam, dense_log_likelihood, telescope


def fit_beam(hits):
    return jt.fit(hits, telescope(), beam=True, **OPTIONS)


@pytest.mark.parametrize("p", [1000.0, 8000.0])
def test_it_is_the_peak_and_the_interval_of_a_dense_likelihood(p):
    hits, trials = beam(p, 1000, seed=1), p * np.geomspace(0.8, 1.25, 900)
    curve = np.array([dense_log_likelihood(hits, trial) for trial in trials])
    low, *_, high = trials[curve > curve.max() - 0.5]
    fit = fit_beam(hits)
    assert (len(fit), fit["status"][0], fit["n_tracks"][0]) == (1, "ok", 1000)
    assert fit.p[0] == pytest.approx(trials[curve.argmax()], abs=(high - low) / 4)
    assert fit.p_high[0] - fit.p_low[0] == pytest.approx(high - low, rel=0.2)


@pytest.mark.slow
def test_a_beam_whose_hit_errors_are_wrong_is_not_ok():
    hits, too_fine = beam(8000.0, 200, seed=3, planes=30), telescope(30, sigma=2e-4)
    with pytest.warns(jt.InputWarning, match="hit errors are too small"):
        assert jt.fit(hits, too_fine, beam=True, **OPTIONS)["status"][0] == "poor_fit"


def test_slow_strays_do_not_pull_the_beam():
    fit = fit_beam(beam(np.repeat([2000.0, 100.0], [950, 50]), 1000, seed=2))
    assert fit.p[0] == pytest.approx(2000, rel=0.03)
    assert fit["background"][0] == pytest.approx(0.07, abs=0.04)


def test_a_spectrum_is_no_beam():
    with pytest.warns(jt.InputWarning, match="do not share one momentum"):
        assert fit_beam(beam(np.geomspace(300, 3000, 1000), 1000, seed=3))["status"] == "poor_fit"


def test_a_beam_too_fast_to_scatter_has_only_a_lower_limit():
    hits, trials = beam(1e7, 1000, seed=5), np.geomspace(1e4, 1e7, 500)
    curve, fit = np.array([dense_log_likelihood(hits, trial) for trial in trials]), fit_beam(hits)
    assert fit.p_low[0] == pytest.approx(trials[curve > curve.max() - 0.5][0], rel=0.25)
    assert fit.p_high[0] == np.inf


def test_the_command_writes_the_same_row(tmp_path):
    hits = beam(1000.0, 200, seed=4)
    file, detector, output = (tmp_path / name for name in ("hits.csv", "planes.toml", "beam.csv"))
    write_tracks(file, as_tracks(hits))
    detector.write_text(telescope().to_toml())
    options = f"--detector {detector} --model paper --paraxial --beam -o {output}".split()
    run = CliRunner().invoke(main, ["fit", str(file), *options])
    assert run.exit_code == 0, run.output
    header, row = (x.split(",") for x in output.read_text().splitlines() if x[0] != "#")
    assert float(row[header.index("p")]) == pytest.approx(fit_beam(hits).p[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("many_tracks")
def test_a_telescope_in_air_is_not_biased_by_single_scatters():
    """Each lies either in a plane or in the air. The simulator draws them one by one."""
    planes = jt.Detector.uniform_stack(
        planes=6, pitch=15, thickness=0.007, material="silicon", medium="air", sigma=3.5e-4
    )
    tracks = jt.simulate(planes, 4000, tracks=20_000, particle="electron", seed=1)
    fit = jt.fit(tracks, planes, particle="electron", beam=True)
    assert fit.p[0] == pytest.approx(4000, rel=0.01)
