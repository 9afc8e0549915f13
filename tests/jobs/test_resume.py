import errno
import json
import os
import signal

import numpy as np
import pytest

from jaxtrack.io import read_table, text, write_tracks
from jaxtrack.io.atomic import atomic_path
from jaxtrack.jobs import work


@pytest.fixture
def fitted(monkeypatch):
    """The first id of each part that is fitted. The fourth fit is met by Ctrl-C."""
    firsts, fit_columns = [], work.fit_columns

    def counted(tracks, settings):
        firsts.append(tracks.keys["track_id"][0])
        if len(firsts) == 4:
            raise KeyboardInterrupt
        return fit_columns(tracks, settings)

    monkeypatch.setattr(work, "fit_columns", counted)
    return firsts


@pytest.fixture
def interrupted(fit, split, fitted):
    """The arguments of a run that has finished three of its six parts."""
    words = [*split(6), "-o", "fits.csv"]
    result = fit(*words)
    assert result.exit_code == 130
    assert result.stderr.startswith("Interrupted.")
    assert "add --resume" in result.stderr
    assert not os.path.exists("fits.csv")
    return words


def assert_complete(expected):
    table = read_table("fits.csv")
    np.testing.assert_array_equal(table["track_id"], expected.track_id)
    np.testing.assert_allclose(table["p"], expected.p, rtol=1e-9)
    assert [name for name in os.listdir() if not name.startswith("hits")] == ["fits.csv"]


def test_only_what_is_left_is_fitted(fit, interrupted, fitted, expected):
    result = fit(*interrupted, "--resume")
    assert fitted[4:] == [300, 400, 500]
    assert "3 of 6 parts were already finished" in result.stderr
    assert "Fitted 600 tracks" in result.stderr
    assert_complete(expected)


def test_a_damaged_part_is_fitted_again(fit, interrupted, fitted, folder, expected):
    (part,) = folder.glob("fits.csv.resume/*-1.parquet")
    data = bytearray(part.read_bytes())
    data[1500] ^= 1
    part.write_bytes(data)
    fit(*interrupted, "--resume")
    assert fitted[4:] == [100, 300, 400, 500]
    assert_complete(expected)


def test_without_the_flag_it_starts_again(fit, interrupted, fitted, expected):
    assert "Warning: Starting again" in fit(*interrupted).stderr
    assert fitted[4:] == [0, 100, 200, 300, 400, 500]
    assert_complete(expected)


def test_with_nothing_to_resume_it_starts(fit, split, expected):
    assert fit(*split(2), "-o", "fits.csv", "--resume").exit_code == 0
    assert_complete(expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--direction backward", "the option --direction changed"),
        ("--units mm", "the option --units changed"),
        ("--sigma 0.007", "the option --sigma changed"),
        ("--detector gas", "the detector or its hit error changed"),
        ("more.csv", "the list of input files changed"),
    ],
)
def test_other_options_are_refused(fit, interrupted, change, cause):
    result = fit(*interrupted, "--resume", *change.split())
    assert result.exit_code == 1
    assert cause in result.stderr
    assert "3 of 6 parts" in fit(*interrupted, "--resume").stderr


def test_a_changed_file_is_refused(fit, interrupted, tracks):
    write_tracks("hits1.parquet", tracks.take(slice(100)))
    assert "the file hits1.parquet changed" in fit(*interrupted, "--resume").stderr


@pytest.mark.parametrize("manifest", ["{", "[]", json.dumps({"format_version": 1, "run": {}})])
def test_damaged_resume_data_is_refused(fit, interrupted, folder, manifest):
    (folder / "fits.csv.resume/jaxtrack-run.json").write_text(manifest)
    assert "is damaged" in fit(*interrupted, "--resume").stderr


def test_parts_in_an_unknown_format_are_fitted_again(fit, interrupted, fitted, folder, expected):
    (folder / "fits.csv.resume/jaxtrack-run.json").write_text(json.dumps({"format_version": 2}))
    assert "from another version of jaxtrack" in fit(*interrupted, "--resume").stderr
    assert fitted[4:] == [0, 100, 200, 300, 400, 500]
    assert_complete(expected)


def test_the_users_files_in_the_folder_stay(fit, interrupted, folder):
    (folder / "fits.csv.resume/notes.txt").write_text("mine")
    fit(*interrupted, "--resume")
    assert os.listdir("fits.csv.resume") == ["notes.txt"]


def test_a_full_disk_loses_no_fit(fit, split, monkeypatch, expected):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    words = [*split(2), "-o", "fits.csv"]
    with monkeypatch.context() as patch:
        patch.setattr(text, "write", full)
        result = fit(*words)
    assert result.exit_code == 1
    assert "No space left on device" in result.stderr
    assert "2 of 2 parts" in fit(*words, "--resume").stderr
    assert_complete(expected)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_process_can_be_resumed(fit, split, start_fit, wait_for, folder, expected, how):
    words = [*split(100), "-o", "fits.csv"]
    process = start_fit(*words)
    wait_for(lambda: any(folder.glob("fits.csv.resume/jaxtrack-part-*")), process)
    process.send_signal(how)
    said = process.communicate(timeout=120)[1]
    assert said.startswith("Interrupted.") == (how == signal.SIGTERM)
    finished = len(list(folder.glob("fits.csv.resume/jaxtrack-part-*")))
    assert 0 < finished < 100
    assert f"{finished} of 100 parts" in fit(*words, "--resume").stderr
    assert_complete(expected)


def test_a_fit_removes_what_a_killed_writer_of_its_output_left(fit, split, folder):
    left = {}
    for name in ("fits.csv", "other.csv"):
        with atomic_path(name) as left[name]:
            pass
        left[name].write_text("half")
    assert fit(*split(1), "-o", "fits.csv", "--resume").exit_code == 0
    assert [path.exists() for path in left.values()] == [False, True]
