"""The normalised likelihood of tracks, against the momentum at their first hit. Traceable."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import Block, prepare
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.inference.tails import with_tails
from jaxtrack.measurements.correction import FEWEST_SHIFTED, log_stretch
from jaxtrack.numerics import row


class Likelihood(NamedTuple):
    """Of the hits as they were measured.

    Attributes:
        usable: which tracks can be fitted.
        log_jacobian: of the hits' correction, across the track.
        strain: (2, tracks) the log of the mean factor by which it widens each, and lengthens it.
    """

    options: Options
    posterior: Posterior
    usable: Array
    log_jacobian: Array | float = 0.0
    strain: Array | None = None

    def at_first_hit(self, p: Array) -> tuple[Array, Array]:
        """At (trials, tracks): ln L, and the share of the track that the range falls short by."""
        p_last, shortfall = self.posterior.slowing.arrival(p)
        return self.at_last_hit(jnp.log(p_last)), shortfall

    def at_last_hit(self, log_p: Array, *, reversible: bool = True) -> Array:
        if self.options.model.tails:
            value, constant, _ = with_tails(
                self.options, self.posterior, log_p, reversible=reversible
            )
            value += constant
        else:
            value = self.posterior.gaussian(log_p, normalised=True)
        return (value + self.log_jacobian) * jnp.where(self.usable, 1, jnp.nan)


def likelihood_of(options: Options, setup: Setup, block: Block) -> Likelihood:
    """Under the first hypothesis."""
    track = prepare(replace(options, whole=options.bunching), setup, block.hits)
    posterior = Posterior.of(track.path, *row(setup.hypotheses, 0))
    usable, scale = (track.status == Status.ok) & ~track.cut_short, track.hits.values.scale
    if scale is None:
        return Likelihood(options, posterior, usable)
    widths = jnp.where(track.hits.real, jnp.log(scale) / 2, 0)
    strain = jnp.stack([widths.sum(0) / track.hits.n, log_stretch(block.hits)])
    log_jacobian = options.views * widths[2:].sum(0)  # the first two points are given
    usable &= block.hits.n >= FEWEST_SHIFTED
    return Likelihood(options, posterior, usable, log_jacobian, strain)
