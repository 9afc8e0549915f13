"""Tracking in a detector of equal, thin layers: section 2.1 of the paper. Traceable.

Everything is in units where the information density and the scattering length lambda are 1. The
layers are then x apart, and each adds x to the angle's variance and to the position's information.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.physics.checks import count
from jaxtrack.theory.normalised import Covariance, as_float64


def billoir_recursion(x: ArrayLike, layers: int, *, curvature: bool = False) -> Array:
    """The information matrix of position and angle after each of many equal layers.

    Parameters
    ----------
    x : float
        The pitch, in scattering lengths.
    layers : int
        How many.
    curvature : bool
        The track is a + b z + c z² / 2, with an unknown c.

    Returns
    -------
    (layers, 2, 2) or (layers, 3, 3) array
        In units where the information density and the scattering length are 1.

    Examples
    --------
    Its inverse tends to `thick_covariance`:

    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> information = jt.theory.billoir_recursion(1.0, 30)
    >>> print(f"{jax.numpy.linalg.inv(information[-1])[0, 0]:.3f}")
    0.769
    """
    drift, scattering, measurement = _matrices(as_float64(x, "x"), 3 if curvature else 2)

    def add_layer(information: Array, _: None) -> tuple[Array, Array]:
        # (I^-1 + B)^-1 for a B of rank one, which holds while I is still singular.
        kick, column = scattering[1, 1], information[1]
        blurred = information - kick * jnp.outer(column, column) / (1 + kick * column[1])
        return (drift.T @ blurred @ drift + measurement,) * 2

    return jax.lax.scan(add_layer, 0 * drift, length=count(layers, "layers"))[1]


def transfer_matrix(x: ArrayLike) -> Array:
    """The paper's symplectic matrix Phi, whose powers solve Billoir's recursion.

    Parameters
    ----------
    x : float
        The pitch, in scattering lengths.

    Returns
    -------
    (4, 4) array
        In the units of `billoir_recursion`.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jax.numpy.linalg.det(jt.theory.transfer_matrix(1.0)):.3f}")
    1.000
    """
    drift, scattering, measurement = _matrices(as_float64(x, "x"), 2)
    back = 2 * jnp.eye(2) - drift
    top = [drift.T + measurement @ back @ scattering, measurement @ back]
    return jnp.block([top, [back @ scattering, back]])


def alpha(x: ArrayLike) -> Array:
    """The eigenvalue of Phi that lies outside the unit circle and above the real axis.

    Parameters
    ----------
    x : float or array
        The pitch, in scattering lengths.

    Returns
    -------
    complex array
        With the shape of `x`. It solves alpha + 1 / alpha = 2 + j x².

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> alpha = complex(jt.theory.alpha(1.0))
    >>> print(f"{alpha + 1 / alpha:.3f}")
    2.000+1.000j
    """
    log_modulus, phase = log_alpha(as_float64(x, "x"))
    return jnp.exp(log_modulus + 1j * phase)


def convergence_length(x: ArrayLike, *, tolerance: float = 1e-4) -> Array:
    """The thickness beyond which a detector is as good as an endless one.

    Parameters
    ----------
    x : float or array
        The pitch, in scattering lengths.
    tolerance : float
        The distance from the thick limit, which is `abs(alpha) ** (-2 * n)` after n layers.

    Returns
    -------
    array
        The thickness u in scattering lengths, with the shape of `x`.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.convergence_length(1.0):.1f}")
    6.3
    """
    x = as_float64(x, "x")
    return -x * jnp.log(tolerance) / (2 * log_alpha(x)[0])


def thick_covariance(x: ArrayLike) -> Covariance:
    """The covariance of position and angle at the first hit of an endless stack of equal layers.

    It solves the Riccati equation. A fit with curvature has the same limit.

    Parameters
    ----------
    x : float or array
        The pitch, in scattering lengths.

    Returns
    -------
    Covariance
        The dimensionless `(aa, ab, bb)`, each with the shape of `x`.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.thick_covariance(1.0).aa:.3f}")
    0.769
    """
    x = as_float64(x, "x")
    root = _root(x)
    aa = 2 / (2**0.5 * root + x)
    return Covariance(aa, -aa / (2**0.5 * root), aa / root**2)


def log_alpha(x: Array) -> tuple[Array, Array]:
    """The real and imaginary part of ln alpha, from alpha + 1 / alpha = 2 + j x^2."""
    sinh = x * _root(x) / 2**0.5
    return jnp.arcsinh(sinh), jnp.arctan(sinh)


def _root(x: Array) -> Array:
    """sqrt(cosh ln |alpha|). Forms built on it only add and multiply, and so never cancel."""
    return jnp.sqrt(x**2 / 4 + jnp.sqrt(1 + x**4 / 16))


def _matrices(x: Array, size: int) -> tuple[Array, Array, Array]:
    """The paper's D, B and M."""
    drift = jnp.eye(size) + x * jnp.eye(size, k=1) + x**2 / 2 * jnp.eye(size, k=2)
    return drift, (0 * drift).at[1, 1].set(x), (0 * drift).at[0, 0].set(x)
