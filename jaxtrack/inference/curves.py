"""Each track's log-likelihood as a smooth function of ln p, from its values at a few nodes.

The curve of a fast track levels off as 1 / p^2. So it is expanded in a variable that follows ln p
at first and then does the same, which keeps a sum over many tracks exact up to any momentum.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_LEVELS_OFF = 3.0  # in ln p, above the lower end of a curve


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
