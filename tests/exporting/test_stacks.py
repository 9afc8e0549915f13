"""The C library of a stack gives the rows of `jt.fit`. These are compiled by clang."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest

import jaxtrack as jt
from scripts import c_library
from tests.exporting.detectors import STACK
from tests.fitting.samples import geant4

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxtrack.InputWarning")]


def library(made_once, name, detector, **options):
    def make(folder):
        jt.export(detector, folder, **options)
        c_library.compiled(folder, "clang")

    return ctypes.CDLL(str(made_once(name, make, "clang") / "clang.so"))


def check(table, fits):
    assert (fits.status == "ok").mean() > 0.7
    assert c_library.agree(table, fits).mean() >= 0.99


def test_pixels(made_once):
    silicon = library(made_once, "silicon", "silicon", radiation=False)
    tracks = geant4("silicon").take(slice(200))
    fits = jt.fit(tracks, "silicon", radiation=False)
    check(c_library.fit(silicon, tracks, 11), fits)

    # The program for errors of the hits' own is another one, and so is that for crowded layers.
    usual = np.tile(jt.get_detector("silicon").sigma[0], (len(tracks.points), 1))
    check(c_library.fit(silicon, replace(tracks, sigma=usual), 11), fits)
    wider = c_library.fit(silicon, replace(tracks, sigma=1.2 * usual), 11)
    check(wider, jt.fit(tracks, "silicon", radiation=False, sigma=1.2 * usual[0]))
    twice = tracks.with_rows(np.arange(len(tracks.points)).repeat(2), 2 * tracks.offsets)
    twice.points[::2, :2] += 1e-7
    assert c_library.agree(c_library.fit(silicon, twice, 11), fits).mean() >= 0.99

    long_pixels = c_library.fit(silicon, replace(tracks, sigma=usual * [1, 8, 1]), 11)
    assert (long_pixels.status == "failed").all() and "long pixels" in long_pixels.advice[0]
    with_slopes = replace(tracks, hit_columns={"tx": usual[:, 0], "ty": usual[:, 0]})
    assert "no sigma_slope" in c_library.fit(silicon, with_slopes, 11).advice[0]


def test_strips_and_slopes(made_once):
    mixed = library(made_once, "mixed", STACK, particle="muon")
    tracks = jt.simulate(STACK, np.geomspace(100, 1000, 200), seed=4)
    assert {"u", "tx", "ty"} <= set(tracks.hit_columns)
    tracks.points[::17, 1], tracks.hit_columns["tx"][::5] = -999, np.nan
    check(c_library.fit(mixed, tracks), jt.fit(tracks, STACK))

    positions = replace(tracks.keep_hits(np.isnan(tracks.hit_columns["u"])), hit_columns={})
    check(c_library.fit(mixed, positions), jt.fit(positions, STACK))
