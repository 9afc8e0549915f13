"""`jaxtrack resolution`: what a detector can measure at best."""

import math
from typing import TYPE_CHECKING, Any

import click

from jaxtrack.cli.fitting import detector_files
from jaxtrack.errors import InputError

if TYPE_CHECKING:
    import numpy as np

_UNITS = {"p": "MeV/c", "sigma_position": "cm", "sigma_angle": "rad"}
_UNITS |= {"energy": "MeV", "angle": "rad", "containment_68": "rad"}
_OF_PHOTONS = (
    "This forecasts fit --pairs on tracks that are given apart, in a detector with no sides.\n"
    "An energy resolution above 0.4 is rough: simulate and fit such photons."
)
_MEANINGS = {
    "p_1": "from p_x to p_u, the angle resolution is (p / p_1)^(-3/4) rad",
    "p_u": "above it the detector is thin",
    "p_x": "above it the detector is homogeneous",
    "p_s": "above it hit errors spoil the heuristic resolution",
    "p_l": "above it the heuristic resolution exceeds 100%",
}


class _Angles(click.types.FloatParamType):
    """A number, or several with commas between them."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        parts: list[Any] = str(value).split(",")
        each = [click.FLOAT.convert(part, param, ctx) for part in parts]
        return each if len(each) > 1 else each[0]


@click.command("resolution")
@click.option("--detector", required=True, help="A preset, such as lar, or a TOML file.")
@click.option(
    "--momentum",
    default="10:10000:13",
    show_default=True,
    metavar="P,P,...|LOW:HIGH[:N]",
    help="In MeV/c, or a photon's energy. A range has N points, evenly spaced in log p.",
)
@click.option("--views", default=2, show_default=True, help="1 measures x alone.")
@click.option("--particle", help="A name or PDG code, or photon. By default the detector's.")
@click.option(
    "--model", default="gaussian", help="gaussian (the default for tracks), paper or moliere."
)
@click.option(
    "--tracks", default=2000, show_default=True, help="Simulated at each momentum, for moliere."
)
@click.option("--seed", default=0, show_default=True, help="Of that simulation.")
@click.option("--radiation/--no-radiation", default=True, help="Whether leptons radiate.")
@click.option("--sigma", type=float, metavar="CM", help="Hit error, in place of the detector's.")
@click.option("--unknown-sigma", is_flag=True, help="The hit error is fitted on each track too.")
@click.option("--length", type=float, metavar="CM", help="Of the track, in a bulk detector.")
@click.option(
    "--angle",
    default=0.0,
    type=_Angles(),
    metavar="DEGREES",
    help="Of incidence, from z towards x. Photons may have several, like 0,30,60.",
)
@click.option("--least-hits", default=3, help="On both tracks, for a photon to count.")
@click.option("-o", "--output", metavar="FILE", help="The table. Its suffix sets the format.")
@click.option("--plot", metavar="FILE", help="A figure: .png, .pdf or .svg.")
def command(
    detector: str,
    momentum: str,
    sigma: float | None,
    length: float | None,
    angle: float | list[float],
    output: str | None,
    plot: str | None,
    **options: Any,
) -> None:
    """Tabulate the best momentum, position and angle resolution.

    sigma_p_over_p is the Cramér-Rao bound, and heuristic the paper's formula for it. Position and
    angle are at the first hit, in the x view. x and u are the pitch and the length of the detector
    in scattering lengths. For moliere the bound comes from simulated tracks, error is its Monte
    Carlo error, and position and angle stay those of Gaussian scattering.

    For photons it forecasts what fit --pairs achieves, by default with tails and radiation.
    """
    import jax

    from jaxtrack import theory
    from jaxtrack.detector.presets import get_detector
    from jaxtrack.io import write_table
    from jaxtrack.physics.checks import numbers
    from jaxtrack.physics.particles import is_photon, particle_name

    geometry = get_detector(detector)
    if sigma is not None:
        geometry = geometry.with_sigma(sigma)
    if length is not None:
        geometry = geometry.replace(length=length)
    inputs = detector_files(detector)
    if plot is not None:
        from jaxtrack.plot.style import check_image_path, save

        check_image_path(plot, inputs)
    photons = is_photon(options["particle"])
    steepest = 180 if geometry.is_bulk else 89.9
    degrees = numbers(angle, "--angle", low=-steepest, high=steepest)
    kind = "photon" if photons else particle_name(options["particle"] or geometry.particle)
    source = click.get_current_context().get_parameter_source("model")
    if photons and source is click.core.ParameterSource.DEFAULT:
        options["model"] = "moliere"
    options["particle"], tilt = kind, degrees * (math.pi / 180)
    table = theory.resolution_table(geometry, _momenta(momentum), angle=tilt, **options)

    title = f"{geometry.name}: {kind}, model {options['model']}"
    title += ", one view" if options["views"] == 1 else ", two views"
    if output is not None:
        settings = options | {"detector": geometry.to_toml(), "angle": angle}
        write_table(output, table, metadata={"resolution": settings}, inputs=inputs)
    if plot is not None:
        from jaxtrack.plot.resolution import plot_photons, plot_resolution

        save(
            (plot_photons if photons else plot_resolution)(table, title=title), plot, inputs=inputs
        )
    click.echo(f"{title}\n{_as_text(table)}\n")
    if photons:
        click.echo(_OF_PHOTONS)
        return
    with jax.enable_x64(True):
        marks = jax.jit(lambda: theory.characteristic_momenta(geometry))()._asdict()
    click.echo("The paper's characteristic momenta, for one view:")
    for name, meaning in _MEANINGS.items():
        click.echo(f"{name} = {float(marks[name]):>9.4g} MeV/c  {meaning}")


def _momenta(text: str) -> "np.ndarray":
    import numpy as np

    from jaxtrack.physics.checks import checked_momentum, count

    try:
        values = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        values = []
    if not values or (":" in text and len(values) > 3):
        raise InputError(f"Cannot read --momentum {text!r}: write it like 10,50,200 or 10:1000:5.")
    if ":" not in text:
        return np.array(values)
    points = count([*values, 13][2], "The number of momenta", low=2, high=1000)
    low, high = checked_momentum(np.array(values[:2]))
    return np.geomspace(low, high, points)


def _as_text(table: dict[str, "np.ndarray"]) -> str:
    columns = [
        [f"{name} [{_UNITS[name]}]" if name in _UNITS else name, *(f"{v:.5g}" for v in values)]
        for name, values in table.items()
    ]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(map("  ".join, zip(*aligned, strict=True)))
