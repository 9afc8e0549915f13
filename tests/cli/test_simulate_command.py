import numpy as np
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


def test_a_printed_preset_simulates_as_the_library_does(tmp_path):
    detector, output = tmp_path / "mine.toml", tmp_path / "hits.parquet"
    detector.write_bytes(run("detectors", "silicon").stdout_bytes)
    options = "--momentum 30:500 --tracks 1500 --seed 3 --model paper --sigma 0.01,0.02 --angle 45"
    result = run("simulate", "--detector", detector, *options.split(), "-o", output)
    assert result.exit_code == 0, result.output
    assert pq.read_schema(output).names == ["track_id", "x", "y", "z", "p_true"]

    tracks = jt.read(output)
    assert 30 < tracks.p_true.min() < 35 and 495 < tracks.p_true.max() < 500
    silicon = jt.get_detector("silicon").with_sigma([0.01, 0.02])
    expected = jt.simulate(silicon, tracks.p_true, seed=3, model="paper", direction=(1, 0, 1))
    np.testing.assert_allclose(tracks.points, expected.points, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--momentum 1GeV", "like 50 or 30:500"),
        ("--momentum 500:30", "lower one first"),
        ("--momentum 50 --tracks 0", "tracks must be"),
        ("--momentum 50 --angle 90", "towards +z"),
        ("--momentum 50 --length 10", "follow from its layers"),
        ("--momentum 50 --sigma 0,007", "decimal point"),
    ],
)
def test_bad_options_leave_no_file(tmp_path, options, message):
    result = run("simulate", "--detector", "silicon", *options.split(), "-o", tmp_path / "h.csv")
    assert result.exit_code == 1 and message in result.stderr
    assert not list(tmp_path.iterdir())


def test_detectors_lists_presets_and_materials():
    listing = run("detectors").stdout
    assert all(word in listing for word in ("'gas'", "'lar'", "'silicon'", "emulsion", "g/cm3"))
