"""`fit --pairs`: events that are scattered over a file, and events that are no pairs."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtrack as jt
from jaxtrack.io import write_tracks
from jaxtrack.jobs.local import ThisProcess
from jaxtrack.jobs.pairs import photon_rows
from jaxtrack.jobs.run import Run
from jaxtrack.jobs.work import Inputs
from jaxtrack.runtime.settings import Settings


@pytest.fixture
def events(tracks, folder):
    """Partners lie 300 tracks apart. Event 0 has one track, 1 three, and 2 a track of two hits."""
    event = np.arange(600) % 300
    event[300] = 1
    keep = np.arange(len(tracks.points))
    keep = (keep < 302 * 56 + 2) | (keep >= 303 * 56)
    made = replace(tracks, keys={"event": event, "track_id": np.arange(600)}).keep_hits(keep)
    write_tracks("pairs.parquet", made)
    return made


def test_events_are_whole_however_the_file_is_divided(events, folder):
    expected = jt.fit(events, "silicon", model="paper", pairs=True)
    assert list(expected.status[:4]) == ["not_a_pair", "not_a_pair", "too_few_hits", "ok"]
    assert np.isnan([expected[name][:3] for name in ("energy", "direction_z", "sigma_angle")]).all()
    assert np.median(expected.energy[3:]) == pytest.approx(100, rel=0.05)
    assert "300 events" in repr(expected)

    settings = Settings.of("silicon", model="paper", pairs=True)
    run, statuses = Run(Inputs(("pairs.parquet",), part_hits=5600), ThisProcess()), Counter()
    run.open(folder / "parts", settings, resume=False)
    assert len(list(run.fit())) > 4
    (rows,) = photon_rows(run, settings, statuses)
    assert_array_equal(rows["status"], expected.status)
    for name in ("event", "energy", "energy_high", "direction_x", "sigma_angle"):
        assert_allclose(rows[name], expected[name], rtol=1e-6)


def test_the_command_keeps_the_events_of_two_files_apart(events, fit):
    write_tracks("more.parquet", events)
    done = fit("pairs.parquet", "more.parquet", "--pairs", "-o", "photons.parquet")
    assert "594 ok, 4 not_a_pair, 2 too_few_hits" in done.output
    names = "file event energy energy_low energy_high direction_x direction_y direction_z"
    names += " sigma_angle status energy_true"
    assert pq.read_table("photons.parquet").column_names == names.split()
    assert "energy [MeV]" in fit("pairs.parquet", "--pairs").output


@pytest.mark.parametrize(
    ("words", "cause"),
    [("", "a column for the event"), ("--friend -o out.root", "give one of them")],
)
def test_refusals(split, fit, words, cause):
    done = fit(*split(1), "--pairs", *words.split())
    assert done.exit_code == 1
    assert cause in done.output
