"""`jaxtrack example`: fit the Geant4 tracks that come with the package."""

import click


@click.command("example")
def command() -> None:
    """Fit a few Geant4 tracks, and show fitted beside true momenta."""
    from importlib.resources import as_file, files

    import numpy as np

    from jaxtrack.fitting.fit import fit
    from jaxtrack.fitting.result import text_table
    from jaxtrack.io import read

    with as_file(files("jaxtrack") / "data" / "example.parquet") as path:
        tracks = read(path)
    click.echo(f"Fitting {len(tracks)} muons that Geant4 sent through liquid argon.\n")
    result = fit(tracks, "lar", particle="muon")
    click.echo(text_table(result.columns, len(result)))
    error = np.median(np.abs(result.p / result.p_true - 1))
    inside = np.sum((result.p_low <= result.p_true) & (result.p_true <= result.p_high))
    click.echo(
        f"\nHalf of the momenta are within {error:.0%} of the truth, and {inside} of the"
        f" {len(result)} intervals hold it (68% should, on average)."
        "\nFor your own hits: jaxtrack fit HITS --detector lar --particle muon -o fits.csv"
    )
