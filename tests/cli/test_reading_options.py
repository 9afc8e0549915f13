import click
import pytest
from click.testing import CliRunner

from jaxtrack.cli.reading import reading_options
from jaxtrack.io import read


@click.command()
@click.argument("path")
@reading_options
def show(path, columns, units):
    tracks = read(path, columns=columns, units=units)
    click.echo(f"{list(tracks.keys)} {tracks.points.tolist()}")


def test_columns_and_units_reach_the_reader(tmp_path):
    (tmp_path / "a.csv").write_text("a,b,u,w\n1,2,30,40\n")
    options = ["--columns", "track_id=a+b,x=u", "--columns", "z=w", "--units", "mm"]
    result = CliRunner().invoke(show, [str(tmp_path / "a.csv"), *options])
    assert result.output == "['a', 'b'] [[3.0, 0.0, 4.0]]\n"


@pytest.mark.parametrize(
    ("option", "message"), [("--columns=u", "x=NAME"), ("--units=mmm", "did you mean 'mm'")]
)
def test_a_bad_option_gets_one_line(option, message):
    result = CliRunner().invoke(show, ["a.csv", option])
    assert result.exit_code == 1
    assert message in result.output
    assert result.output.count("\n") == 1
