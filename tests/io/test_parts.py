import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxtrack import InputError
from jaxtrack.io import plan_parts, write_table
from jaxtrack.io.reading import concatenate
from jaxtrack.io.text import TextSource


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=80,
    suppress_health_check=list(HealthCheck),
)
@given(
    runs=st.lists(
        st.tuples(st.integers(0, 2), st.sampled_from(["1", "2", "01", "a b"]), st.integers(1, 30)),
        min_size=1,
        max_size=25,
    ),
    suffix=st.sampled_from([".csv", ".parquet", ".h5"]),
    max_hits=st.integers(1, 150),
)
def test_parts_hold_the_tracks_that_a_dict_gathers(tmp_path, small_chunks, runs, suffix, max_hits):
    rows = [(event, track) for event, track, count in [*runs, (9, "z", 1)] for _ in range(count)]
    expected = {}
    for row, key in enumerate(rows):
        expected.setdefault(key, []).append(row)
    events, names = map(np.array, zip(*rows, strict=True))
    z = np.arange(len(rows), dtype=float)
    write_table(tmp_path / f"a{suffix}", {"event": events, "track": names, "x": -z, "z": z})
    pieces = [part.read() for part in plan_parts(tmp_path / f"a{suffix}", max_hits=max_hits)]
    assert {piece.keys["track"].dtype for piece in pieces} == {np.dtype(object)}
    found = concatenate(pieces)
    assert list(zip(*found.keys.values(), strict=True)) == list(expected)
    assert [found[i][:, 2].tolist() for i in range(len(found))] == list(expected.values())


def test_parts_are_small_and_work_in_another_process(tmp_path, flat, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table("a.parquet", flat)
    parts = plan_parts("a.parquet", max_hits=120)
    assert parts == plan_parts("a.parquet", max_hits=120)
    assert [part.hits for part in parts] == [98, 118, 61]
    assert len(pickle.dumps(parts[1])) < 2000
    code = (
        "import pickle, sys; tracks = pickle.load(sys.stdin.buffer).read();"
        "print(tracks.n_hits, 'jax' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(parts[1]), capture_output=True, cwd="/"
    )
    assert done.stdout.decode().strip() == "[70 48] False"


@pytest.mark.parametrize(("max_hits", "passes"), [(10_000, 1), (60, 2)])
def test_a_compressed_file_is_not_unpacked_for_each_part(
    tmp_path, flat, monkeypatch, small_chunks, max_hits, passes
):
    pd.DataFrame(flat).to_csv(tmp_path / "a.csv.gz")
    calls, chunks = [], TextSource.chunks
    monkeypatch.setattr(TextSource, "chunks", lambda *args: calls.append(1) or chunks(*args))
    parts = plan_parts(tmp_path / "a.csv.gz", max_hits=max_hits)
    assert sum(len(part.read()) for part in parts) == 6
    assert len(calls) == passes


def test_a_file_that_changed_is_refused(tmp_path, flat):
    write_table(tmp_path / "a.csv", flat)
    parts = plan_parts(tmp_path / "a.csv", max_hits=100)
    write_table(tmp_path / "a.csv", {name: values[1:] for name, values in flat.items()})
    with pytest.raises(InputError, match="changed"):
        parts[0].read()
