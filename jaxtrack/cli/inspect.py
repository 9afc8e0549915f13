"""`jaxtrack inspect`: what a file holds, and how it would be read."""

import shlex

import click

from jaxtrack.cli.reading import reading_options
from jaxtrack.errors import InputError


@click.command("inspect")
@click.argument("file")
@reading_options
@click.option("--detector", default="DETECTOR", help="The detector to name in the command to fit.")
def command(
    file: str, columns: dict[str, list[str]] | None, units: str | None, detector: str
) -> None:
    """Show the tables, columns and tracks in FILE, and the command that fits them."""
    from jaxtrack.io.inspection import describe, table_paths

    options = ["--detector", detector]
    if columns:
        roles = (f"{role}={'+'.join(names) or 'none'}" for role, names in columns.items())
        options += ["--columns", ",".join(roles)]
    if units:
        options += ["--units", units]
    paths, others = table_paths(file, columns)
    faults = []
    for path in paths:
        try:
            for line in describe(path, columns, units):
                _show(line)
        except InputError as error:
            faults.append(str(error))
            if len(paths) > 1:
                _show(f"  Not read: {str(error).removeprefix(f'{path}: ')}")
        else:
            name = f"./{path}" if path.startswith("-") else path
            _show(f"  {shlex.join(['jaxtrack', 'fit', name, *options])}")
    for line in others:
        _show(line)
    if len(faults) == len(paths):
        several = f"{file}: No table is read as hits: choose one with FILE:NAME and --columns."
        raise InputError(faults[0] if len(paths) == 1 else several)


def _show(line: str) -> None:
    """Names come from the file, and must not steer the terminal."""
    click.echo("".join(c if c.isprintable() else repr(c)[1:-1] for c in line))
