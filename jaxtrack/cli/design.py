"""`jaxtrack design`: the best detector for a specification."""

import click


@click.command("design")
@click.argument("spec", metavar="SPEC.toml")
@click.option("-o", "--output", required=True, metavar="DIR", help="It is made if need be.")
@click.option(
    "--tradeoff", default=0, metavar="POINTS", help="Add the curve of momentum against angle."
)
@click.option("--check/--no-check", default=True, help="Whether to measure the gain by simulation.")
@click.option("--tracks", default=10_000, show_default=True, help="Or photons, in each check.")
@click.option("--check-model", metavar="MODEL", help="Of the check. By default moliere.")
def command(
    spec: str, output: str, tradeoff: int, check: bool, tracks: int, check_model: str | None
) -> None:
    """Optimise a detector's layers, pitch, hit error or pressure within given budgets."""
    from jaxtrack.design import check_by_simulation, optimise, read_spec
    from jaxtrack.design.check import checked_tracks
    from jaxtrack.design.spec_file import files_of
    from jaxtrack.physics.models import get_model
    from jaxtrack.plot.design import check_folder, write_design

    wanted, inputs = read_spec(spec), files_of(spec)
    check_folder(output, inputs)
    tracks, model = checked_tracks(tracks), get_model(check_model or "moliere").name
    design = optimise(wanted, tradeoff=tradeoff, progress=lambda end: click.echo(end, err=True))
    click.echo(design)
    measured = None
    try:
        if check:
            click.echo(measured := check_by_simulation(design, tracks=tracks, model=model))
    finally:  # a check that is interrupted does not cost the design
        write_design(design, output, check=measured, inputs=inputs)
    click.echo(f"Wrote best.toml, start.toml, a report, a drawing and tables to {output}.")
