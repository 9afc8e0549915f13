"""`jaxtrack validate`: tests of the momenta and their errors that need no truth."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from jaxtrack.cli.fitting import check_outputs, detector_files, fitting_options, measured_errors
from jaxtrack.cli.reading import reading_options
from jaxtrack.errors import InputError

if TYPE_CHECKING:
    from jaxtrack.tracks.container import Tracks


@click.command("validate")
@click.argument("hits", nargs=-1, required=True)
@fitting_options
@reading_options
@click.option("-o", "--output", metavar="FILE", help="A .csv, .parquet, .h5 or .root file.")
@click.option("--report", metavar="FILE", help="Also write a web page that draws both tests.")
def command(
    hits: tuple[str, ...],
    columns: dict[str, list[str]] | None,
    units: str | None,
    output: str | None,
    report: str | None,
    **options: Any,
) -> None:
    """Test the momenta of the tracks in HITS, with no truth.

    The halves of each track give the resolution and the width of the pulls. The first half of each
    track that --stopping or a column names gives the momentum scale against range.
    """
    from jaxtrack.analysis.validation import validated
    from jaxtrack.cli.running import progress_bar, say
    from jaxtrack.fitting.fit import settings_for
    from jaxtrack.io import write_table
    from jaxtrack.jobs.local import ThisProcess
    from jaxtrack.jobs.run import Run
    from jaxtrack.jobs.work import Inputs, read_part

    protected, measure = [*hits, *detector_files(options["detector"])], options["sigma"] == "fit"
    check_outputs(output, report, protected)
    settings = settings_for(None, **options | ({"sigma": None} if measure else {}))
    with progress_bar() as show:
        show("Reading")
        run = Run(Inputs(hits, columns, units), ThisProcess())
        run.require_every_file()
        if measure:
            settings = settings_for(partial(run.sample, settings.detector), show=show, **options)

        def parts() -> Iterator["Tracks"]:
            for number, part in enumerate(run.parts):
                show("Testing", number, len(run.parts))
                if isinstance(tracks := read_part(part, False, settings.detector), InputError):
                    raise tracks
                yield tracks

        validation = validated(parts(), settings)
    if output is not None:
        write_table(output, validation.columns, metadata=settings.record(), inputs=protected)
    if report is not None:
        from jaxtrack.plot.validation import write_validation

        write_validation(report, validation, protected)
    if measure:
        say(measured_errors(settings))
    click.echo(repr(validation))
    if written := [path for path in (output, report) if path is not None]:
        say(f"Wrote {' and '.join(written)}.")
