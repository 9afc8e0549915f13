"""`jaxtrack fit`: momenta for files of hits."""

import os
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from jaxtrack.cli.fitting import check_outputs, detector_files, fitting_options, measured_errors
from jaxtrack.cli.reading import reading_options
from jaxtrack.errors import InputError, InputWarning

if TYPE_CHECKING:
    from jaxtrack.jobs.run import Run
    from jaxtrack.jobs.work import Workers
    from jaxtrack.plot.report.writing import Report
    from jaxtrack.runtime.settings import Settings


@click.command("fit")
@click.argument("hits", nargs=-1, required=True)
@fitting_options
@reading_options
@click.option(
    "-o", "--output", metavar="FILE", help="A .csv, .parquet, .h5 or .root file. By default, print."
)
@click.option(
    "--friend", is_flag=True, help="Give the .root output an entry for each entry of the input."
)
@click.option("--pairs", is_flag=True, help="Give the photon of each event of two tracks.")
@click.option("--beam", is_flag=True, help="Give one row: the momentum that all tracks share.")
@click.option("--curves", is_flag=True, help="Add each track's likelihood curve, for a spectrum.")
@click.option("--derivatives", is_flag=True, help="Add the derivatives of ln p, for systematics.")
@click.option("--report", metavar="FILE", help="Also write a web page on the sample.")
@click.option("--truth", metavar="FILE", help="A table of true momenta, for the report.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Start a local cluster.")
@click.option("--resume", is_flag=True, help="Continue an interrupted run with the same output.")
def command(
    hits: tuple[str, ...],
    columns: dict[str, list[str]] | None,
    units: str | None,
    output: str | None,
    friend: bool,
    report: str | None,
    truth: str | None,
    scheduler: str | None,
    workers: int | None,
    resume: bool,
    **options: Any,
) -> None:
    """Measure the momentum of each track in the files HITS."""
    started = time.perf_counter()
    if scheduler is not None and workers is not None:
        raise InputError("Give --scheduler to use a cluster or --workers to start one, not both.")
    if resume and output is None:
        raise InputError("--resume needs the output of the interrupted run: give the same -o.")
    if friend and not (output or "").lower().endswith(".root"):
        raise InputError("--friend writes a ROOT tree: give -o with a name that ends in .root.")
    if friend and options["pairs"]:
        raise InputError("--friend writes tracks, and --pairs writes events: give one of them.")
    if friend and options["beam"]:
        raise InputError("--beam gives one row, and --friend one for each entry: choose one.")
    if friend and options["curves"]:
        raise InputError("A friend holds single numbers, and --curves gives lists: choose one.")
    if truth is not None and report is None:
        raise InputError("--truth is used only in the report: give --report too.")
    if scheduler is not None or workers is not None:
        # JAX would claim three quarters of a GPU for this process, and for each that it starts.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    from jaxtrack.cli.running import kept_parts, progress_bar, say, tally
    from jaxtrack.fitting.fit import settings_for
    from jaxtrack.fitting.result import text_table
    from jaxtrack.io import write_table
    from jaxtrack.io.atomic import remove_partials
    from jaxtrack.jobs.friend import check_complete, write_friend
    from jaxtrack.jobs.pairs import photon_rows
    from jaxtrack.jobs.run import Run
    from jaxtrack.jobs.work import Inputs

    protected = [*hits, *detector_files(options["detector"]), *([truth] if truth else [])]
    check_outputs(output, report, protected)
    measure = options["sigma"] == "fit"
    # A wrong option is refused before any file is read.
    settings = settings_for(None, **options | ({"sigma": None} if measure else {}))

    with ExitStack() as stack:
        folder = stack.enter_context(kept_parts(output, resume=resume))
        with ExitStack() as working:
            crew = _workers(working, scheduler, workers)
            show = working.enter_context(progress_bar())
            show("Reading")
            run = Run(Inputs(hits, columns, units), crew)
            if friend:
                check_complete(run)
            if measure:
                settings = settings_for(
                    partial(run.sample, settings.detector), show=show, **options
                )
            page = _report(settings, hits, truth) if report is not None else None
            run.open(folder, settings, resume=resume)
            for path in filter(None, (output, report)):
                remove_partials(path)
            if run.other_version is not None:
                say(f"The finished parts are from {run.other_version}, so they are fitted again.")
            _fit(run, page, show)
        summary, events = run.summary, Counter[str]()
        table = photon_rows(run, settings, events) if settings.pairs else run.rows()
        if settings.beam:
            from jaxtrack.fitting.beam import beam_row

            table = iter([beam_row(table, settings, summary)])
        if output is not None and friend:
            write_friend(output, run, settings, protected)
        elif output is not None:
            write_table(output, table, metadata=settings.record(), inputs=protected)
        else:
            for rows in table:
                click.echo(text_table(rows, len(rows["status"])))
        if page is not None and report is not None:
            page.save(report, summary, inputs=protected)
        run.discard()

    if measure:
        say(measured_errors(settings))
    if resume and run.other_version is None:
        say(f"{run.resumed} of {len(run.parts)} parts were already finished.")
    say(tally(summary, time.perf_counter() - started))
    if settings.pairs:
        say(f"Events: {', '.join(f'{n:,} {word}' for word, n in events.most_common())}.")
    if written := [path for path in (output, report) if path is not None]:
        say(f"Wrote {' and '.join(written)}.")
    for message in [*summary.warnings(settings), *_warnings_about_z(run)]:
        warnings.warn(message, InputWarning, stacklevel=1)
    if failures := run.failures():
        count = f"{len(failures)} of {len(hits)} files"
        raise InputError("\n".join([f"The result lacks tracks from {count}.", *failures]))


def _warnings_about_z(run: "Run") -> list[str]:
    """Test-beam software often stores a nominal z beside the numbers of the planes."""
    statuses, layout = run.summary.statuses, run.parts[0].layout
    if layout.numbered and "z" in layout.names and statuses["off_plane"] > statuses.total() / 2:
        return ["The file's z is not the detector's. --columns z=none takes z from the detector."]
    return []


def _workers(stack: ExitStack, scheduler: str | None, workers: int | None) -> "Workers":
    if scheduler is None and workers is None:
        from jaxtrack.jobs.local import ThisProcess

        return ThisProcess()
    from jaxtrack.cli.running import say
    from jaxtrack.jobs.cluster import connect

    cluster = stack.enter_context(connect(scheduler, workers))
    if not cluster.threads():
        say(f"Waiting for a worker to join {scheduler}.")
    return cluster


def _report(settings: "Settings", hits: tuple[str, ...], truth: str | None) -> "Report":
    from jaxtrack.plot.report.writing import Report

    return Report(settings, list(hits), truth=truth)


def _fit(run: "Run", page: "Report | None", show: Callable[..., None]) -> None:
    total = sum(part.hits for part in run.parts)
    done = sum(run.parts[number].hits for number in run.finished)
    show("Fitting", done, total)
    reported = set()
    for number, fitted in run.fit():
        done += run.parts[number].hits
        show("Fitting", done, total)
        if page is not None and fitted is not None and fitted.tracks is not None:
            page.add(fitted.columns, fitted.tracks)
            reported.add(number)
    if page is not None:  # in input order, whichever worker was first
        for number in sorted(set(run.finished) - reported):
            page.add(run.columns(number), None)
