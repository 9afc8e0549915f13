"""Further stages, which show a fitted track in detail."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import prepare
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.tails import curve_with_tails, posterior_of
from jaxtrack.inference.trajectory import Evidence
from jaxtrack.kalman.smoother import Site, smooth
from jaxtrack.kalman.step import State
from jaxtrack.measurements.cells import Cells
from jaxtrack.measurements.hits import Hits, RawHits
from jaxtrack.measurements.rows import Rows
from jaxtrack.measurements.series import Series
from jaxtrack.measurements.unroll import Frames
from jaxtrack.numerics import row


class ViewState(NamedTuple):
    """The paper's (a, b), with a measured from the hit, and their covariance."""

    offset: Array
    slope: Array
    aa: Array
    ab: Array
    bb: Array

    @classmethod
    def of(cls, series: Series, state: State) -> "ViewState":
        covariance = series.covariance_in_views(state.covariance)
        return cls(*series.in_views(state.mean), *covariance[0], *covariance[1])


class AtHits(NamedTuple):
    """Arrays of (hits, 1 or views, tracks). A hit has the frame of the step that leaves it."""

    points: Array
    length: Array
    frames: Frames
    filtered: ViewState
    smoothed: ViewState
    pulls: Array
    slope_pulls: Array | None
    hits: Hits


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
    hits = Rows(prepared.hits.values._replace(segment=segment, scale=scale.values), prepared.hits.n)
    path, unrolled = options.trace(hits, setup.detector)
    strength = Posterior.of(path, *row(setup.hypotheses, hypothesis[0])).strength(log_p)

    def record(site: Site) -> Any:
        return ViewState.of(series, site.filtered), ViewState.of(series, site.smoothed())

    series = path.series()
    filtered, smoothed = smooth(series.state_space(), strength, record)[1]
    if series.coupled:
        narrow = smooth(series.narrow_space(strength), strength, record)[1][1]
        smoothed = narrow._replace(offset=smoothed.offset, slope=smoothed.slope)
    slope_pulls = None
    if path.slopes is not None or path.coordinates is not None:
        score, precision = Evidence.along(path, strength).hits
        each = score / jnp.sqrt(precision)
    if path.slopes is not None:
        slope_pulls = jnp.where(path.slopes.valid > 0, each[:, -options.views :], jnp.nan)
    if path.coordinates is None:
        room = jnp.maximum(path.variance - smoothed.aa, 1e-12 * path.variance)
        pulls = -smoothed.offset / jnp.sqrt(room)
    else:
        pulls = jnp.where(path.coordinates.valid > 0, each[:, :2], jnp.nan)
    length, frames = jnp.concatenate([path.length, path.length[-1:]]), unrolled.frames_at_hits()
    found = AtHits(
        unrolled.points, length, frames, filtered, smoothed, pulls, slope_pulls, hits.values
    )
    return Rows(found, hits.n)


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
