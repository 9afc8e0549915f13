"""`jaxtrack detectors`: list the presets and materials, or print one detector as TOML."""

import click


@click.command("detectors")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the presets and materials, or print one as TOML.

    With NAME, a preset or a file, print that detector as a file to start your own from.
    """
    from jaxtrack.detector.presets import PRESETS, get_detector
    from jaxtrack.physics.materials import MATERIALS

    if name is not None:
        # As bytes, because TOML is UTF-8 whatever the terminal's encoding.
        click.echo(get_detector(name).to_toml().encode(), nl=False)
        return
    for preset in PRESETS:
        click.echo(f"{get_detector(preset)}\n")
    click.echo(f"{'Material':<24}{'density [g/cm3]':>16}{'X0 [cm]':>10}{'I [eV]':>8}")
    for material in MATERIALS.values():
        click.echo(
            f"{material!s:<24}{material.density:>16.4g}{material.radiation_length:>10.5g}"
            f"{material.mean_excitation:>8g}"
        )
