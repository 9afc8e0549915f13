"""The exact filter and smoother at every hit of a fitted track, as `examine` shows them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrack.inference.posterior import Posterior
from jaxtrack.inference.preparation import single_hits
from jaxtrack.inference.setup import Options, Setup
from jaxtrack.inference.trajectory import Evidence
from jaxtrack.kalman.smoother import Site, smooth
from jaxtrack.kalman.step import State
from jaxtrack.measurements.hits import FlatHits, Hits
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
    flat: FlatHits,
    scale: Array,
    hypothesis: Array,
    log_p: Array,
) -> Rows[AtHits]:
    """The filter and the smoother at this momentum. All lanes take the first one's hypothesis."""
    hits = single_hits(options, setup.detector, flat.padded(options.room))[0].padded()
    hits = Rows(hits.values._replace(scale=scale), hits.n)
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
