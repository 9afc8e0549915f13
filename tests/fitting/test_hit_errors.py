"""Hit errors that are unknown, uneven and correlated."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.io import write_tracks
from jaxtrack.tables.convert import as_tracks
from tests.fitting.samples import scores

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("many_tracks")]

SIGMA, CORRELATION = np.array([0.04, 0.1, 0.15]), 0.5


@pytest.fixture(scope="module")
def tracks():
    rng = np.random.default_rng(0)
    exact = jt.get_detector("lar").replace(sigma=0.0, length=100.0)
    true = jt.simulate(exact, rng.uniform(500, 1200, 400), seed=1)
    hits = []
    for index in range(len(true)):
        points = Rotation.random(rng=rng).apply(true[index])
        white = rng.normal(size=(len(points) + 20, 3)) * np.sqrt(1 - CORRELATION**2)
        stray = rng.normal(0, 1, points.shape) * (rng.random((len(points), 1)) < 0.005)
        hits.append(points + lfilter([1], [1, -CORRELATION], white, axis=0)[20:] * SIGMA + stray)
    return replace(as_tracks(hits), p_true=true.p_true)


def test_measured_errors_give_the_right_momenta(tracks):
    fit = jt.fit(tracks, "lar", sigma="fit")
    np.testing.assert_allclose(fit.detector.sigma, SIGMA, rtol=0.04)
    assert fit.detector.correlation == pytest.approx(CORRELATION, abs=0.03)
    assert abs(scores(fit)["bias"]) < 0.04
    assert scores(fit)["coverage"] == pytest.approx(0.68, abs=0.07)


@pytest.mark.parametrize(("along", "widest"), [(0.1, 0.15), (0.4, 0.04)])
def test_the_error_along_a_beam_is_as_uncertain_as_stated(along, widest):
    detector = jt.get_detector("lar").replace(sigma=[0.1, 0.1, along], length=100.0)
    beam = jt.simulate(detector, np.linspace(500, 2000, 400), seed=2)
    found = jt.calibrate(beam, "lar")
    assert abs(found.sigma[2] - along) < 3 * found.sigma_error[2] < 3 * widest
    np.testing.assert_allclose(found.sigma[:2], 0.1, rtol=0.007)


def test_one_track_pays_for_not_knowing_its_errors(tracks):
    measured = jt.fit(tracks.take(0), "lar", sigma="fit")
    known = jt.fit(tracks.take(0), measured.detector)
    assert measured.p[0] == known.p[0]
    assert measured.p_low[0] < known.p_low[0] < known.p_high[0] < measured.p_high[0]


def test_examine_pays_as_fit_does(tracks):
    fit = jt.fit(tracks.take(0), "lar", sigma="fit")
    seen = jt.examine(tracks.take(0), "lar", sigma="fit").fit
    assert list(seen) == list(fit)
    for name in fit:
        np.testing.assert_array_equal(seen[name], fit[name])


def test_calibrate_writes_a_detector_file(tracks, tmp_path):
    hits, output = tmp_path / "hits.parquet", tmp_path / "calibrated.toml"
    write_tracks(hits, tracks.take(slice(64)))
    run = CliRunner().invoke(main, ["calibrate", str(hits), "--detector", "lar", "-o", str(output)])
    assert run.exit_code == 0, run.output
    np.testing.assert_allclose(jt.get_detector(output).sigma, SIGMA, rtol=0.06)


def test_a_wrong_error_and_a_wrong_unit_draw_warnings(tracks):
    few = tracks.take(slice(20))
    with pytest.warns(jt.InputWarning, match="too small.*--sigma fit"):
        jt.fit(few, "lar", model="gaussian", sigma=0.03)
    with pytest.warns(jt.InputWarning) as caught:
        jt.fit(replace(few, points=few.points * 10), "lar", model="gaussian")
    assert any("--units mm" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "molier"}, "did you mean 'moliere'"),
        ({"sigma": "auto"}, "or 'fit'"),
        ({"direction": "up"}, "Unknown direction"),
        ({"model": "paper", "stopping": True}, "needs energy loss"),
        ({"particle": "muon,neutron"}, "Unknown particle"),
        ({"device": "gpu:99"}, "no device"),
        ({"prior": 3}, "must be a JAX function"),
    ],
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(jt.InputError, match=cause):
        jt.fit([np.eye(3)], "lar", **options)


def test_a_short_telescope_in_air_tells_its_errors_from_its_scattering():
    """Matter between the first two planes must not cost the fit its first test of the track."""
    layers = {"z": 3.0 * np.arange(6), "thickness": 0.007, "material": "silicon"}
    telescope = jt.Detector.stack(**layers, sigma=3.5e-4, medium="air", particle="electron")
    fit = jt.fit(jt.simulate(telescope, 900, tracks=2000, seed=1), telescope, sigma="fit")
    np.testing.assert_allclose(fit.detector.sigma[:, :2], 3.5e-4, rtol=0.06)
    assert abs(scores(fit)["bias"]) < 0.1
