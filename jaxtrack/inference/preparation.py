"""The first stage of every fit: hits get their layers and errors, and close ones are averaged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.local_errors import own_variance
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.measurements.bunches import bunch
from jaxtrack.measurements.hits import SMALLEST_ERROR, Hits, RawHits
from jaxtrack.measurements.rows import Rows, compacted
from jaxtrack.measurements.stack_hits import stack_hits
from jaxtrack.numerics import running_sum
from jaxtrack.physics.slowing import scattering_strength
from jaxtrack.precision import as_precision

FEWEST_HITS = 3  # two fix a line, and say nothing of scattering


class Block(NamedTuple):
    """Tracks that are padded by repeating their last hit, and which of them are said to stop."""

    hits: Rows[RawHits]
    stops: Bool[Array, " tracks"] | None = None


class Judgement(NamedTuple):
    """Of each point: whether it is kept, and its `segment` and `scale`, as in `Hits`."""

    kept: Bool[Array, "hits tracks"]
    segment: Int[Array, "hits tracks"] | None
    scale: Float[Array, "hits tracks"] | None


class Selection(NamedTuple):
    """The discrete choices so far.

    Attributes:
        cut_short: whether the part beyond a curl is left out.
        rounds: how many fits have led to these choices.
    """

    points: Rows[Judgement]
    cut_short: Bool[Array, " tracks"]
    rounds: Int[Array, " tracks"]

    def applied(self, prepared: Rows[Hits]) -> Rows[Hits]:
        """The points that are kept, with their segments and scales."""
        kept, segment, scale = self.points.values
        judged = prepared.values._replace(segment=segment, scale=scale)
        return compacted(judged, kept & prepared.real)


class Prepared(NamedTuple):
    """`own_variance` is the factor that a `sigma_spread` has put on the variance of `hits`."""

    hits: Rows[Hits]
    status: Int[Array, " tracks"]
    selection: Selection
    own_variance: Rows[Float[Array, "hits tracks"]] | None


def prepare(options: Options, setup: Setup, raw: Rows[RawHits]) -> Prepared:
    """The hits as all later stages take them, and the status of tracks that cannot be fitted."""
    detector, status = setup.detector, jnp.full_like(raw.n, Status.ok)
    if detector.is_bulk:
        hits = _bulk_hits(raw, detector)
    else:
        raw = Rows(raw.values._replace(position=_in_view(options, raw.values.position)), raw.n)
        hits, off_plane, out_of_order = stack_hits(
            raw, detector, views=options.views, coupled=options.coupled
        )
        status = jnp.where(out_of_order, int(Status.out_of_order), status)
        status = jnp.where(off_plane, int(Status.off_plane), status)
    too_few = (raw.n < FEWEST_HITS) | ((status == Status.ok) & has_too_few(hits))
    status = jnp.where(too_few, int(Status.too_few_hits), status)

    position, n = _in_view(options, hits.values.position), hits.n
    variance = _along_needed_axes(options, hits.values.variance)
    hits = Rows(hits.values._replace(position=position, variance=variance), n)
    own = None
    if options.bunching:
        correlation = detector.correlation if options.correlated else None
        hits = bunch(hits, correlation, lambda *distances: _most_scattering(setup, *distances))
        if detector.sigma_spread is not None and hits.values.chi2 is not None:
            factor = own_variance(hits, detector.sigma_spread, options.views)
            variance, chi2 = hits.values.variance * factor[:, None], hits.values.chi2 / factor
            hits = Rows(hits.values._replace(variance=variance, chi2=chi2), hits.n)
            own = Rows(factor, hits.n)
        if detector.mean_scale is not None and hits.values.count is not None:
            factor = jnp.where(hits.values.count > 1, detector.mean_scale**2, 1)[:, None]
            hits = Rows(hits.values._replace(variance=hits.values.variance * factor), hits.n)
    variance = hits.values.variance
    variance = jnp.broadcast_to(variance, (len(position), variance.shape[1], len(n)))
    segment, scale = hits.values.segment, None
    if segment is not None:  # the same module may come again
        segment = running_sum(jnp.pad(jnp.diff(segment, axis=0) != 0, ((1, 0), (0, 0))) + 0 * n)
    if options.model.tails and detector.is_bulk:
        segment = jnp.zeros(hits.real.shape, n.dtype) if segment is None else segment
        scale = jnp.ones(hits.real.shape, position.dtype)
    selection = Selection(Rows(Judgement(hits.real, segment, scale), hits.n), n < 0, 0 * n)
    return Prepared(
        Rows(hits.values._replace(variance=variance, segment=None), hits.n), status, selection, own
    )


def has_too_few(hits: Rows[Hits]) -> Array:
    """Whether nothing is left to show scattering once the hits have fixed a line."""
    few, measured = hits.n < FEWEST_HITS, hits.values.measured
    return few if measured is None else few | ((measured.sum(1) * hits.real).sum(0) <= 4)


def _bulk_hits(raw: Rows[RawHits], detector: Detector) -> Rows[Hits]:
    """Modules that the detector has placed are moved, and no longer break a track."""
    position, sigma, module, segment, *_ = raw.values
    if module is not None and detector.modules:
        own = module[..., None] == jnp.asarray(detector.modules)
        shift = jnp.asarray(detector.shift)[own.argmax(-1)].swapaxes(1, 2)
        position += jnp.where(own.any(-1)[:, None], shift, 0)
        module = jnp.where(own.any(-1), detector.modules[0], module)
    sigma = jnp.asarray(detector.sigma)[None, :, None] if sigma is None else sigma
    segment = module if segment is None else segment
    return Rows(Hits(position, sigma**2 + SMALLEST_ERROR**2, segment=segment), raw.n)


def _in_view(options: Options, position: Array) -> Array:
    return position if options.views == 2 else jnp.where(jnp.arange(3)[:, None] == 1, 0, position)


def _along_needed_axes(options: Options, variance: Array) -> Array:
    """An axis that the fit does not see takes the error along x, which may then stand for all."""
    x, y, z = (variance[:, axis] for axis in range(3))
    if options.isotropic:
        return (x if options.views == 1 else (x + y) / 2)[:, None]
    z = x if options.paraxial else z
    return jnp.stack([x, y if options.views == 2 else x, z], axis=1)


def _most_scattering(setup: Setup, from_first: Array, to_last: Array) -> Array:
    """The variance that 1 cm adds to the angle of a particle that stops at the track's end."""
    assert setup.detector.medium is not None
    setup = as_precision(jax.lax.stop_gradient(setup), "float32")
    density = setup.detector.density_scale

    def strength(hypothesis: Hypothesis) -> Array:
        remaining = jnp.where(hypothesis.backward, from_first, to_last) * density
        p = hypothesis.tables[0].inverse.at_knot_below(remaining)
        return scattering_strength(hypothesis.tables, p)

    slowest = setup.for_each_hypothesis(strength).max(0)
    return slowest * (density / setup.detector.medium.radiation_length)
