"""`jaxtrack simulate`: write seeded tracks to a file."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from jaxtrack.cli.fitting import detector_files, hit_errors
from jaxtrack.errors import InputError

if TYPE_CHECKING:
    from jaxtrack.tracks.container import Tracks


@click.command("simulate")
@click.option("--detector", required=True, help="A preset, such as lar, or a TOML file.")
@click.option(
    "--momentum",
    required=True,
    metavar="P|LOW:HIGH",
    help="In MeV/c, or a photon's energy. A range is sampled uniformly.",
)
@click.option("--tracks", default=1000, show_default=True, help="How many tracks, or photons.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same tracks.")
@click.option("--particle", help="A name or PDG code, or photon. By default the detector's.")
@click.option("--model", default="moliere", show_default=True, help="paper, gaussian or moliere.")
@click.option("--radiation/--no-radiation", default=True, help="Whether leptons radiate.")
@click.option("--views", default=2, show_default=True, help="1 keeps tracks in the x-z plane.")
@click.option("--paraxial", is_flag=True, help="The small-angle picture, with hits at exact z.")
@click.option(
    "--sigma", metavar="CM[,CM,CM]", callback=hit_errors, help="Hit error, or one for each axis."
)
@click.option("--length", type=float, metavar="CM", help="The longest track, in a bulk detector.")
@click.option("--angle", default=0.0, metavar="DEGREES", help="Of incidence, from z towards x.")
@click.option("--mark-stops", is_flag=True, help="Add a column that says which particles stop.")
@click.option("-o", "--output", required=True, metavar="FILE", help="Its suffix sets the format.")
def command(
    detector: str,
    momentum: str,
    tracks: int,
    seed: int,
    sigma: float | list[float] | None,
    length: float | None,
    angle: float,
    mark_stops: bool,
    output: str,
    **options: Any,
) -> None:
    """Simulate tracks, with their true momentum in a column p_true.

    Each photon converts, and gives two tracks with one event, for fit --pairs. Their hits are given
    apart, even where a detector could not tell them apart.
    """
    from rich.console import Console
    from rich.progress import Progress

    from jaxtrack.detector.presets import get_detector
    from jaxtrack.io import write_tracks
    from jaxtrack.physics.checks import number
    from jaxtrack.simulation.run import Simulation, uniform_momenta

    geometry = get_detector(detector)
    if sigma is not None:
        geometry = geometry.with_sigma(sigma)
    if length is not None:
        geometry = geometry.replace(length=length)
    limits = _momenta(momentum)
    p = limits[0] if len(limits) == 1 else uniform_momenta(limits, tracks, seed)
    tilt = math.radians(number(angle, "--angle", low=-180, high=180))
    direction = (math.sin(tilt), 0.0, math.cos(tilt))
    run = Simulation(geometry, p, tracks=tracks, seed=seed, direction=direction, **options)
    settings = {"detector": geometry.to_toml(), "momentum": momentum, "seed": seed, "angle": angle}
    particle = "photon" if run.photons else run.setup.particle.name
    settings |= options | {"particle": particle}

    console, hits = Console(stderr=True), 0
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Simulating", total=len(run))

        def counted() -> Iterator["Tracks"]:
            nonlocal hits
            for chunk in run.chunks(mark_stops=mark_stops):
                yield chunk
                hits += len(chunk.points)
                progress.advance(task, len(chunk))

        inputs = detector_files(detector)
        write_tracks(output, counted(), metadata={"simulate": settings}, inputs=inputs)
    made = f"the pairs of {tracks} photons" if run.photons else f"{tracks} {particle} tracks"
    click.echo(f"Wrote {made}, {hits} hits, to {output}.")
    if run.photons:
        click.echo("The two tracks of a pair are given apart, however close they are.")


def _momenta(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(":")]
    except ValueError:
        raise InputError(f"Cannot read --momentum {text!r}: write it like 50 or 30:500.") from None
