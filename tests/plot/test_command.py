from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from jaxtrack.cli import main
from jaxtrack.io import write_tracks
from jaxtrack.plot.track_ids import matching, track_name

KEYS = {
    "file": np.array(["a,b.csv", "a,b.csv", "c=d.csv"], object),
    "event": np.array([7.0, 8.0, 7.0]),
    "track_id": np.array([2**63 + 1, 2**63 + 2, 2**63 + 2], np.uint64),
}


@pytest.fixture
def run(muons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxtrack.jobs.work.PART_HITS", 120)
    keys = {"event": np.array([5, 5, 6, 6]), "track_id": np.array([1, 2, 1, 2])}
    write_tracks("hits.csv", replace(muons.take(slice(4)), keys=keys))
    words = "plot hits.csv --detector silicon --particle muon --model gaussian -o track.png"
    return lambda *more: CliRunner().invoke(main, [*words.split(), *more])


@pytest.mark.parametrize("name", ["6,1", "file=hits.csv,track_id=1,event=6"])
def test_the_named_track_is_drawn(run, fit, tmp_path, name):
    result = run("--track", name)
    assert result.exit_code == 0, result.output
    assert f" 6 1 {fit.p[2]:.4g} " in f" {' '.join(result.stdout.split())}"
    assert (tmp_path / "track.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--track", "9,9"], "has no track '9,9': its first ids are 'event=5,track_id=1'"),
        (["--track", "1"], "give --track event=ID,track_id=ID"),
        (["--track", "track_id=2"], "Several tracks match"),
        (["-o", "track.txt"], "end it in .png"),
        (["--units", "mm"], "its status is"),
    ],
)
def test_refusals_write_nothing(run, tmp_path, words, message):
    result = run(*words)
    assert result.exit_code == 1
    assert message in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["hits.csv"]


@pytest.mark.parametrize("names", [list(KEYS), ["file", "event"], ["event", "track_id"]])
def test_a_track_s_name_finds_it(names):
    keys = {name: KEYS[name] for name in names}
    assert [matching(keys, track_name(keys, row)).tolist() for row in range(3)] == [[0], [1], [2]]


def test_a_single_key_is_taken_as_written():
    keys = {"track_id": np.array(["007", "7", "a=1,b"], object)}
    assert [matching(keys, text).tolist() for text in keys["track_id"]] == [[0], [1], [2]]
