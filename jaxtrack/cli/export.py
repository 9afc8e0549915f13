"""`jaxtrack export`: a detector's fit as a C library."""

import click


@click.command("export")
@click.option("--detector", required=True, help="A TOML file from calibrate, or a preset.")
@click.option(
    "--particle",
    metavar="NAME[,NAME...]",
    help="Those that a call may name. By default muon, pion, kaon, proton and the detector's own.",
)
@click.option("--radiation/--no-radiation", default=True, help="Whether leptons radiate.")
@click.option("-o", "--output", required=True, metavar="DIR", help="It is made if need be.")
def command(detector: str, particle: str | None, radiation: bool, output: str) -> None:
    """Write the fit as one C99 file and its header, for C and C++ frameworks."""
    from jaxtrack.exporting.library import export

    paths = export(detector, output, particle=particle, radiation=radiation)
    click.echo(f"Wrote {', '.join(path.name for path in paths)} to {output}.")
