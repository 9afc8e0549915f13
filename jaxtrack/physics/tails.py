"""Multiple scattering with its tails, as a mixture of Gaussians. Traceable.

Screened Rutherford scattering is a Gaussian scale mixture: scatters of variance v in each axis
arrive at the rate (a / v^2) exp(-chi_a^2 / 2v) dv, with a = chi_c^2 / 2. Their sum over a step is
a (b + lambda), where b is Molière's and lambda has Landau's distribution. The size of the nucleus,
and the kinematics of scattering on electrons, thin out the largest values.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrack.numerics import log
from jaxtrack.physics.energy_loss import ELECTRON_MASS
from jaxtrack.physics.materials import Material
from jaxtrack.physics.scattering import HBAR_C, PROTON_RADIUS, moliere_constants

# The four (probability, lambda) whose Gaussians stand best for Landau's distribution up to 10^4:
# they minimise the Kullback-Leibler divergence of the angle's law, summed over b = 8, 16 and 32.
LANDAU_POINTS = ((0.84741, 0.8955), (0.13912, 20.56), (0.012201, 189.6), (0.001274, 2241.0))
# A decay or a nuclear collision may kink a track at any momentum. The fit allows one such kink
# in a hundred tracks, with this variance in each axis.
_KINKS_PER_TRACK, _KINK_VARIANCE = 0.01, 0.1
_LIGHTEST_HADRON = 130.0  # MeV: between the muon and the pion
_DIFFRACTION_ENERGY = 200.0  # MeV, kinetic: below it a nucleus is no black disc


class Mixture(NamedTuple):
    """The weight and the variance of each Gaussian, narrowest first, as (steps, 1, *batch)."""

    weights: tuple[Array, ...]
    variances: tuple[Array, ...]

    def times(self, factor: Array) -> "Mixture":
        """With this factor on every angle."""
        return Mixture(self.weights, tuple(factor**2 * x for x in self.variances))


def mixture(
    materials: tuple[Material, ...], paths: Array, mass: Array, p: Array, share: Array
) -> Mixture:
    """The law of the projected angles in steps of `paths` (steps, materials, *batch) at p.

    `share` is each step's part of the track's matter.
    """
    constants = [moliere_constants(material) for material in materials]
    crossed = [paths[:, i : i + 1] + 1e-20 for i in range(len(materials))]

    def total(values: list[float]) -> Array:
        return jnp.asarray(sum(x * value for x, value in zip(crossed, values, strict=True)))

    def mean(values: list[float]) -> Array | float:
        if len(values) == 1:
            return values[0]
        logs = [c.nuclei * float(np.log(value)) for c, value in zip(constants, values, strict=True)]
        return jnp.exp(total(logs) / nuclei)

    nuclei, electrons = (
        total([c.nuclei for c in constants]),
        total([c.electrons for c in constants]),
    )
    protons, both = total([c.protons for c in constants]), nuclei + electrons
    # A fit runs this for each step of each trial, and divisions are slow: hence the inverses.
    energy2, over_p2, over_both = p * p + mass * mass, 1 / (p * p), 1 / both
    over_beta2 = energy2 * over_p2
    transfer2 = both / 2 * over_beta2  # a p^2
    screening = mean([c.screening for c in constants])
    screening = screening * (1.13 + 3.76 * mean([c.born for c in constants]) * over_beta2)

    def over_limit(over_cut: Array | float) -> Array:
        """A cut on the momentum transfer squared is a limit on lambda with the same variance."""
        return (over_cut + over_p2) * (2 * math.e * transfer2)

    on_nuclei = over_limit(mean([1 / c.nuclear_cut for c in constants]))
    on_protons = over_limit((PROTON_RADIUS / HBAR_C) ** 2 / 3)
    invariant = mass * mass + ELECTRON_MASS**2 + 2 * ELECTRON_MASS * jnp.sqrt(energy2)
    on_electrons = over_limit(math.e / (4 * ELECTRON_MASS**2) * invariant * over_p2)

    # A limit below the width of the core narrows the core itself.
    b = log(2 * transfer2 / screening) + 1 - 2 * np.euler_gamma
    b -= electrons * over_both * log(1 + on_electrons) + nuclei * over_both * log(1 + on_nuclei)
    b = (b + jnp.sqrt((b - 1) ** 2 + 0.5) + 1) / 2  # Molière's theory ends at a few scatters

    def surviving(value: float) -> Array:
        parts = (nuclei - protons, on_nuclei), (protons, on_protons), (electrons, on_electrons)
        return sum(share / (1 + (value * limit) ** 2) for share, limit in parts) * over_both

    (core, _), *tail = LANDAU_POINTS
    weights = [core + 0 * b] + [weight * surviving(value) for weight, value in tail]
    variances = [transfer2 * over_p2 * (b + value) for _, value in LANDAU_POINTS]
    # A hadron's elastic scatters on nuclei are about as wide as the widest of these, and join it.
    fast = ((jnp.sqrt(energy2) - mass) / _DIFFRACTION_ENERGY) ** 2
    hadron = (mass > _LIGHTEST_HADRON) * (1 - 1 / (1 + jnp.minimum(fast, 1e6) ** 2))
    elastic = hadron * total([c.elastic for c in constants])
    wider = hadron * total([c.elastic * c.elastic_transfer for c in constants]) * over_p2
    variances[-1] += (wider - elastic * variances[-1]) / (weights[-1] + elastic + 1e-30)
    weights[-1] += elastic
    kink = _KINKS_PER_TRACK * share
    scale = (1 - kink) / sum(weights)
    return Mixture(
        (*(weight * scale for weight in weights), kink + 0 * b),
        (*variances, jnp.maximum(variances[0], _KINK_VARIANCE)),
    )
