"""The figures of a design, and the folder that holds them with its detectors and tables."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxtrack.design.check import Check
from jaxtrack.design.result import Candidate, Design, resolutions, unit_of
from jaxtrack.errors import InputError
from jaxtrack.io.atomic import atomic_path, check_destination
from jaxtrack.io.source import PathLike
from jaxtrack.io.writing import write_table
from jaxtrack.plot.style import BLUE, GREY, RED, Figure, label, new_figure, save

FILES = ("start.toml", "best.toml", "report.txt", "design.png", "history.csv", "sensitivity.csv")
TRADEOFF = "tradeoff.csv"


def plot_design(design: Design) -> Figure:
    """Draw both detectors, the objective's history, the sensitivities, and any trade-off curve.

    Parameters
    ----------
    design : Design
        From `jaxtrack.design.optimise`.

    Returns
    -------
    matplotlib.figure.Figure
        It does not belong to pyplot.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> from jaxtrack.plot.design import plot_design
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> plot_design(jt.design.optimise(spec)).savefig("design.png")
    """
    extras: list[Any] = [_stereo] * ("stereo" in design.spec.free)
    extras += [partial(_sensitivity, name=name) for name in design.sensitivity]
    extras += [_tradeoff] * bool(design.tradeoff)
    figure, panels = new_figure(2 + len(extras) // 2, 2, panel=(5.2, 2.6))
    _layout(panels[0], design.start, "start", GREY)
    _layout(panels[1], design.best, "best", BLUE)
    limits = np.array([[axes.get_xlim(), axes.get_ylim()] for axes in panels[:2]])
    for axes in panels[:2]:
        x, y = zip(limits.min(0)[:, 0], limits.max(0)[:, 1], strict=True)
        axes.set(xlim=x, ylim=y)
    _history(panels[2], design)
    for axes, draw in zip(panels[3:], extras, strict=False):
        draw(axes, design)
    for unused in panels[3 + len(extras) :]:
        unused.remove()
    return figure


def write_design(
    design: Design, folder: PathLike, *, check: Check | None = None, inputs: Iterable[PathLike] = ()
) -> None:
    """Write the files of `jaxtrack design`: both detectors, a report, a picture and tables.

    Parameters
    ----------
    design : Design
        From `jaxtrack.design.optimise`.
    folder : path
        It is made if need be.
    check : Check, optional
        Added to the report.
    inputs : list of paths
        Files that must not be replaced.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> from jaxtrack.plot.design import write_design
    >>> free = {"sigma": [0.0035, 0.01]}
    >>> spec = jt.design.Spec(detector="silicon", momentum=100, model="paper", free=free, starts=1)
    >>> write_design(jt.design.optimise(spec), "result")
    >>> jt.get_detector("result/best.toml").n_hits
    56
    """
    target = check_folder(folder, inputs)
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder} ({error.strerror}): choose another.") from error
    # No file takes its place until all are written, so the folder never mixes two designs.
    with ExitStack() as stack:
        names = FILES + (TRADEOFF,) * bool(design.tradeoff)
        paths = {name: stack.enter_context(atomic_path(target / name)) for name in names}
        for name, layout in (("start.toml", design.start), ("best.toml", design.best)):
            paths[name].write_text(layout.detector.to_toml(), encoding="utf-8")
        report = [*design.searches, "", design, *(["", check] if check else [])]
        paths["report.txt"].write_text("".join(f"{part}\n" for part in report), encoding="utf-8")
        save(plot_design(design), paths["design.png"])
        for name, rows in _tables(design).items():
            write_table(paths[name], {key: np.array([row[key] for row in rows]) for key in rows[0]})
    if not design.tradeoff:
        (target / TRADEOFF).unlink(missing_ok=True)


def check_folder(folder: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse, before any work is done, a folder that `write_design` could not fill."""
    target = Path(os.path.abspath(os.path.expanduser(folder)))
    existing = next(path for path in (target, *target.parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is a file: name a folder for the design.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"You may not write in {existing}: choose another place.")
    kept = list(inputs)
    for name in (*FILES, TRADEOFF) if existing == target else ():
        check_destination(target / name, kept)
    return target


def _tables(design: Design) -> dict[str, list[dict[str, Any]]]:
    history = [
        {"search": number, "layers": search.layers, "step": step, "objective": value}
        for number, search in enumerate(design.searches)
        for step, value in enumerate(search.history)
    ]
    sensitivity = [
        {"parameter": name, "layer": str(index + 1) if slopes.ndim else "all"}
        | {"start": start, "best": best, "derivative": slope}
        for name, slopes in design.sensitivity.items()
        for index, (start, best, slope) in enumerate(
            np.broadcast(_start_of(design, name), design.best.parameters[name], slopes)
        )
    ]
    shares = np.linspace(0, 1, len(design.tradeoff))
    tradeoff = [
        {"angle_weight": share, **layout.performance._asdict()}
        for share, layout in zip(shares, design.tradeoff, strict=True)
    ]
    tables = {"history.csv": history, "sensitivity.csv": sensitivity, TRADEOFF: tradeoff}
    return {name: rows for name, rows in tables.items() if rows}  # type: ignore[misc]


def _start_of(design: Design, name: str) -> Any:
    start, best = design.start.parameters[name], design.best.parameters[name]
    return start if start.shape == best.shape else np.nan


def _layout(axes: Axes, layout: Candidate, title: str, colour: str) -> None:
    detector = layout.detector
    if detector.is_bulk:
        z = np.arange(detector.n_hits) * detector.pitch
        axes.axvspan(0, detector.length, color=colour, alpha=0.12, linewidth=0)
        axes.errorbar(z, 0 * z, detector.sigma[0], fmt=".", color=colour, linewidth=0.7)
        pressure = detector.medium and detector.medium.pressure
        gas = f" at {pressure * detector.density_scale:.3g} bar" if pressure else ""
        label(axes, "z [cm]", "hit error [cm]", title=f"{title}: {len(z)} hits{gas}")
        return
    for active, name, tint in ((True, "active", colour), (False, "passive", RED)):
        if (rows := np.array(detector.active) == active).any():
            z, thickness = detector.z[rows], detector.thickness[rows]
            axes.vlines(z, 0, thickness, color=tint, linewidth=1.2)
            axes.plot(z, thickness, ".", color=tint, label=None if all(detector.active) else name)
    label(axes, "z [cm]", "thickness [cm]", title=f"{title}: {len(detector.z)} layers")


def _history(axes: Axes, design: Design) -> None:
    axes.axhline(design.start.objective, color=GREY, linestyle="--", label="start")
    for search in design.searches:
        if search is not design.winner:
            axes.plot(search.history, color=GREY, linewidth=0.7)
    axes.plot(design.winner.history, ".-", color=BLUE, label="best search")
    label(axes, "step", "objective", title="history of each search")


def _stereo(axes: Axes, design: Design) -> None:
    for layout, name, style, colour in (
        (design.start, "start", "s", GREY),
        (design.best, "best", ".", BLUE),
    ):
        layers = np.flatnonzero(layout.detector.strips)
        axes.plot(layers + 1, layout.detector.stereo[layers], style, color=colour, label=name)
    label(axes, "layer", "stereo angle [degrees]", title="what the strips measure")


def _sensitivity(axes: Axes, design: Design, name: str) -> None:
    slopes, unit = design.sensitivity[name], unit_of(name)
    axes.axhline(0, color=GREY, linewidth=0.7)
    axes.bar(np.arange(slopes.size) + 1, slopes, color=BLUE)
    if not slopes.ndim:
        axes.set(xticks=[], xlim=(-1, 3))
    below = "layer" if slopes.ndim else f"at {design.best.parameters[name]:.4g} {unit}"
    label(axes, below, f"objective per {unit}", title=f"sensitivity to {name}")


def _tradeoff(axes: Axes, design: Design) -> None:
    for layouts, name, style, colour in (
        (design.tradeoff, "best for each mix", ".-", BLUE),
        ([design.start], "start", "s", GREY),
        ([design.best], "best", "*", RED),
    ):
        momentum, angle, _ = np.array([layout.performance for layout in layouts]).T
        axes.plot(1000 * angle, momentum, style, color=colour, label=name)
    label(
        axes,
        *list(resolutions(design.best.performance, design.spec.photons))[::-1],
        title="trade-off",
    )
