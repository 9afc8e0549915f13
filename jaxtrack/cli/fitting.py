"""The options of every command that fits tracks."""

from typing import TYPE_CHECKING

import click

from jaxtrack.cli.reading import Command
from jaxtrack.errors import InputError

if TYPE_CHECKING:
    from jaxtrack.runtime.settings import Settings


def hit_errors(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | list[float] | None:
    """The callback of a `--sigma` that takes numbers."""
    if text is None:
        return None
    try:
        errors = [float(part) for part in text.split(",")]
    except ValueError:
        errors = []
    decimal_comma = len(errors) == 2 and "." not in text
    if decimal_comma or not 1 <= len(errors) <= 3:
        raise click.ClickException(
            f"Cannot read --sigma {text!r}: write it in cm with a decimal point, like 0.1 or"
            " 0.1,0.1,0.2."
        )
    return errors[0] if len(errors) == 1 else errors


def _sigma(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | list[float] | str | None:
    return "fit" if (text or "").lower() == "fit" else hit_errors(context, option, text)


_OPTIONS = (
    click.option("--detector", required=True, help="A preset, such as lar, or a TOML file."),
    click.option(
        "--particle",
        metavar="NAME[,NAME...]",
        help="A name or PDG code, or several to choose among. By default the detector's.",
    ),
    click.option(
        "--model", default="moliere", show_default=True, help="paper, gaussian or moliere."
    ),
    click.option(
        "--sigma",
        metavar="CM[,CM,CM]|fit",
        callback=_sigma,
        help="Hit error, or one for each axis. 'fit' measures it from the tracks.",
    ),
    click.option("--radiation/--no-radiation", default=True, help="Whether leptons radiate."),
    click.option(
        "--direction",
        type=click.Choice(["forward", "backward", "auto"]),
        default="forward",
        show_default=True,
        help="Whether the hits are in order of travel. 'auto' finds out for each track.",
    ),
    click.option(
        "--stopping/--no-stopping",
        default=None,
        help="Whether the particles stop at their last hit. By default, what the file says.",
    ),
    click.option(
        "--leaving/--no-leaving",
        default=None,
        help="Whether they are known not to stop. By default, what the file says.",
    ),
    click.option("--unordered", is_flag=True, help="Put each track's hits in order first."),
    click.option("--paraxial", is_flag=True, help="Take z as the path, and x and y as the views."),
    click.option(
        "--bunching/--no-bunching",
        default=True,
        help="Average hits that are too close to show scattering. Several times faster.",
    ),
    click.option(
        "--precision",
        type=click.Choice(["float64", "float32"]),
        default="float64",
        show_default=True,
        help="float32 is for GPUs that are slow in float64.",
    ),
    click.option("--device", help="cpu, gpu or gpu:1. By default, all that JAX prefers."),
)


def fitting_options(command: Command) -> Command:
    """Add the options that say how to fit. They arrive ready for `settings_for(sample, **them)`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def detector_files(detector: str) -> list[str]:
    """The detector's file, if it has one: an input that no output may replace."""
    from jaxtrack.detector.presets import PRESETS

    return [] if detector.lower() in PRESETS else [detector]


def check_outputs(output: str | None, report: str | None, inputs: list[str]) -> None:
    from jaxtrack.io import check_output
    from jaxtrack.io.atomic import check_destination

    if output is not None:
        check_output(output, inputs)
    if report is not None:
        place = check_destination(report, inputs)
        if output is not None and place == check_destination(output):
            raise InputError("The report would replace the output: give them different names.")


def measured_errors(settings: "Settings") -> str:
    """What `--sigma fit` found."""
    import numpy as np

    detector = settings.detector
    sigma = np.asarray(detector.sigma)
    sigma = sigma[None] if detector.is_bulk else sigma[list(detector.active)]

    def span(values: np.ndarray) -> str:
        return " to ".join(dict.fromkeys(f"{x:.4g}" for x in (values.min(), values.max())))

    errors = ", ".join(map(span, sigma.T))
    text = f"Measured hit errors: {errors} cm; correlation {float(detector.correlation):.2f}."
    if detector.sigma_slope is not None:
        text += f" Slopes: {span(np.extract(detector.sigma_slope, detector.sigma_slope))}"
        if detector.slope_growth is not None:
            text += ", growing by {:.3g} along the azimuth and {:.3g} across".format(
                *detector.slope_growth
            )
        text += "."
    if detector.sigma_spread is not None:
        text += f" Among tracks, ln(error) has an rms of {float(detector.sigma_spread):.2f}."
    if detector.shared_sigma is not None:
        shared = ", ".join(f"{value:.3g}" for value in np.asarray(detector.shared_sigma))
        text += f" Hits also share an error of {shared} cm over {detector.shared_length:.3g} cm."
    if detector.smoothing_length is not None:
        text += f" Points have been smoothed over {detector.smoothing_length:.3g} cm."
    if detector.step_rate is not None:
        text += (
            f" Steps of {detector.step_size:.2g} cm come once in {1 / detector.step_rate:.0f} cm."
        )
    if detector.interval_scale is not None:
        text += f" The halves of the tracks widen the intervals by {detector.interval_scale:.2f}."
    return text
