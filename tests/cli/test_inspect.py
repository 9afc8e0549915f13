import shlex

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

from jaxtrack.cli import main


@pytest.fixture
def inspect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, ["inspect", *words], catch_exceptions=False)


def test_roles_units_numbers_and_a_quoted_command(inspect, tmp_path):
    name = "it's $(a) run.csv"
    rows = "7,0,0,1\n7,30,40,1\n7,60,80,1\n8,-999,-999,1\n8,0,120,1\n"
    (tmp_path / name).write_text(f"my n,x [mm],z [mm],q\x1b\n{rows}")
    result = inspect(name, "--columns", "track_id=my n", "--detector", "lar")
    *lines, command = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert lines[1:] == [
        "my n track_id",
        "x [mm] x in mm",
        "z [mm] z in mm",
        "q\\x1b",
        "2 tracks with 5 hits",
        "hits in a track: 2 to 3, median 2.5",
        "spacing: median 5 cm; 90% from 5 to 5",
        "x: 0 to 6 cm",
        "z: 0 to 12 cm",
    ]
    options = ["--detector", "lar", "--columns", "track_id=my n"]
    assert shlex.split(command) == ["jaxtrack", "fit", name, *options]


def test_every_table_is_shown_and_points_are_suggested(inspect):
    with h5py.File("a.h5", "w") as file:
        file["steps"] = np.zeros(3, [(f"pre_{axis}", "f8") for axis in "xyz"])
        file["lost"] = h5py.SoftLink("/nowhere")
    result = inspect("a.h5")
    assert result.exit_code == 1
    assert "--columns x=pre_x,y=pre_y,z=pre_z" in result.stdout
    assert "a link to '/nowhere'" in result.stdout
    result = inspect("a.h5:steps", "--columns", "x=pre_x,y=pre_y,z=pre_z")
    assert result.exit_code == 0
    assert "pre_x  x in cm (assumed)" in result.stdout
