"""The table that a fit returns."""

import numpy as np

from jaxtrack.fitting.result import key_names, with_keys


def test_a_key_named_like_a_result_column_is_kept_under_another_name():
    keys = {"event": [1], "particle": [2], "input_particle": [3], "p": [4]}
    result = {"p": np.array([50.0]), "particle": np.array(["muon"])}
    columns = with_keys({name: np.array(ids) for name, ids in keys.items()}, result)
    assert key_names(columns) == ["event", "input_input_particle", "input_particle", "input_p"]
    assert [values[0] for values in columns.values()] == [1, 2, 3, 4, 50.0, "muon"]
