"""The normalised likelihood of tracks, against the momentum at their first hit. Traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.estimator import gaussian_stages
from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import Block, prepare
from jaxtrack.inference.runner import InPlace
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.inference.tails import posterior_of
from jaxtrack.numerics import row


class Likelihood(NamedTuple):
    """`posterior` is of the hits or, under a model with tails, of their cells.

    Attributes:
        within_cells: the log-density of the hits given their cells, which no momentum moves.
        usable: which tracks can be fitted.
    """

    options: Options
    posterior: Posterior
    within_cells: Array | float
    usable: Array

    def at_first_hit(self, p: Array) -> tuple[Array, Array]:
        """At (trials, tracks): ln L, and the share of the track that the range falls short by."""
        p_last, shortfall = self.posterior.slowing.arrival(p)
        log_p = jnp.log(p_last)
        if self.options.model.tails:
            value = jax.lax.map(lambda x: self.posterior.with_tails(self.options, x)[0], log_p)
        else:
            value = self.posterior.gaussian(log_p, normalised=True)
        return (value + self.within_cells) * jnp.where(self.usable, 1, jnp.nan), shortfall


def likelihood_of(options: Options, setup: Setup, block: Block) -> Likelihood:
    """Under the first hypothesis. A model with tails takes its outliers and cells from the fit."""
    hypothesis = row(setup.hypotheses, 0)
    if not options.model.tails:
        hits, status, *_ = prepare(options, setup, block.hits)
        path, unrolled = options.trace(hits, setup.detector)
        usable = (status == Status.ok) & ~unrolled.doubles_back
        return Likelihood(options, Posterior.of(path, *hypothesis), 0.0, usable)

    prepared, pilot = gaussian_stages(InPlace(options, setup), block)
    assert pilot.cells is not None
    path = options.trace(pilot.selection.applied(prepared.hits), setup.detector)[0]
    cells, log_p = posterior_of(options, setup, pilot.cells, hypothesis), pilot.log_p[:1]
    of_hits = Posterior.of(path, *hypothesis).gaussian(log_p, normalised=True)
    return Likelihood(
        options, cells, (of_hits - cells.gaussian(log_p))[0], pilot.status == Status.ok
    )
