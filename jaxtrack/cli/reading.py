"""The options of every command that reads hits."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from jaxtrack.errors import InputError
from jaxtrack.tables.columns import parse_columns
from jaxtrack.tables.units import axis_factors

Command = TypeVar("Command", bound=Callable[..., Any])


def reading_options(command: Command) -> Command:
    """Add `--columns` and `--units`, which arrive as `columns` and `units`, ready for `read`."""
    command = click.option(
        "--units",
        metavar="UNIT",
        callback=_units,
        help="Unit of the hits where the file gives none: um, mm, cm (the default) or m; or the"
        " pitch of voxels or pixels, such as 3mm or 250um,50um.",
    )(command)
    return click.option(
        "--columns",
        metavar="ROLE=NAME,...",
        multiple=True,
        callback=_columns,
        help="Columns with unusual names, such as x=u,y=v,z=w,track_id=run+event+n. A stereo"
        " strip's coordinate has the role u, and slopes have tx and ty.",
    )(command)


def _columns(
    context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> dict[str, list[str]] | None:
    try:
        return parse_columns(",".join(values)) if values else None
    except InputError as error:
        raise click.ClickException(str(error)) from error


def _units(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    try:
        if value is not None:
            axis_factors(value)
    except InputError as error:
        raise click.ClickException(str(error)) from error
    return value
