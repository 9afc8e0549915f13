"""Figures and the report. None needs pyplot or changes a matplotlib setting. See docs/plots.md."""

from jaxtrack.plot.alignment import plot_alignment
from jaxtrack.plot.report.writing import write_report
from jaxtrack.plot.spectrum import plot_spectrum
from jaxtrack.plot.track import plot_path, plot_posterior, plot_pulls, plot_track, plot_weights
from jaxtrack.plot.validation import plot_validation

__all__ = [
    "plot_alignment",
    "plot_path",
    "plot_posterior",
    "plot_pulls",
    "plot_spectrum",
    "plot_track",
    "plot_validation",
    "plot_weights",
    "write_report",
]
