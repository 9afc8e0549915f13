"""The columns of a result, from what the estimator concluded."""

import numpy as np

from jaxtrack.fitting.result import Columns, with_keys
from jaxtrack.inference.conclusion import MOST_HITS, Alternatives, Result
from jaxtrack.inference.posterior import Interval
from jaxtrack.inference.status import WORDS, Status
from jaxtrack.numerics import row
from jaxtrack.runtime.estimating import axis_order
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import ROW, SHARE, Tracks
from jaxtrack.tracks.flat_view import flat_views


def assemble(given: Tracks, used: Tracks, result: Result, settings: Settings) -> Columns:
    """`given` are the user's tracks, and `used` the same, numbered and then cleaned."""
    numbers, fitted, n_hits = result.numbers, result.fitted, result.n_hits.astype(int)
    columns = _interval("p", numbers.momentum)
    columns |= {"status": WORDS.take(_status(given, used, result)), "n_hits": n_hits}
    columns |= {"length": numbers.length, "chi2": numbers.chi2}
    columns["ndf"] = result.ndf.astype(int)
    for name, axis in zip("xyz", axis_order(given), strict=True):
        columns[f"direction_{name}"] = numbers.direction[axis]
    columns["sigma_angle"] = numbers.sigma_angle
    if numbers.kink is not None:
        columns |= {"kink_at": numbers.kink.at, "kink_angle": numbers.kink.angle}
    columns |= {"n_dropped": given.n_hits - used.n_hits, "n_stray": used.n_hits - n_hits}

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
    rows = used.hit_columns[ROW][(used.offsets[:-1] + result.span)[:, fitted]]
    span = np.full(result.span.shape, -1)
    span[:, fitted] = rows - given.offsets[:-1][fitted]
    columns["first_hit"], columns["last_hit"] = span
    if result.n_joined is not None:
        columns["n_joined"] = result.n_joined
    if given.p_true is not None:
        columns["p_true"] = given.p_true
    return with_keys(given.keys, {name: _owned(values) for name, values in columns.items()})


def _status(given: Tracks, used: Tracks, result: Result) -> np.ndarray:
    """The estimator's, which has seen neither the hits that ordering left out nor a dummy view."""
    doubtful = flat_views(given).any(1)
    if SHARE in used.hit_columns:
        so_far = np.append(0, used.hit_columns[SHARE].cumsum())
        doubtful |= np.diff(so_far[used.offsets]) < MOST_HITS
    usable = (result.status == Status.ok) | (result.status == Status.straight)
    return np.where(usable & doubtful, int(Status.poor_fit), result.status)


def _interval(name: str, momentum: Interval) -> dict:
    return {name: momentum.p, f"{name}_low": momentum.low, f"{name}_high": momentum.high}


def _alternatives(names: tuple[str, ...], found: Alternatives) -> dict:
    each = (_interval(f"p_{name}", row(found.momentum, i)) for i, name in enumerate(names))
    return {name: values for columns in each for name, values in columns.items()}


def _owned(values: np.ndarray) -> np.ndarray:
    """A copy that the user may write to, in float64 at either precision."""
    return np.array(values, float if values.dtype.kind == "f" else None)
