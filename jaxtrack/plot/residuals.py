"""The spectrum of the residuals, of one track or summed over several."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxtrack.fitting.examine import Spectrum
from jaxtrack.plot.style import BLUE, INK, label


def draw_spectrum(ax: Axes, spectra: Sequence[Spectrum]) -> None:
    """The power in each band over that in all, with the error that the model expects of it."""
    power, degrees = np.sum(spectra, axis=0)
    bands = np.flatnonzero(degrees > 0)
    expected = max(power.sum(), 1e-30) * degrees[bands] / degrees.sum()
    # A band's share of a sum of chi-squares follows a beta distribution.
    error = np.sqrt(2 * (degrees.sum() / degrees[bands] - 1) / (degrees.sum() + 2))
    ax.axhline(1, color=INK, linewidth=1.2, label="expected")
    ax.errorbar(bands, power[bands] / expected, error, fmt="o", color=BLUE, label="measured")
    shortest = 2 ** np.arange(1, len(power) + 1)
    names = [*(f"{n} to {2 * n}" for n in shortest[:-1]), f"over {shortest[-1]}"]
    ax.set_xticks(range(len(power)), names)
    ax.set(xlim=(-0.5, len(power) - 0.5), ylim=(0, 1.35 * max(ax.get_ylim()[1], 1.2)))
    label(ax, "wavelength [cells]", "power / its mean", title="Spectrum of the residuals")
