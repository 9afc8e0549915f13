"""A detector's resolution against momentum."""

from collections.abc import Mapping

import numpy as np

from jaxtrack.plot.style import GREY, Figure, label, new_figure, plain


def plot_resolution(table: Mapping[str, np.ndarray], *, title: str = "") -> Figure:
    """Draw the columns of `jaxtrack.theory.resolution_table`."""
    figure, panels = new_figure(1, 3, panel=(3.6, 3.2))
    order = np.argsort(table["p"])
    p, marker = table["p"][order], "o" if len(order) < 30 else ""
    panels[0].plot(p, 100 * table["heuristic"][order], "--", color=GREY, label="paper's heuristic")
    curves = (
        ("sigma_p_over_p", 100, r"$\sigma_p / p$ [%]", "Cramér-Rao bound"),
        ("sigma_position", 1e4, "position at the first hit [µm]", None),
        ("sigma_angle", 1e3, "angle at the first hit [mrad]", None),
    )
    for axes, (column, scale, name, legend) in zip(panels, curves, strict=True):
        values = scale * table[column][order]
        axes.plot(p, values, marker=marker, markersize=3, label=legend)
        finite = values[np.isfinite(values)]
        wide = len(finite) and finite.max() > 10 * finite.min()
        label(axes, "p [MeV/c]", name, log="xy" if wide else "x")
    figure.suptitle(plain(title), fontsize="medium")
    return figure


def plot_photons(table: Mapping[str, np.ndarray], *, title: str = "") -> Figure:
    """Draw those columns for photons, with a curve for each angle."""
    figure, panels = new_figure(1, 3, panel=(3.6, 3.2))
    curves = (
        ("sigma_energy_over_energy", 100, r"$\sigma_E / E$ [%]", "xy"),
        ("containment_68", 180 / np.pi, "68% radius [degrees]", "xy"),
        ("efficiency", 100, "converted, and useful (dashed) [%]", "x"),
    )
    for axes, (column, scale, name, log) in zip(panels, curves, strict=True):
        for angle in np.unique(table["angle"]):
            rows = np.flatnonzero(table["angle"] == angle)
            rows = rows[np.argsort(table["energy"][rows])]
            energy, legend = table["energy"][rows], f"at {np.degrees(angle):.3g}°"
            (line,) = axes.plot(energy, scale * table[column][rows], ".-", label=legend)
            if column == "efficiency":
                useful = scale * table["useful_efficiency"][rows]
                axes.plot(energy, useful, "--", color=line.get_color())
        label(axes, "photon energy [MeV]", name, log=log)
    figure.suptitle(plain(title), fontsize="medium")
    return figure
