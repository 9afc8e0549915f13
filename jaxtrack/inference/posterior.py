"""The log-posterior of tracks against `log_p`, the log of the momentum at the last hit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.search import EDGE, Curve, Found
from jaxtrack.inference.setup import Prior
from jaxtrack.kalman.filter import misfit
from jaxtrack.measurements.path import Path
from jaxtrack.numerics import rounded_to
from jaxtrack.physics.ranges import BETA_GAMMA_LIMITS
from jaxtrack.physics.slowing import Slowing, Tables
from jaxtrack.precision import as_precision

# The search runs from 3 rad of scattering in each step to a track so thin (u = 0.5) that its
# likelihood is within 1e-4 of a straight line's.
LARGEST_VARIANCE, THINNEST = 9.0, 0.5
_LIMIT_STEP = 1 / 32
_STRIDE = 8


class Interval(NamedTuple):
    """A momentum at the first hit in MeV/c, and the ends of its 68.27% interval."""

    p: Array
    low: Array
    high: Array


class Posterior(NamedTuple):
    """Tracks under one hypothesis. Unless they say otherwise, methods take (trials, tracks)."""

    path: Path
    slowing: Slowing

    @classmethod
    def of(cls, path: Path, tables: Tables, backward: Array | bool = False) -> "Posterior":
        return cls(path, Slowing.along(tables, path.paths, backward))

    def momenta(self, log_p: Array) -> tuple[Array, Array]:
        """In each step, (steps or 1, 1, trials, tracks), and at the first hit."""
        remaining = self.slowing.remaining
        trials = self.slowing._replace(remaining=None if remaining is None else remaining[:, None])
        return trials.profile(jnp.exp(log_p))

    def strength(self, log_p: Array) -> Array:
        """The scattering strength in each step, for one trial."""
        return self.slowing.strength(self.slowing.profile(jnp.exp(log_p))[0])

    def log_prior(self, prior: Prior | None, log_p: Array) -> Array:
        if prior is None:
            return jnp.zeros_like(log_p)
        p = self.momenta(log_p.astype(self.path.length.dtype))[1]
        # A floor keeps the search's arithmetic finite where the prior is 0.
        return jnp.maximum(jnp.asarray(prior(p), log_p.dtype), -1e12)

    def gaussian(
        self, log_p: Array, prior: Prior | None = None, *, normalised: bool = False
    ) -> Array:
        """With Gaussian scattering. Unless `normalised`, it lacks a term that no momentum moves."""
        strength = self.slowing.strength(self.momenta(log_p)[0])
        space = self.path.series().for_trials().state_space()
        value = misfit(space, strength, normalised=normalised).log_likelihood
        return value + self.log_prior(prior, log_p)

    def rough(self, prior: Prior | None = None) -> Curve:
        """`gaussian`, good enough to find its peaks and three times as fast.

        It is in float32, unless the views are coupled, and the momentum changes every few steps.
        """
        precision = "float32" if self.path.coordinates is None else self.path.length.dtype.name
        (path, slowing), steps = as_precision(self, precision), len(self.path.length)
        if slowing.remaining is not None:
            padding = [(0, -steps % _STRIDE)] + [(0, 0)] * (path.valid.ndim - 1)
            weighted, weight = (
                jnp.pad(x, padding).reshape(-1, _STRIDE, *x.shape[1:]).sum(1)
                for x in (slowing.remaining * path.valid, path.valid)
            )
            slowing = slowing._replace(remaining=weighted / jnp.maximum(weight, 1))
        coarse = Posterior(path, slowing)

        def curve(log_p: Array) -> Array:
            strength = slowing.strength(coarse.momenta(log_p.astype(precision))[0])
            if slowing.remaining is not None:
                strength = jnp.repeat(strength, _STRIDE, axis=0)[:steps]
            value = misfit(path.series().for_trials().state_space(), strength).log_likelihood
            return value.astype(log_p.dtype) + coarse.log_prior(prior, log_p)

        return curve

    def limits(self) -> tuple[Array, Array]:
        """Of `log_p`: a particle that all but stops at the last hit, and a straight line."""
        path, slowing = jax.lax.stop_gradient(self)
        steps, low = path.hit_steps(), self._most_scattered()
        high = self.slowing.momentum_of(THINNEST**4 / self.path.thickness_scale())
        if slowing.tables:
            ends = zip(slowing.tables, slowing.total, strict=True)
            low = jnp.stack([table.momentum(total / steps / 100) for table, total in ends]).max(0)
            high = jnp.minimum(high, slowing.tables[0].mass * BETA_GAMMA_LIMITS[1] / 10)
        low = rounded_to(jnp.log(low) - _LIMIT_STEP / 2, _LIMIT_STEP)
        return low, jnp.maximum(jnp.log(high), low + 3)  # smooth in the hit errors

    def _most_scattered(self) -> Array:
        """The momentum that gives each step the largest variance."""
        path, slowing = jax.lax.stop_gradient(self)
        matter = path.radiation_lengths.sum(0)[0]
        return slowing.momentum_of(LARGEST_VARIANCE * path.hit_steps() / matter)

    def grid(self, points: int) -> Array:
        low, high = self.limits()
        return jnp.linspace(low, high, points, dtype=low.dtype)

    def interval(self, found: Found, limits: Array) -> Interval:
        """The momenta at the first hit. They are infinite at the upper limit of the search."""
        log_p = jnp.stack([found.log_p, found.low, found.high])
        p = jnp.where(log_p > limits[1] - EDGE, jnp.inf, self.momenta(log_p)[1])
        if not self.slowing.tables:  # with no range to set one, the lower limit is no answer
            p = jnp.where(log_p < jnp.log(self._most_scattered()) + EDGE, 0, p)
        return Interval(*p)
