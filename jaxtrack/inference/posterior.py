"""The log-posterior of tracks against theta, the log of the momentum at the last hit. Traceable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman import mixture as mixture_filter
from jaxtrack.kalman.filter import log_likelihood_offset, misfit, row
from jaxtrack.numerics import log
from jaxtrack.physics.materials import Material
from jaxtrack.physics.ranges import BETA_GAMMA_LIMITS
from jaxtrack.physics.slowing import Slowing, Tables
from jaxtrack.physics.tails import Mixture, mixture
from jaxtrack.precision import as_precision
from jaxtrack.tracks.path import Path

# The log of a prior density, as a JAX function of the momentum at the first hit.
Prior = Callable[[Array], Array]

# The search runs from 3 rad of scattering in each step to a track so thin (u = 0.5) that its
# likelihood is within 1e-4 of a straight line's.
LARGEST_VARIANCE, THINNEST = 9.0, 0.5
_STRIDE = 8
_FIRST_MODE = 4.73  # the u at which the longest bending mode equals the hit errors in it


class Posterior(NamedTuple):
    """Tracks under one hypothesis. Its methods take theta as (trials, *batch)."""

    path: Path
    slowing: Slowing

    @classmethod
    def of(cls, path: Path, tables: Tables, backward: Array | bool = False) -> "Posterior":
        return cls(path, Slowing.along(tables, path.paths, backward))

    def momenta(self, theta: Array) -> tuple[Array, Array]:
        """In each step, (steps or 1, 1, trials, *batch), and at the first hit."""
        remaining = self.slowing.remaining
        trials = self.slowing._replace(remaining=None if remaining is None else remaining[:, None])
        return trials.profile(jnp.exp(theta))

    def gaussian(self, theta: Array, prior: Prior | None = None) -> Array:
        """Less `offset`."""
        p, p_first = self.momenta(theta)
        value = misfit(self.path.series().for_trials(), self.slowing.strength(p)).log_likelihood
        return value if prior is None else value + _log_prior(prior, p_first)

    def rough(self, prior: Prior | None = None) -> Callable[[Array], Array]:
        """`gaussian`, good enough to find its peaks and three times as fast.

        It is in float32, and the momentum changes only every few steps.
        """
        (path, slowing), steps = as_precision(self, "float32"), len(self.path.length)
        if slowing.remaining is not None:
            padding = [(0, -steps % _STRIDE)] + [(0, 0)] * (path.valid.ndim - 1)
            weighted, weight = (
                jnp.pad(x, padding).reshape(-1, _STRIDE, *x.shape[1:]).sum(1)
                for x in (slowing.remaining * path.valid, path.valid)
            )
            slowing = slowing._replace(remaining=weighted / jnp.maximum(weight, 1))

        def curve(theta: Array) -> Array:
            p, p_first = Posterior(path, slowing).momenta(theta.astype("float32"))
            strength = slowing.strength(p)
            if slowing.remaining is not None:
                strength = jnp.repeat(strength, _STRIDE, axis=0)[:steps]
            value = misfit(path.series().for_trials(), strength).log_likelihood
            value = value if prior is None else value + _log_prior(prior, p_first)
            return jnp.nan_to_num(value, nan=-1e30).astype(theta.dtype)

        return curve

    def moliere(
        self, theta: Array, materials: tuple[Material, ...], prior: Prior | None = None
    ) -> Array:
        """Less `offset`, for one trial. With no prior, its peak is as often too high as too low."""
        momentum, p_first = self.slowing.by_step(jnp.exp(theta))
        matter = self.path.radiation_lengths.sum(0)

        def law(step: Array) -> Mixture:
            return row(self.scattering_law(materials, momentum(step)[None], matter, step), 0)

        value, squares = mixture_filter.log_likelihood(self.path.series(), law)
        if prior is not None:
            return value + _log_prior(prior, p_first)
        # The score's skewness puts the median of the maximum-likelihood variance too low. Adding
        # its third cumulant over six times its variance undoes that (Kenne Pagui, Salvan and
        # Sartori, 2017). In ln s that ratio is 0.3 for Gaussian kicks and about 0.2 with tails.
        # It fades with the last bending mode. The steps that change most with theta count most,
        # and the root mean square of s weighs them so.
        visible = jnp.sqrt(squares / matter[0]) * self.path.thickness_scale()
        return value + 0.2 * log(1 + visible / _FIRST_MODE**4)

    def scattering_law(
        self, materials: tuple[Material, ...], p: Array, matter: Array, step: Array | None = None
    ) -> Mixture:
        """Of all steps, or of one. `matter` is the whole track's, in radiation lengths."""
        paths, own = self.slowing.paths, self.path.radiation_lengths
        paths, own = (
            (paths[1:-1], own) if step is None else (paths[step + 1][None], own[step][None])
        )
        return mixture(materials, paths, self.slowing.tables[0].mass, p, own / matter)

    def offset(self) -> Array:
        return log_likelihood_offset(self.path.series())

    def limits(self) -> tuple[Array, Array]:
        """Of theta: a particle that all but stops at the last hit, and a straight line."""
        path, slowing = jax.lax.stop_gradient(self)
        steps = path.hit_steps()
        low = slowing.momentum_of(LARGEST_VARIANCE * steps / path.radiation_lengths.sum(0)[0])
        high = slowing.momentum_of(THINNEST**4 / path.thickness_scale())
        if slowing.tables:
            ends = zip(slowing.tables, slowing.total, strict=True)
            low = jnp.stack([table.momentum(total / steps / 100) for table, total in ends]).max(0)
            high = jnp.minimum(high, slowing.tables[0].mass * BETA_GAMMA_LIMITS[1] / 10)
        return jnp.log(low), jnp.log(jnp.maximum(high, 20 * low))

    def grid(self, points: int) -> Array:
        low, high = self.limits()
        return jnp.linspace(low, high, points, dtype=low.dtype)


def _log_prior(prior: Prior, p: Array) -> Array:
    # A floor keeps the search's arithmetic finite where the prior is 0.
    return jnp.maximum(jnp.asarray(prior(p), p.dtype), -1e12)
