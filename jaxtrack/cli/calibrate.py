"""`jaxtrack calibrate`: a detector file with hit errors and alignment measured from tracks."""

from pathlib import Path
from typing import Any

import click

from jaxtrack.cli.fitting import detector_files, fitting_options
from jaxtrack.cli.reading import reading_options
from jaxtrack.errors import InputError


@click.command("calibrate")
@click.argument("hits", nargs=-1, required=True)
@fitting_options
@reading_options
@click.option("--align", is_flag=True, help="Also place the layers, or the modules of a bulk.")
@click.option(
    "--plot",
    metavar="FILE",
    help="The picture that --align draws of the residuals. By default, a .png beside the output.",
)
@click.option("-o", "--output", required=True, metavar="FILE", help="The TOML file to write.")
def command(
    hits: tuple[str, ...],
    columns: dict[str, list[str]] | None,
    units: str | None,
    align: bool,
    plot: str | None,
    output: str,
    **options: Any,
) -> None:
    """Measure the hit errors from the tracks in HITS, and write a detector file."""
    if plot is not None and not align:
        raise InputError("--plot shows what alignment has changed: give --align too.")

    from jaxtrack.calibration.calibrate import calibrated
    from jaxtrack.cli.running import progress_bar
    from jaxtrack.io.atomic import atomic_path, check_destination
    from jaxtrack.jobs.local import ThisProcess
    from jaxtrack.jobs.run import Run
    from jaxtrack.jobs.work import Inputs
    from jaxtrack.runtime.settings import Settings

    protected = [*hits, *detector_files(options["detector"])]
    place = check_destination(output, protected)
    if align:
        from jaxtrack.plot.alignment import plot_alignment
        from jaxtrack.plot.style import check_image_path, save

        plot = plot or str(Path(output).with_suffix(".png"))
        check_image_path(plot, protected)
        if check_destination(plot) == place:
            raise InputError("The picture would replace the output: give them different names.")
    # A stated error is where the measurement starts.
    settings = Settings.of(**options | ({"sigma": None} if options["sigma"] == "fit" else {}))
    with progress_bar() as show:
        show("Reading")
        sample = Run(Inputs(hits, columns, units), ThisProcess()).sample(settings.detector)
        calibration = calibrated(sample, settings, align=align, show=show)
    with atomic_path(output, protected) as path:
        path.write_text(calibration.detector.to_toml(), encoding="utf-8")
    if plot is not None:
        save(plot_alignment(calibration), plot, inputs=protected)
    click.echo(f"{calibration!r}\nWrote {output}{f' and {plot}' if plot else ''}.")
