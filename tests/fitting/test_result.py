"""The table that a fit returns."""

import awkward as ak
import numpy as np

from jaxtrack import Fit, get_detector
from jaxtrack.fitting.result import key_names, with_keys
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.nesting import tracks_per_entry


def test_a_key_named_like_a_result_column_is_kept_under_another_name():
    keys = {"event": [1], "particle": [2], "input_particle": [3], "p": [4]}
    result = {"p": np.array([50.0]), "particle": np.array(["muon"])}
    columns = with_keys({name: np.array(ids) for name, ids in keys.items()}, result)
    assert key_names(columns) == ["event", "input_input_particle", "input_particle", "input_p"]
    assert [values[0] for values in columns.values()] == [1, 2, 3, 4, 50.0, "muon"]


def test_awkward_results_have_the_nesting_of_their_input():
    hits = ak.unflatten(ak.Array(np.zeros((3, 5, 3))), [0, 2, 0, 1, 0])
    tracks = as_tracks(hits)
    columns = {"id": np.array(["a", "b", "c"], object), "p": np.array([1.0, 2, np.inf])}

    def result(tracks):
        return Fit(columns, get_detector("lar"), {}, tracks_per_entry(tracks)).to_awkward()

    assert result(tracks).p.tolist() == [[], [1, 2], [], [np.inf], []]
    assert result(tracks.reversed()).id.tolist() == [[], ["a", "b"], [], ["c"], []]
    assert result(tracks.take([2, 1, 0])).p.tolist() == [1, 2, np.inf]
