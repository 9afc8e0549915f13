"""The tests of `validate`, as a figure and as a web page."""

from collections.abc import Iterable

import numpy as np

from jaxtrack.analysis.validation import SCALE_TOLERANCE, WIDTH_TOLERANCE, Validation
from jaxtrack.calibration.halves import WIDTH_ERROR
from jaxtrack.io.atomic import atomic_path
from jaxtrack.io.source import PathLike
from jaxtrack.plot.report.page import element, image, page, section, table
from jaxtrack.plot.style import BLUE, GREY, RED, Figure, label, new_figure

_TITLES = {"halves": "First half against second", "range": "First half against range"}
_EXPLANATION = (
    "The scale and the width of the pulls should be 1. A bin fails if one of them lies outside the"
    " grey band, and three of its errors from 1. The resolution is that of whole tracks in the"
    " first test, and that of first halves in the second."
)


def plot_validation(validation: Validation) -> Figure:
    """Draw the scale, the width of the pulls and the resolution in each bin of each test.

    Parameters
    ----------
    validation : Validation
        From `jaxtrack.validate`.

    Returns
    -------
    matplotlib.figure.Figure
        With a row of panels for each test that had enough tracks. Bins that fail are red crosses.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 50, tracks=300, seed=1, model="paper")
    >>> tests = jt.validate(tracks, "silicon", model="paper")
    >>> jt.plot.plot_validation(tests).savefig("validation.png")
    """
    judged = validation.verdict != "too_few"
    tests = list(dict.fromkeys(validation.test[judged].tolist())) or ["halves"]
    figure, panels = new_figure(len(tests), 3, panel=(3.3, 3.2), sharey="row")
    for row, test in enumerate(tests):
        own = {x: validation[x][judged & (validation.test == test)] for x in validation}
        width, places = own["pull_width"], np.arange(len(own["test"]))
        relative = WIDTH_ERROR / np.sqrt(own["n_tracks"])
        each = (
            ("scale", own["scale"], own["scale_error"], np.exp(SCALE_TOLERANCE)),
            ("width of the pulls", width, width * relative, 1 + WIDTH_TOLERANCE),
            ("resolution [%]", 100 * own["resolution"], 100 * own["resolution"] * relative, None),
        )
        for axes, (name, value, error, allowed) in zip(panels[3 * row :], each, strict=False):
            if allowed is not None:
                axes.axvspan(1 / allowed, allowed, color=GREY, alpha=0.2, linewidth=0)
                axes.axvline(1, color=GREY, linewidth=0.8)
            for verdict, colour, marker in (("pass", BLUE, "o"), ("fail", RED, "X")):
                its = own["verdict"] == verdict
                axes.errorbar(value[its], places[its], xerr=error[its], fmt=marker, color=colour)
            label(axes, name, "", title=_TITLES[test] * (name == "scale"))
        panels[3 * row].set_yticks(places, own["range"])
        panels[3 * row].invert_yaxis()
    return figure


def write_validation(path: PathLike, validation: Validation, inputs: Iterable[PathLike]) -> None:
    """The page appears whole or not at all, and never replaces one of `inputs`."""
    head, *rows = validation.cells()
    picture = image(plot_validation(validation), "The scale, the pulls and the resolution in bins")
    text = page(
        f"Validation of momenta in {validation.detector.name}",
        section("Verdict", *validation.findings()),
        section("The tests", _EXPLANATION, picture, table(head, rows, numbers=range(3, 8))),
        section("The detector", element("pre", validation.detector.to_toml())),
    )
    with atomic_path(path, inputs) as partial:
        partial.write_text(text, encoding="utf-8")
