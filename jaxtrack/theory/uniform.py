"""A detector in the paper's terms, and the formulas of its sections 2.3 and 4. Traceable.

They assume beta = 1, no energy loss and independent hit errors. An uneven detector stands for the
uniform one with the same number of hits, length, matter and information in x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.detector.crossing import crossing
from jaxtrack.detector.geometry import hits_in
from jaxtrack.detector.presets import DetectorLike, get_detector
from jaxtrack.measurements.hits import SMALLEST_ERROR
from jaxtrack.physics.checks import checked_momentum, count
from jaxtrack.physics.scattering import SCATTERING_CONSTANT
from jaxtrack.precision import require_precision
from jaxtrack.theory.segmented import log_alpha

THICK_ABOVE, HOMOGENEOUS_BELOW = 2.5, 0.2  # the paper's u_c and x_c
_CELL_CONSTANT = 5 ** (1 / 6) + 5 ** (-5 / 6)
_THINNEST = 0.5  # below this u the closed form cancels, and only the longest mode counts


class Scales(NamedTuple):
    """A detector's sizes in the paper's terms.

    Attributes
    ----------
    scattering_length : array
        lambda, in cm.
    x, u : array
        The pitch over lambda, and the number of hits times that.
    """

    scattering_length: Array
    x: Array
    u: Array


class Momenta(NamedTuple):
    """The momenta at which a detector changes its behaviour, in MeV/c.

    Attributes
    ----------
    p_1 : float
        A thick, homogeneous detector measures angles with the variance (p / p_1)^(-3/2).
    p_u : float
        Above it the detector is thin, u < 2.5.
    p_x : float
        Above it the detector is homogeneous, x < 0.2.
    p_s : float
        Above it the heuristic resolution leaves 1 / sqrt(2 N).
    p_l : float
        Above it the heuristic resolution exceeds 1.
    """

    p_1: Array
    p_u: Array
    p_x: Array
    p_s: Array
    p_l: Array


class Heuristic(NamedTuple):
    """Estimates of sigma_p / p.

    Attributes
    ----------
    value : array
        The formula that the paper fitted to its silicon simulations.
    low_momentum, high_momentum : array
        Its asymptotes.
    cell_method : array
        From deflections over cells of the best length, NIM A 701 (2013) 225.
    """

    value: Array
    low_momentum: Array
    high_momentum: Array
    cell_method: Array


def scales(detector: DetectorLike, momentum: ArrayLike, *, n_hits: int | None = None) -> Scales:
    """The scattering length, and a detector's pitch and thickness in that unit.

    Parameters
    ----------
    detector : str, path or Detector
        An uneven one stands for the uniform one with the same hits, length and matter.
    momentum : float or array
        In MeV/c, with beta = 1 and no energy loss.
    n_hits : int, optional
        Needed for a bulk detector whose pitch or length is traced.

    Returns
    -------
    Scales
        `scattering_length` in cm, `x` and `u`, each with the shape of `momentum`.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.scales('silicon', 50).scattering_length:.2f} cm")
    0.59 cm
    """
    hits, pitch, sigma, kick = _uniform(detector, n_hits)
    x = jnp.sqrt(pitch / sigma * kick / checked_momentum(momentum))
    return Scales(pitch / x, x, hits * x)


def characteristic_momenta(detector: DetectorLike, *, n_hits: int | None = None) -> Momenta:
    """The rows of the paper's table of momenta, for one view.

    Parameters
    ----------
    detector : str, path or Detector
        An uneven one stands for the uniform one with the same hits, length and matter.
    n_hits : int, optional
        Needed for a bulk detector whose pitch or length is traced.

    Returns
    -------
    Momenta
        `p_1`, `p_u`, `p_x`, `p_s` and `p_l`, in MeV/c.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.characteristic_momenta('silicon').p_s:.1f} MeV/c")
    16.6 MeV/c
    """
    hits, pitch, sigma, kick = _uniform(detector, n_hits)
    unit_x = kick * pitch / sigma  # the momentum at which x is 1
    p_s = unit_x * hits**0.5 / 64
    return Momenta(
        p_1=kick * (2 * sigma / pitch) ** (1 / 3),
        p_u=unit_x * (hits / THICK_ABOVE) ** 2,
        p_x=unit_x / HOMOGENEOUS_BELOW**2,
        p_s=p_s,
        p_l=p_s * (2 * hits) ** 1.5,
    )


def heuristic_resolution(
    detector: DetectorLike, momentum: ArrayLike, *, views: int = 2, n_hits: int | None = None
) -> Heuristic:
    """The paper's approximate formulas for sigma_p / p.

    Parameters
    ----------
    detector : str, path or Detector
        An uneven one stands for the uniform one with the same hits, length and matter.
    momentum : float or array
        In MeV/c, with beta = 1 and no energy loss.
    views : {2, 1}
        The paper's formulas are for one view. A second divides them by √2.
    n_hits : int, optional
        Needed for a bulk detector whose pitch or length is traced.

    Returns
    -------
    Heuristic
        The `value`, its asymptotes and the cell method's, each with the shape of `momentum`.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.heuristic_resolution('silicon', 50, views=1).value:.2f}")
    0.14
    """
    hits = hits_in(get_detector(detector), n_hits)
    ratio = checked_momentum(momentum) / characteristic_momenta(detector, n_hits=hits).p_s
    low = jnp.full_like(ratio, (2 * hits * count(views, "views", high=2)) ** -0.5)
    high = low * ratio ** (1 / 3)
    cell = high * _CELL_CONSTANT * hits ** (1 / 6) / 4
    return Heuristic(low * (1 + ratio ** (4 / 3)) ** 0.25, low, high, cell)


def uniform_bound(
    detector: DetectorLike, momentum: ArrayLike, *, views: int = 2, n_hits: int | None = None
) -> Array:
    """The Cramér-Rao bound on sigma_p / p in the paper's model, in closed form.

    It is exact for any number of equal layers, and costs the same for all.

    Parameters
    ----------
    detector : str, path or Detector
        An uneven one stands for the uniform one with the same hits, length and matter.
    momentum : float or array
        In MeV/c, with beta = 1 and no energy loss.
    views : {2, 1}
        1 measures x alone.
    n_hits : int, optional
        Needed for a bulk detector whose pitch or length is traced.

    Returns
    -------
    array
        With the shape of `momentum`. Infinite with fewer than three hits.

    Examples
    --------
    >>> import jax
    >>> import jaxtrack as jt
    >>> jax.config.update("jax_enable_x64", True)
    >>> print(f"{jt.theory.uniform_bound('silicon', 50, views=1):.2f}")
    0.13
    """
    hits = hits_in(get_detector(detector), n_hits)
    modes = _resolved_modes(scales(detector, momentum, n_hits=hits).x, hits)
    return jnp.where(hits > 2, (2 * count(views, "views", high=2) * modes) ** -0.5, jnp.inf)


@jax.jit
def _resolved_modes(x: Array, hits: Array) -> Array:
    """The sum of (x^4 / (x^4 + t))^2 over the eigenvalues t of the second differences' noise T."""
    safe = jnp.maximum(x, _THINNEST / hits)

    def log_determinant(scale: Array) -> Array:
        # Of x^4 + T, up to a constant: a Toeplitz determinant, whose symbol has alpha for a root.
        a, b = log_alpha(safe * scale**0.25)
        ripple = 2 * jnp.exp(-hits * a) * jnp.cosh(a) * jnp.sin(hits * b)
        ends = jnp.log(jnp.expm1(-2 * hits * a) ** 2 - ripple**2)
        return 2 * hits * a + ends - 4 * jnp.log(jnp.sinh(a)) - jnp.log1p(jnp.cosh(a) ** -2)

    modes, shrink = -jax.jacfwd(jax.jacfwd(log_determinant))(1.0), (x / safe) ** 4
    return modes * (shrink / (1 - (1 - shrink) * jnp.sqrt(modes))) ** 2


def _uniform(given: DetectorLike, n_hits: int | None) -> tuple[int, Array, Array, Array]:
    """N, l, sigma, and p_0 sqrt(dx / X0): the momentum that one step turns by a radian."""
    require_precision()
    detector = get_detector(given)
    hits = hits_in(detector, n_hits)
    if detector.is_bulk:
        pitch, sigma = jnp.asarray(detector.pitch), jnp.asarray(detector.sigma)[:1]
        matter = crossing(detector, pitch, None, thin=True).radiation_lengths
    else:
        active = np.flatnonzero(detector.active)
        z, sigma = jnp.asarray(detector.z)[active], jnp.asarray(detector.sigma)[active, 0]
        pitch, ends = (z[-1] - z[0]) / (hits - 1), jnp.asarray(active[[0, -1], None])
        matter = crossing(detector, pitch, ends, thin=True).radiation_lengths[0, 0]
    sigma = jnp.mean(1 / (sigma**2 + SMALLEST_ERROR**2)) ** -0.5
    return hits, pitch, sigma, SCATTERING_CONSTANT * detector.scattering_scale * jnp.sqrt(matter)
