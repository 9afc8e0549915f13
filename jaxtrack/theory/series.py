"""Series of the exact covariances, with coefficients in exact arithmetic. Traceable.

At order 0 they are the thick, thin and coarse limits of the paper's summary.
"""

from fractions import Fraction
from functools import cache
from math import factorial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.physics.checks import count
from jaxtrack.theory.normalised import Covariance, as_float64

Terms = list[Fraction]
_HALF, _HIGHEST_ORDER = Fraction(1, 2), 200


def thick_series(x: ArrayLike, *, order: int = 0) -> Covariance:
    """The series of `thick_covariance` for layers that are close together.

    Parameters
    ----------
    x : float or array
        The pitch, in scattering lengths. The series converges for x < 2.
    order : int
        The highest power of x. 0 gives the limit of dense hits.

    Returns
    -------
    Covariance
        The dimensionless `(aa, ab, bb)`, each with the shape of `x`.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.thick_series(1.0, order=12).aa:.3f}")
    0.769
    """
    t = as_float64(x, "x") / 2**0.5
    aa, ab, bb = (_sum(terms, t) for terms in thick_terms(_checked(order) + 1))
    return Covariance(2**0.5 * aa, -ab, 2**0.5 * bb)


def coarse_series(x: ArrayLike, *, order: int = 0) -> Covariance:
    """The series of `thick_covariance` for layers that are far apart.

    Parameters
    ----------
    x : float or array
        The pitch, in scattering lengths. The series converges for x > 2.
    order : int
        The highest power of 1 / x, relative to the first term. 0 gives the coarse limit.

    Returns
    -------
    Covariance
        The dimensionless `(aa, ab, bb)`, each with the shape of `x`.

    Examples
    --------
    Only the first hit tells of the position:

    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.coarse_series(10.0).aa:.3f}")
    0.100
    """
    x = as_float64(x, "x")
    aa, ab, bb = (_sum(terms, x**-4) for terms in coarse_terms(_checked(order) // 4 + 1))
    return Covariance(aa / x, -ab / x**2, 2 * bb / x**3)


def thin_series(u: ArrayLike, *, order: int = 0) -> Covariance:
    """The series of `homogeneous_covariance` for a thin detector.

    Parameters
    ----------
    u : float or array
        The detector's thickness, in scattering lengths. The series converges for u < 4.73.
    order : int
        The highest power of u, relative to the first term. 0 gives the fit of a straight line.

    Returns
    -------
    Covariance
        The dimensionless `(aa, ab, bb)`, each with the shape of `u`.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> [float(value) for value in jt.theory.thin_series(1.0)]
    [4.0, -6.0, 12.0]
    """
    u = as_float64(u, "u")
    aa, ab, bb = (_sum(terms, u**4) for terms in thin_terms(_checked(order) // 4 + 1))
    return Covariance(4 * aa / u, -6 * ab / u**2, 12 * bb / u**3)


@cache
def thick_terms(n: int) -> tuple[Terms, Terms, Terms]:
    """In t = x / sqrt 2. With r^2 = t^2 / 2 + sqrt(1 + t^4 / 4), they are (r^2, r, 1) (r - t)."""
    square = _power(_padded([1, 0, 0, 0, _HALF / 2], n), _HALF)
    square = _plus(square, _padded([0, 0, _HALF], n))
    root = _power(square, _HALF)
    bb = _plus(root, _padded([0, -1], n))
    return _times(square, bb), _times(root, bb), bb


@cache
def coarse_terms(n: int) -> tuple[Terms, Terms, Terms]:
    """In y = x^-4. With 2 g = 1 + sqrt(1 + 16 y), they are 2 g^(0, -1/2, -1) / (1 + sqrt g)."""
    g = [term / 2 for term in _plus(_power(_padded([1, 16], n), _HALF), _padded([1], n))]
    mean = [term / 2 for term in _plus(_power(g, _HALF), _padded([1], n))]
    aa = _power(mean, Fraction(-1))
    return aa, _times(aa, _power(g, -_HALF)), _times(aa, _power(g, Fraction(-1)))


@cache
def thin_terms(n: int) -> tuple[Terms, Terms, Terms]:
    """In u^4: ratios of the functions in `homogeneous`."""

    def beam(lowest: int) -> Terms:
        return [Fraction(4**k * factorial(lowest), factorial(lowest + 4 * k)) for k in range(n)]

    inverse = _power(beam(4), Fraction(-1))
    return _times(beam(3), inverse), _times(beam(2), inverse), _times(beam(1), inverse)


def _checked(order: int) -> int:
    return count(order, "order", low=0, high=_HIGHEST_ORDER)


def _sum(terms: Terms, variable: Array) -> Array:
    return jnp.polyval(jnp.array([float(term) for term in reversed(terms)]), variable)


def _padded(terms: list, n: int) -> Terms:
    return [Fraction(term) for term in [*terms, *[0] * n][:n]]


def _plus(f: Terms, g: Terms) -> Terms:
    return [a + b for a, b in zip(f, g, strict=True)]


def _times(f: Terms, g: Terms) -> Terms:
    return [sum((f[k] * g[n - k] for k in range(n + 1)), Fraction()) for n in range(len(f))]


def _power(f: Terms, exponent: Fraction) -> Terms:
    """Of a series that starts with 1, by J. C. P. Miller's recurrence."""
    g = [Fraction(1)]
    for n in range(1, len(f)):
        parts = (((exponent + 1) * k - n) * f[k] * g[n - k] for k in range(1, n + 1))
        g.append(sum(parts, Fraction()) / n)
    return g
