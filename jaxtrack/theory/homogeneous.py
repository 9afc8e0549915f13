"""Tracking in the limit of dense hits: section 2.2 of the paper. Traceable.

The fit obeys the equation of a free beam on an elastic bed, so its solutions are made of the
sums and differences of hyperbolic and circular functions.
"""

from math import factorial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.errors import InputError
from jaxtrack.physics.checks import is_traced
from jaxtrack.theory.normalised import Covariance, as_float64

_ROOT_2 = 2**0.5
_SERIES_BELOW, _TERMS = 2.0, 8


def homogeneous_covariance(u: ArrayLike, *, curvature: bool = False) -> Covariance:
    """The covariance of position and angle at the first hit, in the limit of dense hits.

    Parameters
    ----------
    u : float or array
        The detector's thickness, in scattering lengths.
    curvature : bool
        The fit has an unknown constant curvature too, as in a magnetic field.

    Returns
    -------
    Covariance
        The dimensionless `(aa, ab, bb)`, each with the shape of `u`.

    Examples
    --------
    A thick detector reaches √2:

    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.homogeneous_covariance(20.0).bb:.3f}")
    1.414
    """
    u = as_float64(u, "u")
    even_sum, odd_sum, even_difference, odd_difference, _, _ = _beam(_ROOT_2 * u)
    aa, bb = _ROOT_2 * odd_difference / even_sum, _ROOT_2 * odd_sum / even_sum
    ab = -even_difference / even_sum
    if not curvature:
        return Covariance(aa, ab, bb)
    # The curvature's own variance, passed on by how far it pulls the position and the angle.
    _, odd_sum, even_difference, odd_difference, _, bending = _beam(u / _ROOT_2)
    variance = odd_sum / (_ROOT_2 * bending)
    on_a, on_b = odd_difference / odd_sum, -_ROOT_2 * even_difference / odd_sum
    return Covariance(aa + on_a**2 * variance, ab + on_a * on_b * variance, bb + on_b**2 * variance)


def covariance_along_track(depth: ArrayLike, u: ArrayLike) -> Covariance:
    """The covariance of position and angle inside a detector of dense hits, from both sides.

    Parameters
    ----------
    depth : float or array
        From the first hit, in scattering lengths. At most `u`.
    u : float or array
        The detector's thickness, in scattering lengths.

    Returns
    -------
    Covariance
        The dimensionless `(aa, ab, bb)`, with the broadcast shape of the arguments.

    Examples
    --------
    Deep inside, the variances are a quarter of those at an end:

    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{4 * jt.theory.covariance_along_track(10.0, 20.0).bb:.3f}")
    1.414
    """
    depth, u = as_float64(depth, "depth"), as_float64(u, "u")
    if not is_traced(depth > u) and (depth > u).any():
        raise InputError("depth lies beyond the detector: give one from 0 to u.")
    behind, ahead = _information(depth), _information(u - depth)
    aa, ab, bb = behind[0] + ahead[0], ahead[1] - behind[1], behind[2] + ahead[2]
    determinant = aa * bb - ab**2
    return Covariance(bb / determinant, -ab / determinant, aa / determinant)


def _information(u: Array) -> tuple[Array, Array, Array]:
    even_sum, odd_sum, even_difference, odd_difference, one, _ = _beam(_ROOT_2 * u)
    scale = even_sum + 4 * one
    return _ROOT_2 * odd_sum / scale, even_difference / scale, _ROOT_2 * odd_difference / scale


def _beam(w: Array) -> tuple[Array, ...]:
    """Six functions of w, times a common factor that keeps them finite.

    They are cosh + cos - 2, sinh + sin, cosh - cos, sinh - sin, 1, and
    w (sinh + sin) - 2 (cosh - cos). At small w they come from series, whose terms are all positive.
    """
    is_small = w < _SERIES_BELOW
    small, large = jnp.where(is_small, w, 1.0), jnp.where(is_small, _SERIES_BELOW, w)

    def series(lowest: int, weighted: bool = False) -> Array:
        powers = [lowest + 4 * k for k in reversed(range(_TERMS))]
        terms = [2 * (n - 2 if weighted else 1) / factorial(n) for n in powers]
        return small**lowest * jnp.polyval(jnp.array(terms), small**4)

    near = (series(4), series(1), series(2), series(3), small**0, series(6, weighted=True))
    one = jnp.exp(-large)
    cosh, sinh = (1 + one**2) / 2, (1 - one**2) / 2
    cos, sin = one * jnp.cos(large), one * jnp.sin(large)
    bending = large * (sinh + sin) - 2 * (cosh - cos)
    far = (cosh + cos - 2 * one, sinh + sin, cosh - cos, sinh - sin, one, bending)
    return tuple(jnp.where(is_small, a, b) for a, b in zip(near, far, strict=True))
