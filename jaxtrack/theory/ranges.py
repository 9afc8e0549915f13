"""The range of a particle, and the momentum that a range implies. Traceable."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrack.physics.checks import is_traced, numbers
from jaxtrack.physics.materials import Material, get_material
from jaxtrack.physics.particles import Particle, get_particle
from jaxtrack.physics.ranges import RangeTable, range_table


def csda_range(
    p: ArrayLike,
    material: str | Material,
    particle: str | int | Particle = "muon",
    *,
    radiation: bool = True,
) -> Array:
    """The path over which the mean loss of energy stops a particle.

    Parameters
    ----------
    p : float or array
        In MeV/c. Values that are not finite, as a fit may give them, come back as they are.
    material : str or Material
        What the particle crosses.
    particle : str or int
        A name or PDG code.
    radiation : bool
        Whether electrons and muons lose energy by radiation.

    Returns
    -------
    array
        In cm, with the shape of `p`, in the precision that JAX is set to.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> print(f"{jt.theory.csda_range(1000, 'liquid_argon', 'muon'):.0f} cm")
    398 cm
    """
    p = _checked(p, "The momentum in MeV/c")
    found = _table(material, particle, radiation).range(p)
    return jnp.where(jnp.isfinite(p) & (p > 0), found, p)


def momentum_from_range(
    length: ArrayLike,
    material: str | Material,
    particle: str | int | Particle = "muon",
    *,
    radiation: bool = True,
) -> Array:
    """The inverse of `csda_range`.

    Parameters
    ----------
    length : float or array
        The path to rest, in cm.
    material, particle, radiation
        As for `csda_range`.

    Returns
    -------
    array
        In MeV/c, with the shape of `length`.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> print(f"{jt.theory.momentum_from_range(100, 'liquid_argon', 'muon'):.0f} MeV/c")
    340 MeV/c
    """
    length = _checked(length, "The range in cm")
    found = _table(material, particle, radiation).momentum(length)
    return jnp.where(jnp.isfinite(length) & (length > 0), found, length)


def _checked(values: ArrayLike, name: str) -> Array:
    if not is_traced(values):
        given = np.asarray(values)
        numbers(given[np.isfinite(given)] if given.dtype.kind == "f" else values, name, high=np.inf)
    return jnp.asarray(values, float)


def _table(material: str | Material, particle: str | int | Particle, radiation: bool) -> RangeTable:
    kind = get_particle(particle)
    return range_table(get_material(material), kind, bool(radiation) and kind.radiates)
