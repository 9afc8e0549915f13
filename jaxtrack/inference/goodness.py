"""The goodness of a fit, on the scales that carry the momentum.

The chi-square of all hits is blind to an error that many of them share. But if the model holds,
the innovations of the cells are white noise. So their power is compared band by band.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Float

BANDS = 5  # wavelengths of 2 to 4 cells, 4 to 8, and so on. The last holds all longer ones.
POOR_FIT = 0.002  # the probability below which a track gets that status
_LARGEST_PULL = 2.5  # beyond it lie the tails, which say nothing against the model


class Goodness(NamedTuple):
    """The pulls are standard normal if the model holds.

    Attributes:
        probability: that the bands would differ as much by chance, by Bartlett's test.
        error_pull: positive if short waves are too strong, as errors that hits share make them.
        direction_pull: positive if the track scatters too much at its start, as if reversed.
        power, degrees: the sum of squares in each band, and how many they are.
    """

    probability: Float[Array, " tracks"]
    error_pull: Float[Array, " tracks"]
    direction_pull: Float[Array, " tracks"]
    power: Float[Array, "bands tracks"]
    degrees: Float[Array, "bands tracks"]


def goodness_of(pulls: Array, counted: Array) -> Goodness:
    """From the (cells, measurements, tracks) normalised innovations, and which of them count."""
    pulls = jnp.where(counted, pulls.clip(-_LARGEST_PULL, _LARGEST_PULL), 0)
    power, degrees = _haar_bands(pulls, counted.astype(pulls.dtype))
    some, total = jnp.maximum(degrees, 1), jnp.maximum(degrees.sum(0), 1)
    level = power.sum(0) / total + 1e-30
    freedom = (degrees > 0).sum(0) - 1
    statistic = -(degrees * jnp.log(power / some / level + 1e-30)).sum(0)
    statistic /= 1 + (((degrees > 0) / some).sum(0) - 1 / total) / (3 * jnp.maximum(freedom, 1))
    probability = _chi2_survival(jnp.maximum(statistic, 0), freedom)

    band = jnp.arange(BANDS, dtype=pulls.dtype)[:, None]
    place = jnp.arange(len(pulls), dtype=pulls.dtype)[:, None]
    along = _trend(place, (pulls**2).sum(1) / level, counted.sum(1, dtype=pulls.dtype))
    across = _trend(band, power / level, degrees)
    return Goodness(probability, -across, -along, power, degrees)


def _haar_bands(pulls: Array, counted: Array) -> tuple[Array, Array]:
    """Haar's wavelets are orthonormal, so the bands of white noise are independent chi-squares."""
    bands = []
    for _ in range(BANDS - 1):
        if len(pulls) % 2:
            pulls, counted = (jnp.concatenate([x, 0 * x[:1]]) for x in (pulls, counted))
        counted = counted[::2] * counted[1::2]
        bands.append(((pulls[::2] - pulls[1::2]) * 0.5**0.5, counted))
        pulls = (pulls[::2] + pulls[1::2]) * 0.5**0.5
    bands.append((pulls, counted))
    power = jnp.stack([(x**2 * whole).sum((0, 1)) for x, whole in bands])
    return power, jnp.stack([whole.sum((0, 1)) for _, whole in bands])


def _trend(x: Array, chi2: Array, degrees: Array) -> Array:
    """The score test of a variance that grows with x."""
    x = x - (x * degrees).sum(0) / jnp.maximum(degrees.sum(0), 1)
    return (x * chi2).sum(0) / jnp.sqrt(2 * (x**2 * degrees).sum(0) + 1e-9)


def _chi2_survival(value: Array, freedom: Array) -> Array:
    """For up to four degrees of freedom. With none there is no test, and it is 1."""
    half = value / 2
    odd = erfc(jnp.sqrt(half)) + (freedom == 3) * jnp.sqrt(2 * value / jnp.pi) * jnp.exp(-half)
    even = jnp.exp(-half) * (1 + (freedom == 4) * half)
    return jnp.where(freedom < 1, 1, jnp.where(freedom % 2 == 1, odd, even))
