"""The likelihood when each kick comes from a mixture of Gaussians, by expectation propagation.

Each kick is stood in for by one Gaussian, its site. The smoother says what all other kicks and
all hits know of it; the mixture is weighed against that; and the site is moved until it gives the
same mean and variance. The views share the choice of Gaussian, as one scatter bends them both.

A kick has two parts of equal variance: its angle, and its displacement over sqrt(spread).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman.filter import Series, row, run_filter
from jaxtrack.kalman.smoother import Pull, run_backward
from jaxtrack.kalman.step import Innovation, Kick
from jaxtrack.numerics import log

ROUNDS = 5
# Neighbouring sites move at once and may claim the same kink, so each moves only part of the way.
_DAMPING = 0.7


class Site(NamedTuple):
    variance: Array
    displacement: Array
    angle: Array


def log_likelihood(
    series: Series, weights: Sequence[Array], variances: Sequence[Array], rounds: int = 0
) -> Array:
    """Less `log_likelihood_offset`. Weights and variances are (steps, 1, *batch) for each part."""
    valid = series.steps.valid

    def improve(carry: tuple[Site, Array], _: None) -> tuple[tuple[Site, Array], None]:
        site = carry[0]
        pull, gaussian = pull_on_kicks(series, site)
        gain, wanted = _weigh(pull, site, weights, variances)
        return (wanted, gaussian + (gain * valid).sum(0)[0]), None

    no_mean = 0 * variances[1] * series.steps.rise
    first = Site(variances[1], no_mean, no_mean), no_mean[0, 0]
    return jax.lax.scan(improve, first, length=rounds or ROUNDS)[0][1]


def pull_on_kicks(series: Series, site: Site) -> tuple[Pull, Array]:
    """The pull on each kick's (displacement, angle), and the log-likelihood under the sites."""
    steps = series.steps
    width = jnp.sqrt(steps.spread)
    kicks = Kick(site.variance, site.angle * steps.lever + site.displacement * width, site.angle)
    new: Innovation = run_filter(series, kicks, lambda _, innovation: innovation)[1]
    later = row(steps, slice(1, None))
    terms = new.value**2 * new.precision - 1 - log(new.precision * later.error_variance)
    a, b, aa, ab, bb = run_backward(series, new).on_kick.drifted_back(steps.lever)
    pull = Pull(a * width, b, aa * steps.spread, ab * width, bb)
    return pull, -(terms * later.valid).sum((0, 1)) / 2


def _weigh(
    pull: Pull, site: Site, weights: Sequence[Array], variances: Sequence[Array]
) -> tuple[Array, Site]:
    """The log-likelihood gained by putting the mixture in each site's place, and the next site."""
    views = pull.a.shape[1]

    def over_views(x: Array) -> Array:
        return _fold(jnp.add, x) * (views // x.shape[1])

    # The pull if the site had no mean.
    a = pull.a + pull.aa * site.displacement + pull.ab * site.angle
    b = pull.b + pull.ab * site.displacement + pull.bb * site.angle
    unshifted = -over_views((a + pull.a) * site.displacement + (b + pull.b) * site.angle) / 2

    # With the variance changed by d, the pull is (r + d adj(N) r) / det(1 + d N).
    trace, determinant = pull.aa + pull.bb, jnp.maximum(pull.aa * pull.bb - pull.ab**2, 0)
    turned_a, turned_b = pull.bb * a - pull.ab * b, pull.aa * b - pull.ab * a
    square, mixed = a * a + b * b, jnp.maximum(a * turned_a + b * turned_b, 0)
    changes = [variance - site.variance for variance in variances]
    inverses = [1 / jnp.maximum(1 + d * (trace + d * determinant), 1e-6) for d in changes]
    parts = list(zip(changes, inverses, strict=True))
    exponents = [over_views(d * (square + d * mixed) * inverse) / 2 for d, inverse in parts]
    largest = _fold(jnp.maximum, exponents)
    shares = [
        weight * _root_product(inverse, views) * jnp.exp(exponent - largest)
        for weight, inverse, exponent in zip(weights, inverses, exponents, strict=True)
    ]
    total = sum(shares) + 1e-36

    def mean(values: list[Array]) -> Array:
        return sum(share * value for share, value in zip(shares, values, strict=True)) / total

    m0, m1, m2 = (mean([d**k * inverse for d, inverse in parts]) for k in range(3))
    s0, s1, s2 = (mean([d**k * inverse**2 for d, inverse in parts]) for k in range(3))
    scatter = (s0 - m0 * m0) * square + 2 * (s1 - m0 * m1) * mixed
    scatter += (s2 - m1 * m1) * (turned_a**2 + turned_b**2)
    curvature = over_views(m0 * trace + 2 * m1 * determinant - scatter)

    # The site's variance that would give this curvature. Where the data cannot tell a kink from
    # none the curvature is negative, and the mixture's own mean variance caps it.
    now, sensitivity = over_views(trace), over_views(trace**2 - 2 * determinant) + 1e-30
    change = (now / jnp.maximum(curvature, 1e-6 * now + 1e-30) - 1) * now / sensitivity
    wanted = jnp.clip(site.variance + change, variances[0], 2 * mean(list(variances)))
    change = wanted - site.variance
    first, second = m1 - change * m0, m2 - change * m1
    target = Site(wanted, first * a + second * turned_a, first * b + second * turned_b)
    return unshifted + largest + log(total), _damped(site, target)


def _damped(site: Site, target: Site) -> Site:
    return jax.tree.map(lambda old, new: old + _DAMPING * (new - old), site, target)


def _root_product(x: Array, views: int) -> Array:
    """The product over views of sqrt(x), whose axis of views may be shared."""
    return x if x.shape[1] < views else jnp.sqrt(_fold(jnp.multiply, x))


def _fold(operation: Any, parts: Any) -> Array:
    """Over a list, or over the views of an array. Unlike a reduction, XLA fuses it."""
    if not isinstance(parts, list):
        parts = jnp.split(parts, parts.shape[1], axis=1)
    result = parts[0]
    for part in parts[1:]:
        result = operation(result, part)
    return result
