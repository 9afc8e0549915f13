"""Resolution and bias against momentum, with a column for each sample."""

from pathlib import Path

import numpy as np

from jaxtrack.plot.style import GREY, label, new_figure, save
from scripts.score import score, score_errors

BINS = 4  # with equally many tracks
NAMES = {"moliere": "jaxtrack", "spine": "SPINE at its best"}


def draw(results: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    """`results[sample][method]` is (4, tracks): p, p_low, p_high and the true p."""
    figure, panels = new_figure(2, len(results), panel=(3.2, 2.5), sharex="col", sharey="row")
    for number, (sample, methods) in enumerate(results.items()):
        upper, lower = panels[number :: len(results)]
        lower.axhline(0, color=GREY, linewidth=0.8)
        for method, columns in methods.items():
            bins = np.array_split(columns[:, columns[3].argsort()], BINS, axis=1)
            p = [np.median(one[3]) for one in bins]
            scores, errors = ([of(*one) for one in bins] for of in (score, score_errors))
            for axes, name in ((upper, "resolution"), (lower, "bias")):
                value, error = ([100 * one[name] for one in each] for each in (scores, errors))
                legend = NAMES.get(method, method) if axes is panels[0] else None
                axes.errorbar(p, value, error, fmt="o-", markersize=4, label=legend)
        label(upper, "", "" if number else "resolution [%]", title=sample)
        label(lower, "true p [MeV/c]", "" if number else "bias [%]")
    panels[0].set_ylim(bottom=0)
    save(figure, path)
