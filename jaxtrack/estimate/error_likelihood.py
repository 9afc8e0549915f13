"""The likelihood of a block of tracks as a function of their hit errors, and its gradient."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.estimate.compiling import Kernel, native_routine
from jaxtrack.estimate.kernels import Hypothesis, Recipe
from jaxtrack.estimate.posterior import Posterior
from jaxtrack.physics.detector import Detector
from jaxtrack.tracks.path import SMALLEST_ERROR, Hits, Path


class Views(NamedTuple):
    """`variances` holds the part of each view's error variance that comes from x, y and z."""

    path: Path
    variances: tuple[Array, ...]


@Kernel
@native_routine
def four_views(recipe: Recipe, hits: Hits, detector: Detector) -> Views:
    """Two views do not see how errors correlate between them. Their two diagonals do."""
    path, track = recipe.trace(hits, detector)

    def with_diagonals(x: Array) -> Array:
        if recipe.views == 1:
            return x
        u, v = x[:, :1], x[:, 1:]
        return jnp.concatenate([x, (u + v) / math.sqrt(2), (u - v) / math.sqrt(2)], axis=1)

    variances = []
    for axis, component in enumerate(track.frames.axes):
        share = with_diagonals(jnp.concatenate([component[:1], component])) ** 2
        variances.append(share * hits.sigma[:, None, :, axis] ** 2)
    return Views(path._replace(rise=with_diagonals(path.rise)), tuple(variances))


@Kernel
@native_routine
def cost_and_gradient(
    recipe: Recipe, views: Views, hypothesis: Hypothesis, trial: Any, real: Array
) -> Any:
    """`trial` is ((a factor on the error along each axis, the correlation), each lane's theta)."""

    def cost(trial: Any) -> Array:
        (factors, correlation), theta = trial
        variance = sum(part * factors[axis] ** 2 for axis, part in enumerate(views.variances))
        path = views.path._replace(
            variance=jnp.asarray(variance + SMALLEST_ERROR**2),
            correlation=correlation * views.path.valid,
        )
        posterior = Posterior.of(path, *hypothesis)
        each = posterior.gaussian(theta[None])[0] + posterior.offset()
        return -jnp.where(real, each, 0).sum() * recipe.views / path.rise.shape[1]

    return jax.value_and_grad(cost)(trial)
