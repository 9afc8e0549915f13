"""Further stages, which show a fitted track in detail."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import RawHits, prepare
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.tails import curve_with_tails, posterior_of
from jaxtrack.kalman.smoother import Site, smooth
from jaxtrack.kalman.step import State
from jaxtrack.numerics import row
from jaxtrack.tracks.cells import Cells
from jaxtrack.tracks.rows import Rows
from jaxtrack.tracks.unroll import Frames


class ViewState(NamedTuple):
    """The paper's (a, b), with a measured from the hit, and their covariance."""

    offset: Array
    slope: Array
    aa: Array
    ab: Array
    bb: Array

    @classmethod
    def of(cls, state: State) -> "ViewState":
        return cls(*state.mean[:2], *state.covariance[0], *state.covariance[1])


class AtHits(NamedTuple):
    """Arrays of (hits, 1 or views, tracks). A hit has the frame of the step that leaves it."""

    length: Array
    variance: Array
    frames: Frames
    filtered: ViewState
    smoothed: ViewState


def states_at_hits(
    options: Options,
    setup: Setup,
    raw: Rows[RawHits],
    scale: Rows[Array],
    hypothesis: Array,
    log_p: Array,
) -> Rows[AtHits]:
    """The filter and the smoother at this momentum. All lanes take the first one's hypothesis."""
    prepared = prepare(options, setup, raw)
    segment = prepared.selection.points.values.segment
    hits = Rows(prepared.hits.values._replace(segment=segment, scale=scale.values), raw.n)
    path, unrolled = options.trace(hits, setup.detector)
    strength = Posterior.of(path, *row(setup.hypotheses, hypothesis[0])).strength(log_p)

    def record(site: Site) -> Any:
        return ViewState.of(site.filtered), ViewState.of(site.smoothed())

    states = smooth(path.series().state_space(), strength, record)[1]
    length, frames = jax.tree.map(
        lambda x: jnp.concatenate([x, x[-1:]]), (path.length, unrolled.frames)
    )
    return Rows(AtHits(length, path.variance, frames, *states), hits.n)


def log_posterior_curve(
    options: Options, setup: Setup, points: Any, hypothesis: Array, log_p: Array
) -> tuple[Array, Array]:
    """The momentum at the first hit, and the curve that the fit maximised, at one trial a lane.

    `points` are the pilot's cells or, if it has none, the prepared hits and its `Selection`.
    """
    own = row(setup.hypotheses, hypothesis[0])
    if isinstance(points, Cells):
        posterior = posterior_of(options, setup, points, own)
        value = curve_with_tails(options, posterior, log_p)
    else:
        hits = points[1].applied(points[0])
        posterior = Posterior.of(options.trace(hits, setup.detector)[0], *own)
        value = posterior.gaussian(log_p[None])[0]
    trial = log_p[None]
    return posterior.momenta(trial)[1][0], value + posterior.log_prior(options.prior, trial)[0]
