"""The model of a bulk's hit errors, from the scatter of the hits in their bunches. Traceable.

A bunch that scatters more than its track usually does has been pulled aside, as by a delta ray.
Its hits share that excess, which therefore does not average away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.bunches import Bunches, Survey, typical
from jaxtrack.measurements.smoothing import is_raw
from jaxtrack.measurements.vectors import added, cross, dot
from jaxtrack.numerics import computed_once, log, pad

# The first two were chosen on Geant4 muons other than those that the manual scores.
_CHANCE = 1.5  # standard deviations of a bunch's scatter that are no excess
_SHARED = 3.0  # the variance of a bunch's pull, over the excess that it leaves within the bunch
_CALM = 0.07  # a bunch that has kept less of its weight says nothing of the usual error
# Second differences overlap. Those at two lags tell as much as this share of independent ones.
_INDEPENDENT = 1 / 1.36


class Scatter(NamedTuple):
    """What the scatter from hit to hit says of each track's errors, whatever its momentum.

    Attributes:
        chi2: for each degree of freedom, against the stated errors.
        response: how much the scattering of 1 cm, in rad^2, adds to that.
        log_likelihood: of the errors, with the track's own factor on them integrated out.
        factor: that factor on the variance.
        counts: 1, or 0 for hits that have been smoothed, and so have no scatter to test.
    """

    chi2: Array
    response: Array
    log_likelihood: Array
    factor: Array
    counts: Array


def excess_of(found: Bunches, usual: Survey, strength: Array, views: int) -> tuple[Array, Array]:
    """The track's usual variance of a hit, and by how much each bunch exceeds that.

    A bunch counts its scatter within, and its distance from the line through the next but one on
    each side. The most that scattering could do is allowed for.
    """
    position = computed_once(lambda: [pad(x, 2, 2) for x in added(found.origin, found.mean)])
    off = tuple((x[2:-2] - (x[4:] + x[:-4]) / 2).astype(strength.dtype) for x in position)
    off = cross(off, found.way)
    whole = computed_once(lambda: pad((found.hits > 0) & (found.before + found.after == 0), 2, 2))
    inside = whole[:-4] & whole[1:-3] & whole[2:-2] & whole[3:-1] & whole[4:]
    arm = 2 * found.hits * usual.pitch
    expected = 1.5 / (found.weight + 1e-12) + strength * arm**3 / (6 * usual.variance)
    squares = found.scatter + jnp.where(inside, dot(off, off) / expected, 0)
    degrees = views * (jnp.maximum(found.hits - 1, 0) + inside)
    squares, degrees = computed_once(lambda: (pad(squares, 1, 1), pad(degrees, 1, 1)))
    level = typical(squares[1:-1] / jnp.maximum(degrees[1:-1], 1), 2, degrees[1:-1] > 0) * 1.02
    level += (1e-4 * usual.pitch) ** 2
    squares, degrees = ((x[:-2] + x[2:]) / 2 + x[1:-1] for x in (squares, degrees))
    degrees = jnp.maximum(degrees, 1)
    chance = jnp.sqrt(1.5 / degrees)
    return level, _SHARED * jnp.maximum(squares / degrees - level * (1 + _CHANCE * chance), 0)


def scatter_of(
    found: Bunches, weights: Array, usual: Survey, stated: Detector, dense: Array, views: int
) -> Scatter:
    """Second differences at two lags tell the errors along each axis, and their correlation."""
    sigma, rho = jnp.asarray(stated.sigma), jnp.asarray(stated.correlation)
    shape, size = tuple((sigma / sigma.max()) ** 2), sigma.max() ** 2
    if found.variance is not None:
        whole = sum(found.variance) / 3 + 1e-30
        shape, size = tuple(x / whole for x in found.variance), usual.stated
    x, y, z = shape
    area = dot((y * z, x * z, x * y), tuple(t * t for t in found.way)) + 1e-12
    lags = [1 - 4 / 3 * r + r * r / 3 for r in (rho, rho * rho)]
    near = found.tally.near / (area * size * lags[0])
    far = found.tally.far / (area * size * lags[1])
    # Strays and gaps spoil the differences around them.
    spoilt = (found.tally.marks != 0) | (found.before + found.after > 0)
    spoilt, tested = computed_once(lambda: pad(spoilt, 1, 1)), found.tally.tested.astype(size.dtype)
    sound = (tested > 0) & ~(spoilt[:-2] | spoilt[1:-1] | spoilt[2:])
    # The direction of a tiny bunch comes from the very hits that it tests.
    calm = sound & (jax.lax.stop_gradient(weights) > _CALM) & (tested >= tested.max(0).clip(0, 3))

    def mean(values: Array, where: Array) -> Array:
        return jnp.where(where, values, 0).sum(0) / jnp.where(where, tested, 0).sum(0).clip(1)

    half = jnp.where(calm, tested, 0).sum(0) * views / 2 * _INDEPENDENT * dense
    log_area = mean(tested * log(area if views == 2 else area / y), calm) / views
    # As a ratio, so that its rounding is small, and differs from track to track.
    log_area += jnp.log(size * jnp.sqrt(lags[0] * lags[1]) / usual.variance)
    own = jnp.log(mean(near + far, calm) / (2 * views) + 1e-12)
    spread = 0.0 if stated.sigma_spread is None else stated.sigma_spread
    shown = 1 / (1 + (2 * spread) ** 2 * half)
    shift = own + 0.5 / jnp.maximum(half, 1)  # the log of a mean square is low by that much
    fit = -half * (own + log_area)
    fit -= (shift**2 * half * shown - jnp.log(shown)) / 2
    # A lone stray does not count, but a bad stretch that is full of them does.
    around = computed_once(lambda: pad(near / tested.clip(1), 2, 2))
    near = jnp.where(
        sound, near, jnp.minimum(near, 2 * tested * jnp.minimum(around[:-4], around[4:]))
    )
    chi2 = jnp.where(sound.any(0), mean(near, tested > 0) / views, 1)
    response = usual.pitch**3 / (9 * jnp.exp(log_area) * usual.variance)
    counts = jnp.ones_like(chi2) * is_raw(stated)
    return Scatter(chi2, response, fit, jnp.exp(shift * (1 - shown)), counts)


def correlated(rho: Any, hits: Array) -> Array:
    """The power of AR(1) errors over that of independent ones, at a radian of phase for each cell.

    Those are the waves in which scattering rises above the errors.
    """
    return (1 - rho**2) / ((1 - rho) ** 2 + rho / (hits**2 + 1 / 12))
