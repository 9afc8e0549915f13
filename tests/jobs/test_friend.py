"""`--friend` has an entry for each entry of the input. scripts/root_friend.py asks ROOT too."""

import json
from functools import partial

import awkward as ak
import numpy as np
import pytest
import uproot

from jaxtrack.jobs import work

PER_ENTRY = [0, 2, 0, 597, 1, 0, 0]


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(work, "Inputs", partial(work.Inputs, part_hits=56 * 200))


@pytest.fixture
def lists(tracks):
    return {a: ak.unflatten(v, tracks.n_hits) for a, v in zip("xyz", tracks.points.T, strict=True)}


@pytest.fixture
def friend(fit):
    def of(branches, *more, kind="mktree"):
        with uproot.recreate("hits.root") as file:
            getattr(file, kind)("hits", branches)
        result = fit("hits.root", *more, "--friend", "-o", "mcs.root")
        assert result.exit_code == 0, result.stderr
        with uproot.open("mcs.root") as file:
            return file["table"].arrays(), json.loads(file["jaxtrack"])["codes"]

    return of


def test_lists_of_tracks(friend, lists, expected):
    events = {axis: ak.unflatten(values, PER_ENTRY) for axis, values in lists.items()}
    found, codes = friend(events, kind="mkrntuple")
    assert found.n_tracks.tolist() == PER_ENTRY
    np.testing.assert_allclose(ak.flatten(found.p), expected.p, rtol=1e-9)
    assert {codes["status"][code] for code in ak.flatten(found.status)} == {"ok"}
    documented = "ok straight too_few_hits out_of_order off_plane does_not_stop failed"
    assert codes["status"][:7] == documented.split()


def test_an_id_for_each_hit_in_two_files(friend, lists, expected, folder):
    lists["track"] = ak.unflatten(np.repeat(np.arange(600), 56), 56 * np.ones(600, int))
    events = {n: ak.flatten(ak.unflatten(v, PER_ENTRY), axis=2) for n, v in lists.items()}
    with uproot.recreate("more.root") as file:
        file.mktree("hits", {name: values[:3] for name, values in events.items()})
    found, _ = friend(events, "more.root")
    assert found.n_tracks.tolist() == PER_ENTRY + PER_ENTRY[:3]
    assert found.track[1].tolist() == [0, 1]
    np.testing.assert_allclose(ak.flatten(found.p), [*expected.p, *expected.p[:2]], rtol=1e-9)


def test_a_track_in_each_entry(friend, lists, expected):
    found, _ = friend({a: ak.concatenate([v[:1, :0], v, v[:1, :0]]) for a, v in lists.items()})
    np.testing.assert_allclose(found.p, [np.nan, *expected.p, np.nan], rtol=1e-9)


def test_a_hit_in_each_entry_with_tracks_interleaved(friend, tracks, expected):
    points = tracks.points.reshape(600, 56, 3).transpose(2, 1, 0).reshape(3, -1)
    ids = np.tile(np.arange(600)[::-1], 56)
    found, _ = friend({"track": ids} | dict(zip("xyz", points.copy(), strict=True)))
    np.testing.assert_array_equal(found.track_id, ids)
    np.testing.assert_allclose(found.p, np.tile(expected.p, 56), rtol=1e-9)


def test_no_friend_is_written_with_a_gap(fit, split, folder):
    assert "ends in .root" in fit(*split(1), "--friend", "-o", "mcs.csv").stderr
    assert "needs every entry" in fit(*split(1), "gone.root", "--friend", "-o", "mcs.root").stderr
    assert not list(folder.glob("mcs*"))
