"""The columns of a result, from what the estimator concluded."""

import numpy as np

from jaxtrack.fitting.result import Columns, with_keys
from jaxtrack.inference.conclusion import Alternatives, Result
from jaxtrack.inference.posterior import Interval
from jaxtrack.inference.status import WORDS
from jaxtrack.numerics import row
from jaxtrack.runtime.estimating import axis_order
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks


def assemble(given: Tracks, n_cleaned: np.ndarray, result: Result, settings: Settings) -> Columns:
    """`given` are the user's tracks, and `n_cleaned` their numbers of hits after cleaning."""
    numbers, fitted, n_hits = result.numbers, result.fitted, result.n_hits.astype(int)
    columns = _interval("p", numbers.momentum)
    columns |= {"status": WORDS.take(result.status), "n_hits": n_hits}
    columns |= {"length": numbers.length, "chi2": numbers.chi2}
    columns["ndf"] = result.ndf.astype(int)
    for name, axis in zip("xyz", axis_order(given), strict=True):
        columns[f"direction_{name}"] = numbers.direction[axis]
    columns["sigma_angle"] = numbers.sigma_angle
    if numbers.kink is not None:
        columns |= {"kink_at": numbers.kink.at, "kink_angle": numbers.kink.angle}
    columns |= {"n_dropped": given.n_hits - n_cleaned, "n_stray": n_cleaned - n_hits}

    each = zip(*settings.hypotheses, strict=True)
    names, backward = (np.array(x)[result.hypothesis] for x in each)
    if settings.direction == "auto":
        forward, reverse = numbers.directions.log_likelihood
        columns |= {"reversed": backward & fitted, "direction_llr": forward - reverse}
    if len(settings.particles) > 1:
        heights = numbers.particles.log_likelihood
        columns["particle"] = np.where(fitted, names, "")
        for name, height in zip(settings.particles, heights, strict=True):
            columns[f"llr_{name}"] = height - heights.max(0)
    if numbers.by_range is not None:
        columns |= _interval("p_scattering", numbers.by_scattering) | {"p_range": numbers.by_range}
    if settings.direction == "auto":
        columns |= _alternatives(("forward", "backward"), numbers.directions)
    if len(settings.particles) > 1:
        columns |= _alternatives(settings.particles, numbers.particles)
    if numbers.goodness is not None:
        probability, error_pull, direction_pull, *_ = numbers.goodness
        columns |= {"fit_probability": probability, "error_pull": error_pull}
        columns |= {"direction_pull": direction_pull, "p_min": numbers.p_min}
    if result.n_breaks is not None:
        columns["n_breaks"] = result.n_breaks * fitted
    columns["p_end"] = numbers.p_end
    if given.p_true is not None:
        columns["p_true"] = given.p_true
    return with_keys(given.keys, {name: _owned(values) for name, values in columns.items()})


def _interval(name: str, momentum: Interval) -> dict:
    return {name: momentum.p, f"{name}_low": momentum.low, f"{name}_high": momentum.high}


def _alternatives(names: tuple[str, ...], found: Alternatives) -> dict:
    each = (_interval(f"p_{name}", row(found.momentum, i)) for i, name in enumerate(names))
    return {name: values for columns in each for name, values in columns.items()}


def _owned(values: np.ndarray) -> np.ndarray:
    """A copy that the user may write to, in float64 at either precision."""
    return np.array(values, float if values.dtype.kind == "f" else None)
