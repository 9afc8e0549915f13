import threading

import numpy as np

from jaxtrack.errors import InputError
from jaxtrack.io import Part
from jaxtrack.jobs.local import ThisProcess
from jaxtrack.jobs.run import Run
from jaxtrack.jobs.work import Inputs
from jaxtrack.runtime.settings import Settings


def opened(names, folder):
    run = Run(Inputs(tuple(names), part_hits=56 * 100), ThisProcess())
    run.open(folder / "parts", Settings.of("silicon", model="paper"), resume=False)
    return run


def test_the_parts_of_a_file_give_the_rows_of_the_whole(split, folder, expected):
    run = opened(split(1), folder)
    assert [number for number, _ in run.fit()] == list(range(6))
    (rows,) = run.rows()
    np.testing.assert_array_equal(rows["track_id"], expected.track_id)
    np.testing.assert_allclose(rows["p"], expected.p, rtol=1e-9)
    assert (run.summary.statuses["ok"], run.summary.hits) == (600, 600 * 56)


def test_reading_is_one_part_ahead_and_no_more(split, folder, monkeypatch):
    begun, read = [threading.Event() for _ in range(6)], Part.read

    def watched(part):
        begun[part.rows[0] // (56 * 100)].set()
        return read(part)

    monkeypatch.setattr(Part, "read", watched)
    for number, _ in opened(split(1), folder).fit():
        assert all(event.wait(60) for event in begun[: number + 2])
        assert not any(event.is_set() for event in begun[number + 2 :])


def test_a_file_that_fails_midway_keeps_its_other_parts(split, folder, monkeypatch):
    read = Part.read

    def damaged(part):
        if part.rows[0] == 0:
            raise InputError("It is damaged.")
        return read(part)

    monkeypatch.setattr(Part, "read", damaged)
    run = opened(split(1), folder)
    assert run.sample().keys["track_id"][0] == 100
    list(run.fit())
    np.testing.assert_array_equal(next(run.rows())["track_id"], np.arange(100, 600))
    assert run.failures() == ["It is damaged. The result has only 5 of its 6 parts."]
