"""Figures 1 to 7: the closed forms of section 2."""

import numpy as np

from jaxtrack import theory
from jaxtrack.plot.style import GREY, INK, PALETTE, Figure, label, new_figure

NAMES = {"aa": r"$\imath \lambda V_{aa}$", "bb": r"$\imath \lambda^3 V_{bb}$"}
GRID = np.linspace(0, 1, 401)[1:]  # one shape for all curves, so that JAX compiles little


def figures() -> dict[str, Figure]:
    thick = (theory.thick_covariance, theory.thick_series, "x", 3, (2, 3, 6, 30), 1.5)
    thin = (theory.homogeneous_covariance, theory.thin_series, "u", 7, (4, 8, 12, 100), 4)
    return {
        "01_convergence": convergence(),
        "02_thick_series": expansions(*thick),
        "03_coarse": coarse(),
        "04_thickness": thickness(),
        "05_thin_series": expansions(*thin),
        "06_along_track": along_track(),
        "07_summary": summary(),
    }


def convergence() -> Figure:
    figure, (axes,) = new_figure()
    x = 10 * GRID
    axes.plot(x, theory.convergence_length(x))
    axes.set_ylim(0, 11)
    label(axes, "x", r"u at which $|\alpha|^{-2n} = 10^{-4}$")
    return figure


def expansions(exact, series, name, end, orders, top) -> Figure:
    figure, panels = new_figure(1, 2)
    at = end * GRID
    for axes, entry in zip(panels, NAMES, strict=True):
        axes.plot(at, getattr(exact(at), entry), color=INK, linewidth=2.5, label="exact")
        for order in orders:
            axes.plot(at, getattr(series(at, order=order), entry), label=f"order {order}")
        axes.set_ylim(0, top)
        label(axes, name, NAMES[entry])
    return figure


def coarse() -> Figure:
    figure, (axes,) = new_figure()
    x = 1 / (3 * GRID)
    exact = theory.thick_covariance(x)
    axes.plot(1 / x, exact.aa * x, label=r"$\imath l V_{aa}$")
    axes.plot(1 / x, exact.bb * x**3, label=r"$\imath l^3 V_{bb}$")
    label(axes, "1 / x", "variance of a thick detector")
    return figure


def thickness() -> Figure:
    figure, panels = new_figure(1, 2)
    u = 6 * GRID
    for index, (axes, entry) in enumerate(zip(panels, NAMES, strict=True)):
        axes.plot(u, getattr(theory.homogeneous_covariance(u), entry), color=INK, label="x = 0")
        for x, marker in zip((0.1, 0.2, 0.5, 1.0), "s*^o", strict=True):
            variance = np.linalg.inv(theory.billoir_recursion(x, 60)[1:])[:, index, index]
            axes.plot(x * np.arange(2, 61), variance, marker, markersize=3.5, label=f"x = {x}")
        axes.set(xlim=(0, 6), ylim=(0, 6))
        label(axes, "u", NAMES[entry])
    return figure


def along_track() -> Figure:
    figure, panels = new_figure(1, 2)
    depth = 10 * GRID
    for axes, entry in zip(panels, NAMES, strict=True):
        before, after, both = (
            getattr(covariance, entry)
            for covariance in (
                theory.homogeneous_covariance(depth),
                theory.homogeneous_covariance(10 - depth),
                theory.covariance_along_track(depth, 10),
            )
        )
        axes.plot(depth, before, label="from earlier hits")
        axes.plot(depth, after, label="from later hits")
        axes.plot(depth, both, color=INK, label="from all hits")
        axes.set_ylim(0, 4)
        label(axes, r"$z / \lambda$", NAMES[entry])
    return figure


def summary() -> Figure:
    figure, (left, right) = new_figure(1, 2)
    at = 10 ** (3 * GRID - 1)
    for (entry, name), colour in zip(NAMES.items(), PALETTE, strict=False):
        left.plot(at, getattr(theory.thick_covariance(at), entry), color=colour, label=name)
        for curvature, style, words in ((False, "-", ""), (True, "--", " with curvature")):
            excess = getattr(theory.homogeneous_covariance(at, curvature=curvature), entry) - 2**0.5
            right.plot(at, np.abs(excess), style, color=colour, label=name + words)
    left.axhline(2**0.5, color=GREY, linewidth=0.8)
    right.set_ylim(1e-6, 1e5)
    label(left, "x", "variance", log="xy", title="thick, with or without curvature")
    label(right, "u", r"|variance $-\ \sqrt{2}$|", log="xy", title="homogeneous")
    return figure
