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
