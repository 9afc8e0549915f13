"""Sternheimer's description of how a medium's polarisation limits the ionisation loss."""

import math
from typing import NamedTuple

import numpy as np

TWO_LN_10 = 2 * math.log(10)
# For a gas at 0 C and 1 atm: (upper limit of C, x0, x1).
_GAS_LIMITS = ((10, 1.6, 4), (10.5, 1.7, 4), (11, 1.8, 4), (11.5, 1.9, 4), (12.25, 2, 4))


class DensityEffect(NamedTuple):
    """The parameters of Sternheimer, Berger and Seltzer, At. Data Nucl. Data Tables 30 (1984)."""

    a: float
    m: float
    x0: float
    x1: float
    c: float
    delta0: float = 0.0

    def compressed(self, ratio: float) -> "DensityEffect":
        """The parameters at `ratio` times the density."""
        shift = math.log10(ratio) / 2
        return self._replace(x0=self.x0 - shift, x1=self.x1 - shift, c=self.c - math.log(ratio))

    def delta(self, beta_gamma: np.ndarray) -> np.ndarray:
        x = np.log10(beta_gamma)
        above = TWO_LN_10 * x - self.c + self.a * np.maximum(self.x1 - x, 0) ** self.m
        below = self.delta0 * 100 ** np.minimum(x - self.x0, 1)
        # The published form has a corner at x0, which a range table's derivatives would inherit.
        return below + (above - below) * (1 + np.tanh((x - self.x0) / 0.05)) / 2


def sternheimer_peierls(
    density: float, z_over_a: float, mean_excitation: float, standard_density: float | None
) -> DensityEffect:
    """The general parameters of Sternheimer and Peierls, Phys. Rev. B 3 (1971) 3681.

    `standard_density` is that of a gas at 0 C and 1 atm, or None for a solid or liquid.
    """
    reference = standard_density or density
    c = 1 + 2 * math.log(mean_excitation / (28.816 * math.sqrt(reference * z_over_a)))
    if standard_density:
        beyond = (2.0 if c < 13.804 else 0.326 * c - 2.5, 5)
        x0, x1 = next(((x0, x1) for limit, x0, x1 in _GAS_LIMITS if c < limit), beyond)
    elif mean_excitation < 100:
        x0, x1 = 0.2 if c < 3.681 else 0.326 * c - 1, 2
    else:
        x0, x1 = 0.2 if c < 5.215 else 0.326 * c - 1.5, 3
    top = max(x1, x0 + 1.0)  # the rule for x0 overtakes x1 in a very light foam
    a = (c - TWO_LN_10 * x0) / (top - x0) ** 3
    return DensityEffect(a, 3.0, x0, top, c).compressed(density / reference)
