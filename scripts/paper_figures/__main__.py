"""Run as `python -m scripts.paper_figures -o FOLDER`."""

import json
from pathlib import Path

import click
import jax
from PIL import Image

from jaxtrack.plot.style import save
from scripts.paper_figures import momentum, studies, tables, tracking


@click.command()
@click.option("-o", "--output", required=True, type=Path, help="The folder to write in.")
@click.option("--statistics", default=1.0, help="A factor on the numbers of tracks.")
@click.option("--redraw", is_flag=True, help="Draw from the folder's paper_results.json.")
def main(output: Path, statistics: float, redraw: bool) -> None:
    """Redraw every figure of the paper, and print its numbers beside ours."""
    output.mkdir(parents=True, exist_ok=True)
    record = output / "paper_results.json"
    with jax.enable_x64(True):
        if not redraw:
            record.write_text(json.dumps(studies.run_all(statistics)))
        results = studies.as_arrays(json.loads(record.read_text()))
        for name, figure in (tracking.figures() | momentum.figures(results)).items():
            path = output / f"paper_{name}.png"
            save(figure, path, dpi=90)
            with Image.open(path) as image:
                small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(path, optimize=True)
        click.echo(tables.report(results))


if __name__ == "__main__":
    main()
