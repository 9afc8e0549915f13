"""What each track says of a beam's momentum, as further columns of its row.

In that form it passes from workers and through the finished parts of a run like any other result.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.fitting.result import Columns
from jaxtrack.inference.conclusion import Result
from jaxtrack.inference.curves import Curves, nodes_between
from jaxtrack.inference.estimator import Estimate
from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.runner import Runner
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.tails import posterior_of
from jaxtrack.measurements.cells import Cells

_NODES = 16
CURVE_COLUMNS = tuple(f"beam_curve_{row}" for row in range(_NODES + 3))
SHIFTED = "shifted_"  # in front of those names: with the hit errors one standard deviation off
_REACH, _FURTHEST = 6.0, 3.0  # of the nodes beyond a track's interval: in its errors, and in ln p
# So narrow an interval comes from the range. It is all but Gaussian, and holds the straggling.
_NARROW = 0.04
_RANGE_STRAGGLING = 0.02  # in ln p: how softly the least momentum that reaches the last hit binds


def with_curves(run: Runner, found: Estimate) -> tuple[Result, np.ndarray]:
    """The result of a fit, and (columns, tracks) the numbers of `CURVE_COLUMNS`."""
    result, prepared, pilot, _ = found
    with np.errstate(divide="ignore", invalid="ignore"):
        peak, bottom, top = np.log(np.asarray(result.numbers.momentum, float))
        below, above = (np.fmin(x, _FURTHEST) for x in (peak - bottom, top - peak))
    # A track that all but stops has next to no interval below its peak.
    low = bottom - np.minimum(_REACH * np.maximum(below, above / 2), _FURTHEST - 1)
    high = np.fmin(top + np.minimum(_REACH * above, _FURTHEST), bottom + _FURTHEST + 2)
    known = np.isfinite(low + high) & (high > low)
    low, high = np.where(known, low, 0), np.where(known, high, 1)
    points = (prepared.hits, pilot.selection) if pilot.cells is None else pilot.cells
    lowest, values = run.once(
        likelihood_at_nodes, points, result.hypothesis, pilot.limits, low, high
    )

    narrow = below + above < 2 * _NARROW
    with np.errstate(divide="ignore", invalid="ignore"):
        gaussian = -2 * ((nodes_between(low, high, _NODES) - peak) / (below + above)) ** 2
    least = np.where(narrow, low - _FURTHEST, lowest)
    rows = np.vstack([least, np.maximum(low, least), high, np.where(narrow, gaussian, values)])
    return result, np.where(known, rows, np.nan)


def likelihood_at_nodes(
    options: Options,
    setup: Setup,
    points: Any,
    hypothesis: Array,
    limits: Array,
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    """The least ln p that reaches the last hit, and ln L at the nodes from there or `low` on.

    Momenta are at the first hit. The term that centres one track's peak is left out: in a sum over
    tracks it would be a bias. `points` are as for `log_posterior_curve`.
    """

    def under(own: Hypothesis, own_limits: Array) -> tuple[Array, Array]:
        if isinstance(points, Cells):
            posterior = options.ample(posterior_of(options, setup, points, own))
        else:
            path = options.trace(points[1].applied(points[0]), setup.detector)[0]
            posterior = Posterior.of(path, *own)
        dtype = posterior.path.length.dtype
        least = jnp.log(posterior.momenta(own_limits[:1].astype(dtype))[1][0])

        def at(log_p: Array) -> Array:
            at_last_hit = jnp.log(posterior.slowing.arrival(jnp.exp(log_p))[0])
            if isinstance(points, Cells):
                return posterior.with_tails(options, at_last_hit, points.sums.n.max() - 1)[0]
            return posterior.gaussian(at_last_hit[None])[0]

        nodes = nodes_between(jnp.maximum(low, least), high, _NODES, jnp)
        return least, jax.lax.map(at, nodes.astype(dtype))

    least, values = setup.for_each_hypothesis(under, limits)
    return (
        jnp.take_along_axis(least, hypothesis[None], axis=0)[0],
        jnp.take_along_axis(values, hypothesis[None, None], axis=0)[0],
    )


class TrackLikelihoods:
    """Called with ln p at the first hit, it gives each track's ln L, which is about 0 at its peak.

    Args:
        rows: (columns, tracks) as `with_curves` gives them. Tracks with no curve are left out.
    """

    def __init__(self, rows: np.ndarray) -> None:
        rows = rows[:, np.isfinite(rows).all(0) & (rows[2] > rows[1])]
        self._rows, self.least, values = rows, rows[0], rows[3:]
        self.curves = Curves.through(rows[1], rows[2], values - values.max(0))

    def __len__(self) -> int:
        return len(self.least)

    def every(self, stride: int) -> "TrackLikelihoods":
        return TrackLikelihoods(self._rows[:, ::stride])

    def __call__(self, log_p: np.ndarray | float) -> np.ndarray:
        short = np.maximum(self.least - log_p, 0) / _RANGE_STRAGGLING
        return self.curves(np.maximum(log_p, self.least)) - short**2 / 2


def curve_rows(columns: Columns, prefix: str = "") -> np.ndarray:
    """(columns, tracks) from the rows of a result."""
    return np.array([columns[prefix + name] for name in CURVE_COLUMNS])
