"""The group of subcommands, and the reporting of errors and warnings that they share."""

import atexit
import gc
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from jaxtrack._version import __version__
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.runtime.cache import keep_compiled_code

_ON_TRACKS = "fit", "inspect", "example", "plot"
COMMANDS = (
    *_ON_TRACKS,
    "simulate",
    "resolution",
    "calibrate",
    "validate",
    "spectrum",
    "export",
    "design",
    "detectors",
)


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"jaxtrack.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise click.ClickException(str(error)) from error


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxtrack")
def main() -> None:
    """Track momentum from multiple scattering. Lengths are in cm and momenta in MeV/c."""
    keep_compiled_code()
    if "jax" not in sys.modules:  # otherwise the process is another program's
        collect_garbage_seldom()


def collect_garbage_seldom() -> None:
    """Imports and tracing make many objects that last. Searching them takes a sixth of a run."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
