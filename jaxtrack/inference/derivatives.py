"""How far each momentum moves with the hit errors, the scattering and the energy loss.

This is forward-mode differentiation of the estimator itself. Traceable.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtrack.inference.estimator import estimate
from jaxtrack.inference.preparation import Block
from jaxtrack.inference.setup import Options, Setup

# The attributes of the detector that each cause changes by a common factor.
CAUSES = {
    "sigma": ("sigma", "shared_sigma", "sigma_slope", "slope_growth"),
    "scattering": ("scattering_scale",),
    "energy_loss": ("energy_loss_scale",),
}


def derivatives(options: Options, setup: Setup, block: Block) -> Float[Array, "causes tracks"]:
    """Of ln p, in the log of each factor. A straight track gives those of its lower limit."""
    options = replace(options, derivatives=True, beam=False, precision="float64")

    def log_p(factors: Array) -> Array:
        changes = {
            name: value * factor
            for factor, names in zip(factors, CAUSES.values(), strict=True)
            for name in names
            if (value := getattr(setup.detector, name)) is not None
        }
        hits = block.hits.values
        hits = hits if hits.sigma is None else hits._replace(sigma=hits.sigma * factors[0])
        changed = setup._replace(detector=replace(setup.detector, **changes))
        found = estimate(
            options, changed, block._replace(hits=block.hits._replace(values=hits), trials=None)
        )
        p, low, _ = found.result.numbers.momentum
        return jnp.log(jnp.where(p == jnp.inf, low, p))

    ones = jnp.ones(len(CAUSES))
    return jax.lax.map(lambda way: jax.jvp(log_p, (ones,), (way,))[1], jnp.diag(ones))
