"""`jaxtrack plot`: a picture of one track and its fit."""

import warnings
from typing import TYPE_CHECKING, Any

import click

from jaxtrack.cli.fitting import detector_files, fitting_options, measured_errors
from jaxtrack.cli.reading import reading_options
from jaxtrack.errors import InputError, InputWarning

if TYPE_CHECKING:
    from jaxtrack.io import Part
    from jaxtrack.tracks.container import Tracks


@click.command("plot")
@click.argument("hits")
@click.option(
    "--track",
    metavar="ID",
    help="Its id as in the file, or run=1,event=7 for several keys. By default, the first.",
)
@click.option("-o", "--output", metavar="FILE", required=True, help="A .png, .pdf or .svg file.")
@fitting_options
@reading_options
def command(
    hits: str,
    track: str | None,
    output: str,
    columns: dict[str, list[str]] | None,
    units: str | None,
    **options: Any,
) -> None:
    """Draw one track of the file HITS: its path, its pulls and its momentum."""
    from jaxtrack.fitting.examine import examine_with
    from jaxtrack.fitting.fit import settings_for
    from jaxtrack.fitting.result import text_table
    from jaxtrack.fitting.summary import Summary
    from jaxtrack.io import plan_parts
    from jaxtrack.jobs.work import PART_HITS
    from jaxtrack.plot import plot_track
    from jaxtrack.plot.style import check_image_path, save

    protected = [hits, *detector_files(options["detector"])]
    check_image_path(output, protected)
    parts = plan_parts(hits, columns=columns, units=units, max_hits=PART_HITS)
    chosen = _find(parts, track)
    settings = settings_for(parts[0].read, **options)  # the same sample as jaxtrack fit takes
    examination = examine_with(chosen, settings)
    save(plot_track(examination), output, inputs=protected)

    click.echo(text_table(examination.fit.columns))
    if options["sigma"] == "fit":
        click.echo(measured_errors(settings), err=True)
    click.echo(f"Wrote {output}.", err=True)
    for doubt in Summary.of(examination.fit.columns, chosen, settings).warnings(settings):
        warnings.warn(doubt, InputWarning, stacklevel=1)


def _find(parts: "list[Part]", wanted: str | None) -> "Tracks":
    """Part by part, so that the file need not fit in memory."""
    from jaxtrack.io import with_file_key
    from jaxtrack.plot.track_ids import matching, track_name

    found: list[Tracks] = []
    first: list[str] = []
    for part in parts:
        tracks = part.read()
        if wanted is None and len(tracks):
            return tracks.take(0)
        if (wanted or "").startswith(f"file={part.path}"):  # as a report on several files names it
            tracks = with_file_key(tracks, part.path)
        first += [track_name(tracks.keys, row) for row in range(min(len(tracks), 3 - len(first)))]
        if wanted is not None:
            found += [tracks.take(row) for row in matching(tracks.keys, wanted)[:2]]
        if len(found) > 1:
            one, other = (track_name(each.keys, 0) for each in found[:2])
            raise InputError(f"Several tracks match {wanted!r}: give {one!r} or {other!r} in full.")
    if not first:
        raise InputError(f"{parts[0].path} holds no tracks: give a file of hits.")
    if not found:
        known = ", ".join(map(repr, first))
        raise InputError(f"{parts[0].path} has no track {wanted!r}: its first ids are {known}.")
    return found[0]
