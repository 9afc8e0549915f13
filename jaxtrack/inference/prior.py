"""A user's prior, as it stands at the start of a fit."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxtrack.errors import InputError
from jaxtrack.inference.setup import Prior


@dataclass(frozen=True)
class FrozenPrior:
    """Compiled code is kept for each prior. A function may read variables that change, so two
    priors count as the same only if they trace to the same program, with the same numbers."""

    digest: str
    program: Any = field(compare=False)

    @classmethod
    def of(cls, prior: Prior) -> "FrozenPrior":
        one = jax.ShapeDtypeStruct((1,), np.float64)
        with jax.enable_x64(True):
            try:  # JAX would answer for the user's own function from its cache
                traced = jax.jit(lambda p: jnp.asarray(prior(p), p.dtype).reshape(())).trace(one)
            except (TypeError, ValueError) as error:
                cause = str(error).partition("\n")[0]
                raise InputError(
                    f"prior must be a JAX function from momentum to log-density: {cause}"
                ) from error
            text = traced.lower().as_text()
        program = traced.jaxpr.replace(consts=[np.array(x) for x in traced.jaxpr.consts])
        return cls(hashlib.sha256(text.encode()).hexdigest(), program)

    def __call__(self, p: Array) -> Array:
        (values,) = jax.vmap(jaxpr_as_fun(self.program))(p.reshape(-1, 1).astype(np.float64))
        return jnp.asarray(values).reshape(p.shape)
