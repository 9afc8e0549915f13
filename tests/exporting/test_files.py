"""What an export writes, and the one part of it that is not translated: the cleaning of hits."""

import ctypes
import shutil
import subprocess
from importlib.resources import files

import numpy as np
import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main
from jaxtrack.exporting.library import filled, template_values
from jaxtrack.exporting.programs import Programs
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.cleaning import clean
from jaxtrack.tracks.container import ROW, numbered, offsets_of
from jaxtrack.tracks.strip_cleaning import clean_strips
from tests.exporting.detectors import STACK

CLEAN = """
int clean(int n, double *xyz, double *sigma, double *u, int32_t *row) {
  double view[3 * 99];
  unsigned char state[4 * 99];
  jt_hits hits = {n, xyz, sigma, u, NULL, NULL, row, view, state};
  jt_clean(&hits, 1, JT_HAS_STRIPS);
  return hits.n;
}
"""


def spoilt_tracks(rng, strips):
    """Short ones, through the origin or through 1000 cm, where a marker may be a true place."""
    counts = rng.integers(0, 14, 3000)
    place = np.concatenate([np.arange(n) for n in counts])[:, None]
    start = rng.choice([-3.0, 997.0, -1001.0, 5.5], (len(counts), 1)).repeat(counts, 0)
    wiggle = rng.choice([0, 0.1], (len(counts), 1)).repeat(counts, 0)
    columns = start + place + wiggle * rng.normal(size=(len(place), 4))
    columns = np.c_[columns, np.ones((len(place), 3))]
    bad = [np.nan, np.nan, np.inf, -999, 9999, 999.9, 1e30, 0, -1]
    rate = rng.choice([0, 0.02, 0.1, 0.4], (len(counts), 1)).repeat(counts, 0)
    spoil = rng.random(columns.shape) < rate * [1, 1, 0.5, 1, 0.2, 0.2, 0.2]
    columns[spoil] = rng.choice(bad, spoil.sum())
    whole = rng.random(len(columns)) < rate[:, 0] / 2
    columns[whole, :3] = rng.choice(bad, (whole.sum(), 1))
    repeated = np.flatnonzero(rng.random(len(columns) - 1) < 0.03)
    columns[repeated + 1] = columns[repeated]
    more = {"u": columns[:, 3]} if strips else {}
    return jt.Tracks(columns[:, :3], offsets_of(counts), sigma=columns[:, 4:], hit_columns=more)


@pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")
@pytest.mark.parametrize("strips", [False, True])
def test_c_leaves_out_the_rows_that_python_does(strips, tmp_path):
    settings = Settings.of(STACK if strips else "lar")
    text = files("jaxtrack.codegen").joinpath("arithmetic.c").read_text("utf-8")
    text += filled("cleaning.c", template_values(settings, Programs.of(settings))) + CLEAN
    command = "cc", "-fPIC", "-shared", "-x", "c", "-", "-o", tmp_path / "clean.so", "-lm"
    subprocess.run(command, input=text, text=True, check=True)
    in_c = ctypes.CDLL(str(tmp_path / "clean.so")).clean

    tracks = spoilt_tracks(np.random.default_rng(5), strips)
    with np.errstate(invalid="ignore"):
        right = (clean_strips if strips else clean)(numbered(tracks))
    assert 0.5 < len(right.points) / len(tracks.points) < 0.9
    for number in range(len(tracks)):
        one, wanted = tracks.take(number), right.take(number)
        u, rows = one.hit_columns.get("u", np.zeros(99)), np.zeros(99, np.int32)
        pointers = (ctypes.c_void_p(x.ctypes.data) for x in (one.points, one.sigma, u, rows))
        kept = in_c(len(one.points), *pointers)
        assert (rows[:kept] + tracks.offsets[number]).tolist() == wanted.hit_columns[ROW].tolist()
        np.testing.assert_array_equal(one.points[:kept], wanted.points)
        np.testing.assert_array_equal(u[: kept * strips], wanted.hit_columns.get("u", []))


def export(*arguments):
    return CliRunner().invoke(main, ["export", *map(str, arguments)])


def test_a_users_own_file_is_not_replaced(tmp_path):
    (tmp_path / "CMakeLists.txt").write_text("project(mine)\n")
    run = export("--detector", "lar", "-o", tmp_path)
    assert run.exit_code == 1 and "CMakeLists.txt is not from an export" in run.output
    assert [x.read_text() for x in tmp_path.iterdir()] == ["project(mine)\n"]
    run = export("--detector", "lar", "-o", tmp_path / "CMakeLists.txt")
    assert run.exit_code == 1 and "choose another folder" in run.output


def test_a_wrong_option_makes_no_folder(tmp_path):
    run = export("--detector", "lar", "--particle", "muon,photino", "-o", tmp_path / "new")
    assert run.exit_code == 1 and "Unknown particle" in run.output and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_all_that_a_calibration_can_find_is_translated(tmp_path):
    """The second export also replaces the first."""
    errors = {"shared_sigma": [0.02, 0.03, 0.04], "shared_length": 30, "sigma_spread": 0.1}
    errors |= {"smoothing_length": 2, "step_rate": 0.01, "step_size": 0.2, "correlation": 0.2}
    bulk = jt.get_detector("lar").replace(modules=(1, 2), shift=np.eye(2, 3), **errors)
    moved = {"shift": np.full((56, 3), 1e-3), "rotation": 0.1, "correlation": 0.2}
    for detector in (bulk, jt.get_detector("silicon").replace(**moved)):
        paths = jt.export(detector, tmp_path, particle="muon")
        assert f'DETECTOR "{detector.name}"' in paths[0].read_text()
