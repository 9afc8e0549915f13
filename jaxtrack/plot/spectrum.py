"""An unfolded spectrum."""

import numpy as np

from jaxtrack.analysis.spectrum import Spectrum
from jaxtrack.plot.style import BLUE, GREY, ORANGE, Figure, label, new_figure


def plot_spectrum(spectrum: Spectrum) -> Figure:
    """Draw the counts with their errors, beside the plain histogram of the fitted momenta.

    Parameters
    ----------
    spectrum : Spectrum
        From `jaxtrack.spectrum`.

    Returns
    -------
    matplotlib.figure.Figure
        With one panel.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, tracks=200, seed=1, model="paper")
    >>> fit = jt.fit(tracks, "silicon", model="paper", curves=True)
    >>> jt.plot.plot_spectrum(jt.spectrum(fit, "20:500:5")).savefig("spectrum.png")
    """
    figure, (axes,) = new_figure(panel=(6.0, 3.8))
    edges, count = np.append(spectrum.p_from, spectrum.p_to[-1]), spectrum["count"]
    axes.stairs(spectrum.as_fitted, edges, color=GREY, linestyle="--", label="as fitted")
    if (error := spectrum.columns.get("count_systematic")) is not None:
        band = {"baseline": np.maximum(count - error, 0), "fill": True, "alpha": 0.35}
        axes.stairs(count + error, edges, color=ORANGE, label="systematic error", **band)
    middle = np.sqrt(spectrum.p_from * spectrum.p_to)
    tall, wide = [spectrum.count_low, spectrum.count_high] - count, [edges[:-1], edges[1:]] - middle
    axes.errorbar(middle, count, abs(tall), abs(wide), "o", ms=4, color=BLUE, label="unfolded")
    axes.set_ylim(bottom=0)
    label(axes, "p [MeV/c]", "tracks in the bin", log="x")
    return figure
