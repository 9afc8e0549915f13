import matplotlib
import numpy as np
import pytest
from click.testing import CliRunner

import jaxtrack as jt
from jaxtrack.cli import main

PAPER = "--momentum 200,10,50 --views 1 --model paper"


def run(options, *more):
    return CliRunner().invoke(main, ["resolution", *options.split(), *map(str, more)])


def test_the_table_the_plot_and_the_momenta(tmp_path):
    detector, table, plot = tmp_path / "d.toml", tmp_path / "t.csv", tmp_path / "p.svg"
    detector.write_text(jt.get_detector("silicon").replace(name=r"$\oops$ <b>").to_toml())
    settings = dict(matplotlib.rcParams)
    result = run(PAPER, "--detector", detector, "-o", table, "--plot", plot)
    assert result.exit_code == 0, result.output
    rows = np.genfromtxt(table, delimiter=",", names=True)
    assert " ".join(rows.dtype.names) == "p sigma_p_over_p heuristic sigma_position sigma_angle x u"
    np.testing.assert_allclose(rows["sigma_p_over_p"], [0.20510, 0.09899, 0.13370], atol=6e-6)
    assert rows["heuristic"][2] == pytest.approx(0.1438, abs=6e-5)
    np.testing.assert_allclose(rows["x"], np.sqrt(13.6 / rows["p"] / 0.007 * (0.05 / 9.4) ** 0.5))
    np.testing.assert_allclose(rows["u"], 56 * rows["x"])
    # At 10 MeV/c only the first two hits count.
    assert rows["sigma_position"][1] == pytest.approx(0.007, rel=0.01)
    assert rows["sigma_angle"][1] == pytest.approx(0.007 * 2**0.5, rel=0.02)
    assert "p_x =      3542 MeV/c" in result.stdout
    assert "Cramér-Rao bound" in plot.read_text(encoding="utf-8")
    assert dict(matplotlib.rcParams) == settings


def test_a_range_of_momenta_and_a_warning_for_particles_that_stop():
    result = run("--detector lar --length 30 --momentum 1:10000:3")
    assert result.exit_code == 0, result.output
    assert "At 100 MeV/c and below, the particle stops" in result.stderr
    rows = [line.split() for line in result.stdout.splitlines()[2:5]]
    assert [row[0] for row in rows] == ["1", "100", "10000"]
    assert [row[1] == "inf" for row in rows] == [True, False, False]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--model moliere --tracks 5", "tracks"),
        ("--momentum 10;20", "write it like"),
        ("--momentum 1:2:3:4", "write it like"),
        ("--momentum 0:10", "between"),
        ("--views 3", "views"),
        ("--angle 90", "--angle"),
        ("--plot figure.txt", ".png"),
    ],
)
def test_bad_options_get_one_sentence_and_no_file(options, words, tmp_path):
    result = run(f"--detector silicon {options}", "-o", tmp_path / "t.csv")
    assert result.exit_code == 1
    assert words in result.stderr and result.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())
