"""Each track's log-likelihood as a smooth function of ln p, from its values at a few nodes.

The curve of a fast track levels off as 1 / p^2. So it is expanded in a variable that follows ln p
at first and then does the same, which keeps a sum over many tracks exact up to any momentum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxtrack.inference.maximum import ScatteringFit, curve_at
from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.setup import Options

BEAM_NODES = 16
_LEVELS_OFF = 3.0  # in ln p, above the lower end of a curve
_REACH, _FURTHEST = 6.0, 3.0  # of the nodes beyond a track's interval: in its errors, and in ln p
# So narrow an interval comes from the range. It is all but Gaussian, and holds the straggling.
_NARROW = 0.04


def beam_curves(options: Options, posterior: Posterior, fit: ScatteringFit) -> Array:
    """What each track says of a beam's momentum, against ln p at its first hit. Traceable.

    The rows are the least ln p that reaches the last hit, the two ends of the nodes, and ln L at
    those. The term that centres one track's peak is left out: in a sum it would be a bias.
    """
    momentum, limits = fit.momentum, fit.limits
    peak, bottom, top = jnp.log(jnp.stack(momentum).astype(limits.dtype))
    below, above = (jnp.fmin(x, _FURTHEST) for x in (peak - bottom, top - peak))
    # A track that all but stops has next to no interval below its peak.
    low = bottom - jnp.minimum(_REACH * jnp.maximum(below, above / 2), _FURTHEST - 1)
    high = jnp.fmin(top + jnp.minimum(_REACH * above, _FURTHEST), bottom + _FURTHEST + 2)
    narrow = below + above < 2 * _NARROW
    least = jnp.where(narrow, low - _FURTHEST, jnp.log(posterior.momenta(limits[:1])[1][0]))
    low = jnp.maximum(low, least)
    nodes = nodes_between(low, high, BEAM_NODES, jnp)
    at_last_hit = jnp.log(posterior.slowing.arrival(jnp.exp(nodes))[0])
    values = curve_at(options, posterior, fit, at_last_hit)
    gaussian = -2 * ((nodes - peak) / (below + above)) ** 2
    return jnp.concatenate([jnp.stack([least, low, high]), jnp.where(narrow, gaussian, values[0])])


def around_peak(fit: ScatteringFit, count: int) -> Array:
    """(count, tracks) in ln p at the last hit, from limit to limit. Traceable.

    They are closest around the peak, which is number `count // 2`.
    """
    place = (np.arange(count)[:, None] - count // 2) / ((count - 1) // 2)
    peak, below = fit.found.log_p, place < 0
    error = abs(jnp.where(below, fit.found.low, fit.found.high) - peak).clip(1e-3, 1)
    span = abs(jnp.where(below, fit.limits[0], fit.limits[1]) - peak)
    return peak + error * jnp.sinh(place.clip(-1, 1) * jnp.arcsinh(span / error))


def nodes_between(low: Any, high: Any, count: int, xp: Any = np) -> Any:
    """(count, tracks) Chebyshev's nodes, between which a polynomial does not ring."""
    first, last = _variable(0 * low, xp), _variable(high - low, xp)
    nodes = first + (last - first) * (chebyshev.chebpts1(count)[:, None] + 1) / 2
    return low + _LEVELS_OFF - xp.log(xp.expm1(-nodes)) / 2


def _variable(above_low: Any, xp: Any = np) -> Any:
    return -xp.logaddexp(0, 2 * (_LEVELS_OFF - above_low))


class Curves(NamedTuple):
    """Chebyshev series of (terms, tracks), each of which holds from `low` to `high` in ln p."""

    low: np.ndarray
    high: np.ndarray
    terms: np.ndarray

    @classmethod
    def through(cls, low: np.ndarray, high: np.ndarray, values: np.ndarray) -> "Curves":
        """`values` are at `nodes_between(low, high, len(values))`."""
        basis = chebyshev.chebvander(chebyshev.chebpts1(len(values)), len(values) - 1)
        return cls(low, high, np.linalg.inv(basis) @ values)

    def __call__(self, log_p: np.ndarray | float) -> np.ndarray:
        """At one ln p, at one for each track, or at (trials, 1 or tracks).

        Beyond its range a curve goes on straight, but it never rises toward lower momenta.
        """
        first, last = _variable(0), _variable(self.high - self.low)
        place = 2 * (_variable(log_p - self.low) - first) / (last - first) - 1
        inside, order = np.clip(place, -1, 1), np.arange(len(self.terms))
        at_low = np.maximum((-1.0) ** (order + 1) * order**2 @ self.terms, 0)
        at_high = order**2.0 @ self.terms
        at_high = np.where(self.high - self.low > _LEVELS_OFF, at_high, np.minimum(at_high, 0))
        beyond = (place - inside) * np.where(place < 0, at_low, at_high)
        return np.asarray(chebyshev.chebval(inside, self.terms, tensor=False) + beyond)
