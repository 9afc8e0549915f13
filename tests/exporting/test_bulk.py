"""The C library of a bulk detector gives the rows of `jt.fit`, from C and from C++."""

import ctypes
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtrack as jt
from jaxtrack.runtime.estimating import rooms_for_cells
from jaxtrack.runtime.settings import Settings
from scripts import c_library
from tests.fitting.samples import geant4

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")]
HERE = Path(__file__).parent
NUMBERS = "p_low p_high p_end p_min length chi2 sigma_angle direction_x direction_y direction_z"
COUNTS = "n_hits n_dropped ndf first_hit last_hit"


def check(table, fits, *more):
    """Rounding may tip one track in a hundred into another division of its hits."""
    assert (fits.status == "ok").mean() > 0.8
    same = c_library.agree(table, fits)
    for name in (*NUMBERS.split(), *COUNTS.split(), *more):
        same &= np.isclose(table[name], fits[name], rtol=5e-3, atol=1e-4, equal_nan=True)
    assert same.mean() >= 0.98


@pytest.fixture(scope="module")
def muons():
    return geant4("lar_2m").take(slice(100))


def test_muons(argon, muons):
    check(c_library.fit(argon, muons), jt.fit(muons, "lar"), "fit_probability")


@pytest.mark.parametrize(("pdg", "name"), [(2212, "proton"), (-211, "pion"), (321, "kaon")])
def test_hadrons_that_run_backward(argon, pdg, name):
    tracks = geant4("lar_protons").take(slice(100)).reversed()
    table = c_library.fit(argon, tracks, pdg, "backward")
    assert table.reversed.all() and table.p_forward.isna().all()
    assert c_library.agree(table, jt.fit(tracks, "lar", particle=name, direction="backward")).all()


def test_stopping_and_leaving(argon):
    tracks = geant4("lar_contained").take(slice(100))
    fits = jt.fit(tracks, "lar", stopping=True)
    check(c_library.fit(argon, tracks, stopping=True), fits, "p_range")
    table = c_library.fit(argon, tracks, leaving=True)
    assert (table.status == "poor_fit").mean() > 0.5
    assert c_library.agree(table, jt.fit(tracks, "lar", leaving=True)).mean() >= 0.98


def test_rows_that_are_no_hits(argon, muons):
    rng, points = np.random.default_rng(2), muons.points.copy()
    rows = rng.choice(len(points) - 1, 500, replace=False)
    points[rows[:100], 0], points[rows[100:200]], points[rows[200:300], 2] = np.nan, -999, np.inf
    points[rows[300:400]], points[rows[400:] + 1] = 1e30, points[rows[400:]]
    points[: muons.offsets[1], 1] = 0  # a single view
    tracks = replace(muons, points=points)
    table = c_library.fit(argon, tracks)
    assert table.n_dropped.sum() > 450 and table.status[0] == "poor_fit"
    check(table, jt.fit(tracks, "lar"))


def test_errors_and_modules_of_the_hits(argon, muons):
    """Every second track has hits that are precise enough for more cells."""
    detector = jt.get_detector("lar").replace(length=200.0, sigma=0.0)
    exact, rng = jt.simulate(detector, 900, tracks=40, seed=3), np.random.default_rng(3)
    size = np.tile([0.1, 0.002], 20).repeat(exact.n_hits)[:, None]
    sigma, module = size * rng.uniform(0.7, 1.4, exact.points.shape), exact.points[:, 2] // 70
    points = exact.points + sigma * rng.normal(size=sigma.shape) + 0.3 * module[:, None] * [1, 0, 0]
    tracks = replace(exact, points=points, sigma=sigma, hit_columns={"module": module.astype(int)})
    assert rooms_for_cells(tracks, Settings.of("lar")).tolist() == [96, 384] * 20
    check(c_library.fit(argon, tracks), jt.fit(tracks, "lar"))

    # Where one column is missing, the program that takes both is told what stands for it.
    one_module = replace(muons, hit_columns={"module": np.full(len(muons.points), 7)})
    check(c_library.fit(argon, one_module), jt.fit(muons, "lar"))


def test_threads_do_not_disturb_each_other(argon, muons):
    with ThreadPoolExecutor(8) as pool:
        tables = list(pool.map(lambda _: c_library.fit(argon, muons), range(16)))
    for table in tables:
        pd.testing.assert_frame_equal(table, c_library.fit(argon, muons), check_exact=True)


@pytest.mark.parametrize(
    ("n", "pdg", "pointer", "status", "cause"),
    [
        (50, 13, False, 6, "null pointer"),
        (-1, 13, True, 6, "negative"),
        (1_000_001, 13, True, 6, "JAXTRACK_MAX_HITS"),
        (50, 11, True, 6, "muon, pion, kaon, proton"),
        (50, -(2**31), True, 6, "PDG code"),
        (0, 13, False, 2, "Fewer than three"),
        (2, 13, True, 2, "Fewer than three"),
    ],
)
def test_a_bad_call_gets_a_status_and_its_cause(argon, muons, n, pdg, pointer, status, cause):
    result, xyz = c_library.Result(p=1.0), ctypes.c_void_p(muons.points.ctypes.data * pointer)
    assert argon.jaxtrack_fit(xyz, n, pdg, 0, ctypes.byref(result)) == result.status == status
    assert cause in result.advice.decode() and np.isnan([result.p, result.p_low, result.ln_l]).all()
    assert argon.jaxtrack_fit(xyz, n, pdg, 0, None) == 6


def test_the_example_fits_a_track(argon_folder, muons):
    text = "\n".join(",".join(map(repr, hit)) for hit in muons[0].tolist())
    example = argon_folder / "build/jaxtrack_example"
    run = subprocess.run(example, input=text, capture_output=True, text=True, check=True)
    assert float(run.stdout.split()[2]) == pytest.approx(jt.fit(muons, "lar").p[0], rel=1e-3)
    run = subprocess.run(example, input=f"x,y,z\n{text}", capture_output=True, text=True)
    assert run.returncode and "no header" in run.stderr


def test_from_cxx_in_the_terms_of_larsoft(argon_folder, argon_name, tmp_path):
    """The caller has asked for a signal at each NaN, as a framework may."""
    tracks, build = geant4("lar_contained").take(slice(60)), argon_folder / "build"
    tracks = jt.Tracks(*_with_every_second_reversed(tracks))
    tracks = tracks.keep_hits(np.arange(len(tracks.points)) >= tracks.offsets[1] - 2)
    compile_ = "g++", "-std=c++11", *c_library.STRICT[1:], "-O1", f"-I{argon_folder}"
    link = f"-L{build}", f"-Wl,-rpath,{build}", "-ljaxtrack"
    subprocess.run([*compile_, HERE / "larsoft.cpp", "-o", tmp_path / "main", *link], check=True)
    text = "\n".join(f"{len(x)} {' '.join(map(repr, x.ravel().tolist()))}" for x in tracks)
    run = subprocess.run(tmp_path / "main", input=text.encode(), capture_output=True, check=True)
    version, name, toml, numbers = run.stdout.decode().split("\0")
    (tmp_path / "recorded.toml").write_text(toml, "utf-8")
    assert (version, name) == (jt.__version__, argon_name)
    assert jt.get_detector(tmp_path / "recorded.toml") == jt.get_detector("lar").replace(name=name)

    rows, fits = np.loadtxt(numbers.splitlines()), jt.fit(tracks, "lar", direction="auto")
    assert rows[0, [0, 1, 3, 4]].tolist() == [-1] * 4  # it has two hits
    ok = fits.status == "ok"
    assert ok.mean() > 0.9 and (rows[~ok, 0] == -1).all()
    for way, (p, error, _) in zip(
        ("forward", "backward"), rows[ok, :6].T.reshape(2, 3, -1), strict=True
    ):
        own, low, high = (fits[f"p_{way}{end}"][ok] / 1000 for end in ("", "_low", "_high"))
        assert np.isclose(p, own, 1e-3).mean() >= 0.98
        assert np.isclose(error, np.maximum(own - low, high - own), 1e-2).mean() >= 0.98
    assert np.isclose(rows[:, 5] - rows[:, 2], fits.direction_llr, atol=0.02)[ok].mean() >= 0.98
    assert (rows[:, 6] == (np.arange(len(rows)) % 2 == 0))[ok].mean() > 0.95


def _with_every_second_reversed(tracks):
    return np.concatenate([x[:: 1 - i % 2 * 2] for i, x in enumerate(tracks)]), tracks.offsets
