"""What the user of a long fit sees: its progress, its summary, and how to go on if it stops."""

import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import click

from jaxtrack.errors import InputError, InputWarning
from jaxtrack.fitting.summary import Summary
from jaxtrack.inference.status import ADVICE
from jaxtrack.jobs.signals import handling
from jaxtrack.jobs.store import holds_parts, remove_store


class Interrupted(click.ClickException):
    exit_code = 130

    def show(self, file: object = None) -> None:
        say(self.message)


def say(text: str) -> None:
    click.echo(text, err=True)


def tally(summary: Summary, seconds: float) -> str:
    counts = {word: summary.statuses[word] for word in ADVICE if summary.statuses[word]}
    total = sum(counts.values())
    tracks = f"{total:,} track{'s' * (total != 1)}"
    lines = [f"Fitted {tracks} with {summary.hits:,} hits in {seconds:.1f} s."]
    digits, letters = len(f"{total:,}"), max(map(len, counts), default=0)
    lines += [f"  {n:>{digits},} {word:<{letters}}  {ADVICE[word]}" for word, n in counts.items()]
    if summary.dropped or summary.stray:
        lines.append(
            f"Hits left out: {summary.dropped:,} in cleaning (n_dropped), and {summary.stray:,}"
            " off their track or seen twice (n_stray)."
        )
    if summary.trimmed:
        lines.append(
            f"Trimmed tracks: {summary.trimmed:,}, where another particle seems joined to an end"
            " (first_hit, last_hit)."
        )
    return "\n".join(lines)


@contextmanager
def progress_bar() -> Iterator[Callable[..., None]]:
    """Gives `show(stage, done, total)`, which draws only in a terminal."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", total=None)

        def show(stage: str, done: int = 0, total: int | None = None) -> None:
            # The bar pulses until there is progress to show.
            progress.update(task, description=stage, completed=done, total=total if done else None)

        yield show


@contextmanager
def kept_parts(output: str | None, *, resume: bool) -> Iterator[Path]:
    """The folder for a run's finished parts. If the run stops, say whether it can be resumed."""
    with _terminating_as_interrupt():
        if output is None:
            with _temporary_folder() as temporary, _explained(lambda: ""):
                yield Path(temporary)
            return
        folder = Path(os.path.expanduser(output) + ".resume")
        if holds_parts(folder) and not resume:
            warnings.warn(
                f"Starting again. --resume would have used the finished parts in {folder}.",
                InputWarning,
                stacklevel=1,
            )
        advice = f" The finished parts are kept in {folder}: add --resume to go on from there."
        try:
            with _explained(lambda: advice if holds_parts(folder) else ""):
                yield folder
        finally:
            if not holds_parts(folder):
                remove_store(folder)


@contextmanager
def _explained(advice: Callable[[], str]) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted(f"Interrupted.{advice()}") from None
    except MemoryError:
        raise InputError(
            f"The memory ran out: free some, or use fewer workers.{advice()}"
        ) from None
    except InputError as error:
        if "--resume" in str(error):
            raise
        raise InputError(f"{error}{advice()}") from error


def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(prefix="jaxtrack-", ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError("Cannot make a temporary folder: set TMPDIR, or give -o.") from error


def _terminating_as_interrupt() -> AbstractContextManager[None]:
    """A batch system ends a job with SIGTERM, which would otherwise leave temporary files."""
    return handling(signal.SIGTERM, signal.default_int_handler)
