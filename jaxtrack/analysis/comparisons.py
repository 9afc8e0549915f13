"""Each track against itself: one half against the other, and the first half against the range."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxtrack.calibration.halves import Halves, can_be_halved, halves_of, momenta, relative_errors
from jaxtrack.fitting.result import Columns
from jaxtrack.inference.conclusion import Result
from jaxtrack.inference.posterior import Interval
from jaxtrack.runtime.estimating import axis_order
from jaxtrack.runtime.running import Runner

_SCALES = np.log(2) * np.linspace(-1, 1, 5)  # the logs of the factors on the scattering to try


def comparisons(run: Runner) -> Columns:
    """A row for each of the runner's tracks that has a fit.

    Each test gives the log of a `scale`, that of a `ratio` of momenta, and a `pull`. They are NaN
    for a track that it does not use.
    """
    whole = run.run(lambda found: found.result)
    numbers, halves, used = whole.numbers, Halves.of(run, whole), can_be_halved(whole)
    rows: dict[str, Any] = {"p": numbers.by_scattering.p, "length": numbers.length}
    rows["error"] = relative_errors(numbers.by_scattering)
    rows |= dict(zip("xyz", np.abs(numbers.direction)[axis_order(run.tracks)], strict=True))
    rows["halves_scale"] = rows["halves_ratio"] = np.where(used, halves.log_ratio(), np.nan)
    rows["halves_pull"] = np.where(used, halves.pulls(), np.nan)
    rows |= _against_range(run, whole, halves.first)
    return {name: values[whole.fitted] for name, values in rows.items()}


def _against_range(run: Runner, whole: Result, first: Interval) -> Columns:
    """The scale is the stated scattering over that at which the first half agrees with the range.

    A whole track would not do: its own end pins it to its range, however much it wiggles.
    """
    names = "p_range", "range_scale", "range_ratio", "range_pull"
    p, nothing = whole.numbers.by_range, np.full(len(whole.fitted), np.nan)
    if p is None or np.isnan(p).all():
        return dict.fromkeys(names, nothing)
    early, stated = run.of_pieces(halves_of(run, whole)[0]), run.settings.detector
    others = (
        replace(stated, scattering_scale=stated.scattering_scale * x) for x in np.exp(_SCALES)
    )
    excess = np.log(np.minimum([momenta(early, whole, one).p for one in others], 1e30) / p)
    after = np.clip((excess < 0).sum(0, keepdims=True), 1, len(_SCALES) - 1)
    below, above = (np.take_along_axis(excess, after + k, 0)[0] for k in (-1, 0))
    share = np.clip(below / np.minimum(below - above, -1e-9), -1, 2)
    scale = -(_SCALES[after[0] - 1] + share * (_SCALES[1] - _SCALES[0]))
    final = whole.numbers.momentum  # that of the range, unless the track does not seem to stop
    stopped = Halves(first, Interval(*np.where(final.p == p, final, p)))
    return dict(zip(names, (np.array(p), scale, stopped.log_ratio(), stopped.pulls()), strict=True))
