"""`jaxtrack spectrum`: the true spectrum of a fitted sample."""

import click

from jaxtrack.errors import InputError


@click.command("spectrum")
@click.argument("fits")
@click.option("--bins", required=True, metavar="LOW:HIGH:N", help="N of equal ratio, in MeV/c.")
@click.option(
    "--systematic",
    metavar="CAUSE=SIZE,...",
    help="The relative uncertainty of sigma, scattering or energy_loss, such as scattering=0.02."
    " The fit needs --derivatives.",
)
@click.option("--seed", default=0, show_default=True, help="Of the Monte Carlo integration.")
@click.option("-o", "--output", metavar="FILE", help="A .csv, .parquet, .h5 or .root file.")
@click.option("--plot", metavar="FILE", help="A figure: .png, .pdf or .svg.")
def command(
    fits: str, bins: str, systematic: str | None, seed: int, output: str | None, plot: str | None
) -> None:
    """Unfold the spectrum of the tracks in FITS, a result of jaxtrack fit --curves."""
    from jaxtrack.analysis.spectrum import spectrum
    from jaxtrack.io import check_output, write_table
    from jaxtrack.plot.spectrum import plot_spectrum
    from jaxtrack.plot.style import check_image_path, save

    if output is not None:
        check_output(output, [fits])
    if plot is not None:
        check_image_path(plot, [fits])
    sizes = _sizes(systematic) if systematic is not None else None
    found = spectrum(fits, bins, systematic=sizes, seed=seed)
    if output is not None:
        record = {"bins": bins, "systematic": sizes, "seed": seed}
        write_table(output, found.columns, metadata=record, inputs=[fits])
    if plot is not None:
        save(plot_spectrum(found), plot, inputs=[fits])
    click.echo(repr(found))
    if written := [path for path in (output, plot) if path is not None]:
        click.echo(f"Wrote {' and '.join(written)}.", err=True)


def _sizes(text: str) -> dict[str, float]:
    try:
        pairs = [part.split("=") for part in text.split(",")]
        sizes = {cause.strip(): float(size) for cause, size in pairs}
    except ValueError:
        sizes = {}
    if len(sizes) != len(pairs):
        raise InputError(
            f"Cannot read --systematic {text!r}: write it like scattering=0.02,sigma=0.1."
        )
    return sizes
