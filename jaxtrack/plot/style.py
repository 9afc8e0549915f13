"""The look that all figures share, and how they are saved."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxtrack.errors import InputError
from jaxtrack.io.atomic import atomic_path, check_destination
from jaxtrack.io.source import PathLike

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, GREEN, PINK, ORANGE, SKY = PALETTE
INK, GREY = "#222222", "#888888"
FORMATS = (".png", ".pdf", ".svg")


class Figure(matplotlib.figure.Figure):
    """A figure that shows itself in a notebook, with or without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=80)
        return image.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.2, 3.2), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `panel` is in inches; the options are `subplots`'s."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.set_prop_cycle(color=PALETTE)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#E6E6E6", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, panels


def label(axes: Axes, x: str, y: str, *, log: str = "", title: str = "") -> None:
    """Finish a panel once it is drawn. `log` is "x", "y" or "xy". Labelled lines get a legend."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontsize="medium")
    for name in log:
        axes.set(**{f"{name}scale": "log"})
        axis = axes.xaxis if name == "x" else axes.yaxis
        low, high = sorted(axis.get_view_interval())
        if high < 200 * low:
            axis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7))
            )
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")


def plain(text: object) -> str:
    """A user's text, safe from being read as mathematics or breaking an SVG file."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def check_image_path(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a file that `save` could not write."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"Cannot tell how to draw {path}: end it in .png, .pdf or .svg.")
    check_destination(path, inputs)


def save(
    figure: matplotlib.figure.Figure,
    path: PathLike,
    *,
    dpi: int = 120,
    inputs: Iterable[PathLike] = (),
) -> None:
    """The file appears whole or not at all, and never replaces one of `inputs`."""
    check_image_path(path)
    with atomic_path(path, inputs) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
        figure.savefig(partial, dpi=dpi)
