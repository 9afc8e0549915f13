"""The normalised likelihood of tracks, against the momentum at their first hit. Traceable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import Block, prepare
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.inference.tails import with_tails
from jaxtrack.numerics import row


class Likelihood(NamedTuple):
    """`usable` says which tracks can be fitted."""

    options: Options
    posterior: Posterior
    usable: Array

    def at_first_hit(self, p: Array) -> tuple[Array, Array]:
        """At (trials, tracks): ln L, and the share of the track that the range falls short by."""
        p_last, shortfall = self.posterior.slowing.arrival(p)
        if self.options.model.tails:
            value, constant, _ = with_tails(self.options, self.posterior, jnp.log(p_last))
            value += constant
        else:
            value = self.posterior.gaussian(jnp.log(p_last), normalised=True)
        return value * jnp.where(self.usable, 1, jnp.nan), shortfall


def likelihood_of(options: Options, setup: Setup, block: Block) -> Likelihood:
    """Under the first hypothesis."""
    track = prepare(options, setup, block.hits)
    posterior = Posterior.of(track.path, *row(setup.hypotheses, 0))
    return Likelihood(options, posterior, (track.status == Status.ok) & ~track.cut_short)
