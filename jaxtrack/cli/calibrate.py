"""`jaxtrack calibrate`: a detector file with hit errors measured from tracks."""

from typing import Any

import click

from jaxtrack.cli.fitting import detector_files, fitting_options
from jaxtrack.cli.reading import reading_options


@click.command("calibrate")
@click.argument("hits", nargs=-1, required=True)
@fitting_options
@reading_options
@click.option("-o", "--output", required=True, metavar="FILE", help="The TOML file to write.")
def command(
    hits: tuple[str, ...],
    columns: dict[str, list[str]] | None,
    units: str | None,
    output: str,
    **options: Any,
) -> None:
    """Measure the hit errors from the tracks in HITS, and write a detector file."""
    from jaxtrack.fitting.calibration import measure_errors
    from jaxtrack.fitting.settings import Settings
    from jaxtrack.io.atomic import atomic_path, check_destination
    from jaxtrack.jobs.local import ThisProcess
    from jaxtrack.jobs.run import Run
    from jaxtrack.jobs.work import Inputs

    protected = [*hits, *detector_files(options["detector"])]
    check_destination(output, protected)
    # A stated error is where the measurement starts.
    settings = Settings.of(**options | ({"sigma": None} if options["sigma"] == "fit" else {}))
    sample = Run(Inputs(hits, columns, units), ThisProcess()).sample(settings.detector)
    calibration, _ = measure_errors(sample, settings)
    with atomic_path(output, protected) as path:
        path.write_text(calibration.detector.to_toml(), encoding="utf-8")
    click.echo(f"{calibration!r}\nWrote {output}.")
