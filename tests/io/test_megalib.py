"""Lines as Cosima writes them: `HTsim type;x;y;z;energy;time;origins`."""

import pytest

from jaxtrack import InputError
from jaxtrack.io import read


@pytest.fixture
def hits_of(tmp_path):
    def hits(*lines, version=101, kind="SIM", born=None):
        head = [f"Type {kind}", f"Version {version}", "SE", "ID 1 1"]
        if born is not None:
            head.append(f"IA PAIR 2;1;1;0.0;0;0;{born};1;0;0;0;0;0;0;0;3;0;0;1;0;0;0;5e4")
        path = tmp_path / f"a.{kind.lower()}"
        path.write_text("\n".join([*head, *(f"HTsim {line}" for line in lines), "EN"]))
        return read(path).points.tolist()

    return hits


def test_the_strips_of_one_crossing_are_one_hit(hits_of):
    lines = ["1;1;0;0;30;1e-9;2", "1;2;4;0;10;1e-9;2", "1;3;0;1;50;2e-9;2", "1;5;0;2;50;3e-9;2"]
    assert hits_of(*lines) == [[1.25, 1, 0], [3, 0, 1], [5, 0, 2]]


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("own", "others", "born"),
    [
        ([3, 4, 5, 6], [4], None),
        ([3, 4, 5, 6], [4, 3, 2], 3.01),
        ([3, 4, 5, 6], [5, 4, 3, 2, 1, 0], 3.01),
        ([6, 3, 4, 5], [], 2.99),
        ([4, 6, 3, 5], [4], -50),
    ],
    ids=["delta ray", "backward delta ray", "return", "two detectors", "alternating detectors"],
)
def test_wafers_come_in_order_of_travel_without_times(hits_of, own, others, born, way):
    lines = [f"1;{x};0;{way * z};30;0.0;2" for x, each in enumerate((own, others)) for z in each]
    found = hits_of(*lines, born=born and way * born)
    assert found == [[0, 0, way * z] for z in (3, 4, 5, 6)]


def test_only_the_tracker_gives_hits(hits_of):
    lines = ["1;1;0;0;30;0.0;2", "3;1;0;8;30;0.0;2", "2;1;0;9;30;0.0;2", "4;1;0;9;30;0.0;3"]
    assert hits_of(*lines) == [[1, 0, 0]]
    assert hits_of("5;1;0;0;30;0.0;2", "5;2;0;0;30;0.0;2") == [[1, 0, 0], [2, 0, 0]]
    with pytest.raises(InputError, match="calorimeters"):
        hits_of(*lines[2:])


@pytest.mark.parametrize("time", ["", "0.00000e+00;"])
def test_version_100_with_or_without_times(hits_of, time):
    assert hits_of(f"1;1;0;0;30;{time}2", f"1;2;0;1;9;{time}2", version=100) == [
        [1, 0, 0],
        [2, 0, 1],
    ]


def test_files_that_do_not_group_their_hits_are_refused(hits_of):
    with pytest.raises(InputError, match=r"no origins.*StoreSimulationInfo all"):
        hits_of("1;1;0;0;30;0.00000e+00")
    with pytest.raises(InputError, match=r"MEGAlib \.evta file.*which particle"):
        hits_of(kind="EVTA")
