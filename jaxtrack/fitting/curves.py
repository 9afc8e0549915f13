"""Each track's likelihood curve, as columns of its row.

A curve is given by the momenta at which it has fallen by z^2 / 2, for a few z on each side. The fit
moves and widens the interval for straggling and for measured hit errors. Each of those is a further
error in quadrature, so every point moves out by z times it, and the interval stays at z = 1.
"""

from typing import Any

import numpy as np

from jaxtrack.fitting.result import Columns
from jaxtrack.inference.conclusion import Result
from jaxtrack.inference.estimator import AtTrials
from jaxtrack.runtime.running import own_row

CURVES = ("curve_p", "curve_ln_l", "curve_ln_prior")
_LEVELS = np.array([0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5])[:, None]
_ONE = 3  # the row of z = 1
_APART = 1e-6  # in ln p, between points that would coincide


def curve_columns(rows: Columns, result: Result, at_trials: AtTrials) -> Columns:
    """(tracks, points) arrays, from trials that lie as `around_peak` places them."""
    p, likelihood, added = (own_row(x, result.hypothesis) for x in at_trials)
    middle = len(p) // 2
    stopped = rows["p"] == rows.get("p_range", np.nan)  # its curve is that of the straggling alone
    with np.errstate(all="ignore"):
        away = np.where(stopped, 0, np.log(p / p[middle]))
        added = np.where(stopped, 0, added - added[middle])
        fall = np.where(stopped, _LEVELS[-1] ** 2, likelihood[middle] - likelihood - added)
        peak = np.log(np.where(rows["p"] == np.inf, p[middle], rows["p"]))
        below, above = slice(middle, None, -1), slice(middle, None)
        errors = peak - np.log(rows["p_low"]), np.log(rows["p_high"]) - peak
        lower = _side(-away[below], fall[below], added[below], errors[0], levels_off=False)
        upper = _side(away[above], fall[above], added[above], errors[1], levels_off=True)
        away, z, added = np.concatenate([lower[:, ::-1], 0 * lower[:, :1], upper], axis=1)
        sides = np.arange(len(z))[:, None] - len(_LEVELS)
        log_p = peak + np.sign(sides) * np.maximum(away, 0) + _APART * sides
        each = np.exp(log_p), 0 - z**2 / 2, added
    return {
        name: np.where(result.fitted, x, np.nan).T for name, x in zip(CURVES, each, strict=True)
    }


def _side(away: Any, fall: Any, added: Any, error: Any, *, levels_off: bool) -> np.ndarray:
    """From the peak outward: the distance in ln p, z, and the prior's part, at each level."""
    # As the interval does, the curve spans a second peak.
    z = np.sqrt(2 * np.maximum(np.minimum.accumulate(fall[::-1])[::-1], 0))
    z[0], levels = 0, _LEVELS + np.zeros(len(error))
    if levels_off:  # a straight line is as likely as that, and the levels beyond it close up
        end = np.minimum(z[-1], _LEVELS[-1])
        closer = np.minimum(levels, 1) + np.maximum(levels - 1, 0) * (end - 1) / (_LEVELS[-1] - 1)
        levels = np.where(end > 1, closer, levels * end / _LEVELS[-1])
    after = np.clip((z < levels[:, None]).sum(1), 1, len(z) - 1)

    def between(values: np.ndarray) -> np.ndarray:
        (a, b), (z0, z1) = (
            [np.take_along_axis(x, after + k, 0) for k in (-1, 0)] for x in (values, z)
        )
        return np.asarray(a + (b - a) * np.clip((levels - z0) / (z1 - z0 + 1e-12), 0, 1))

    away = between(away)
    error = np.where(np.isfinite(error) & (levels[_ONE] == 1), error, away[_ONE])
    wider = np.sqrt(away**2 + levels**2 * (error**2 - away[_ONE] ** 2))
    away = np.where(error >= away[_ONE], wider, away * error / away[_ONE])
    return np.stack([away, levels, between(added)])
