"""Figures 8 to 12, and those that answer what the paper leaves open."""

from typing import Any

import numpy as np

from jaxtrack import theory
from jaxtrack.plot.style import BLUE, GREY, INK, PALETTE, RED, Figure, label, new_figure
from scripts.paper_figures.studies import KICK, SCANS

Study = dict[str, Any]
MOMENTUM, RESOLUTION = "true p [MeV/c]", r"$\sigma_p / p$"
DOTS: dict[str, Any] = {"marker": "o", "markersize": 4, "linestyle": ""}


def figures(results: dict[str, Study]) -> dict[str, Figure]:
    scans = {f"{10 + i}_{name}": performance(name, results[name]) for i, name in enumerate(SCANS)}
    return scans | {
        "08_filter": validation(results["filter"]),
        "09_posterior": posterior(results["width"]),
        "parametric": parametric(results["parametric"]),
        "heuristic": heuristic(),
        "width": width(results),
        "efficiency": efficiency(results),
    }


def validation(study: Study) -> Figure:
    figure, panels = new_figure(1, 2)
    z = 2 + np.arange(len(study["position"]))
    for axes, name in zip(panels, ("position", "innovation"), strict=True):
        rms, tracks = 1e4 * study[name], study["n"]
        axes.errorbar(
            z, rms, rms / (2 * tracks) ** 0.5, fmt=".", lw=0.8, label=f"{tracks:,} tracks"
        )
        axes.plot(z, 1e4 * study[f"expected_{name}"], "x", markersize=4, label="the filter's own")
        label(axes, "z [cm]", f"rms {name} residual [µm]")
    return figure


def posterior(study: Study) -> Figure:
    figure, panels = new_figure(1, 2)
    for axes, log in zip(panels, ("", "y"), strict=True):
        axes.plot(1e3 * KICK * study["ratio"], study["density"])
        axes.axvline(1e3 * KICK, color=GREY, linestyle="--", label="true: 50 MeV/c")
        axes.set(xlim=(0, 1.5), ylim=(1e-8, 2) if log else (0, 1.05))
        label(axes, r"s [$10^{-3}$ rad$^2$/cm]", "p(s) over its maximum", log=log)
    return figure


def performance(name: str, study: Study) -> Figure:
    figure, (a, b, c, d) = new_figure(2, 2, panel=(4.2, 2.8))
    p, mean, rms = study["p"], study["mean"], study["rms"]
    curve = np.geomspace(p[0], p[-1], 100)
    formula = theory.heuristic_resolution(name, curve, views=1).value
    bound = theory.uniform_bound(name, curve, views=1)
    a.plot(curve, curve, color=GREY)
    a.plot(p, p * mean, **DOTS)
    label(
        a, MOMENTUM, "mean fitted p [MeV/c]", log="xy", title=f"{name}, {study['n']:,} tracks each"
    )
    b.axhline(1, color=GREY)
    b.errorbar(p, mean, rms / study["n"] ** 0.5, label="mean", **DOTS)
    b.plot(p, study["median"], label="median", **DOTS | {"marker": "s", "fillstyle": "none"})
    label(b, MOMENTUM, "fitted over true p", log="x")
    for axes, at_curve, at_points in ((c, curve, p), (d, 1, 1)):
        axes.plot(curve, at_curve * formula, "--", color=GREY, label="heuristic")
        axes.plot(curve, at_curve * bound, color=INK, label="Cramér-Rao bound")
        axes.plot(p, at_points * rms, color=BLUE, label="rms", **DOTS)
    hollow = DOTS | {"marker": "s", "fillstyle": "none"}
    d.plot(p, study["spread"], color=RED, label="68% half-width", **hollow)
    label(c, MOMENTUM, r"$\sigma_p$ [MeV/c]", log="xy")
    label(d, MOMENTUM, RESOLUTION, log="xy")
    return figure


def parametric(study: Study) -> Figure:
    figure, panels = new_figure(1, 3, panel=(3.4, 3.2), sharey=True)
    pairs = (
        ("rms", "heuristic", "rms of p over the heuristic"),
        ("spread", "heuristic", "68% half-width over the heuristic"),
        ("rms_s", "bound", "half the rms of s over the bound"),
    )
    for axes, (found, expected, title) in zip(panels, pairs, strict=True):
        for planes in np.unique(study["planes"]):
            own, ratio = study["planes"] == planes, study[found] / study[expected]
            name = f"N = {planes:.0f}" if axes is panels[-1] else None
            axes.plot(study["u"][own], ratio[own], ".", markersize=2.5, label=name)
        axes.axhline(1, color=INK, linewidth=0.8)
        axes.set_ylim(0.5, 2)
        label(axes, "u", "ratio" * (axes is panels[0]), log="x", title=title)
    return figure


def heuristic() -> Figure:
    figure, (left, right) = new_figure(1, 2)
    for name, colour in zip(SCANS, PALETTE, strict=False):
        p = np.geomspace((theory.scales(name, 1.0).u / 5) ** 2, 0.01 if name == "gas" else 0.5, 100)
        u = theory.scales(name, p).u
        bound = theory.uniform_bound(name, p, views=1)
        formula = theory.heuristic_resolution(name, p, views=1).value
        left.plot(u, bound, color=colour, label=name)
        left.plot(u, formula, "--", color=colour)
        right.plot(u, formula / bound, color=colour)
    left.plot(u, 1.373 / u**0.5, ":", color=INK, label=r"$1.373 / \sqrt{u}$")
    right.axhline(1, color=INK, linewidth=0.8)
    label(left, "u", RESOLUTION, log="xy", title="bound (solid) and heuristic (dashed)")
    label(right, "u", "heuristic over bound", log="x")
    return figure


def width(results: dict[str, Study]) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    study = results["width"]
    left.hist(study["width"], np.linspace(0.1, 0.22, 25), label="width of each p(s)")
    left.axvline(np.log(study["p"]).std(), color=RED, label="rms of ln p")
    left.margins(y=0.3)
    label(left, RESOLUTION, "tracks", title="silicon, 50 MeV/c")
    right.axhline(68.27, color=INK, linewidth=0.8)
    for name in SCANS:
        covered, n = results[name]["coverage"], results[name]["n"]
        error = np.sqrt(covered * (1 - covered) / n)
        right.errorbar(results[name]["p"], 100 * covered, 100 * error, label=name, **DOTS)
    right.set_ylim(55, 80)
    label(right, MOMENTUM, "intervals that hold the true p [%]", log="x")
    return figure


def efficiency(results: dict[str, Study]) -> Figure:
    figure, panels = new_figure(1, 3, panel=(3.4, 3.2), sharey=True)
    titles = {"rms_s": "half the rms of s", "spread": "68% half-width of ln p", "rms": "rms of p"}
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        for name in SCANS:
            bound = theory.uniform_bound(name, results[name]["p"], views=1)
            legend = name if axes is panels[0] else None
            axes.plot(bound, results[name][measure] / bound, label=legend, **DOTS)
        axes.axhline(1, color=INK, linewidth=0.8)
        axes.set_ylim(0.8, 2)
        label(
            axes,
            "bound on " + RESOLUTION,
            "over the bound" * (axes is panels[0]),
            log="x",
            title=title,
        )
    return figure
