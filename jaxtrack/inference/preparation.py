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
from jaxtrack.numerics import running_sum
from jaxtrack.physics.slowing import scattering_strength
from jaxtrack.precision import as_precision
from jaxtrack.tracks.bunches import bunch
from jaxtrack.tracks.hits import SMALLEST_ERROR, Hits
from jaxtrack.tracks.layers import find_layers
from jaxtrack.tracks.rows import Rows, compacted

FEWEST_HITS = 3  # two fix a line, and say nothing of scattering


class RawHits(NamedTuple):
    """Finite positions in cm, and the errors and the module of each hit, if those are given."""

    position: Float[Array, "hits 3 tracks"]
    sigma: Float[Array, "hits 3 tracks"] | None = None
    module: Int[Array, "hits tracks"] | None = None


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
    detector, (position, sigma, module), n = setup.detector, raw.values, raw.n
    if options.views == 1:
        position = jnp.where(jnp.arange(3)[:, None] == 1, 0, position)
    status, layer = jnp.full_like(n, Status.ok), None
    if not detector.is_bulk:
        layer, off_plane, out_of_order = find_layers(Rows(position[:, 2], n), detector)
        status = jnp.where(out_of_order, int(Status.out_of_order), status)
        status = jnp.where(off_plane, int(Status.off_plane), status)
    status = jnp.where(n < FEWEST_HITS, int(Status.too_few_hits), status)

    variance = _variance(options, detector, sigma, layer)
    hits = Rows(Hits(position, variance, layer, segment=module), n)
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


def _variance(
    options: Options, detector: Detector, sigma: Array | None, layer: Array | None
) -> Array:
    """(hits or 1, 3 or 1, tracks or 1), from the hits' own errors or else the detector's."""
    if sigma is not None:
        x, y, z = (sigma[:, axis] for axis in range(3))
    elif layer is None:
        x, y, z = detector.sigma[:, None, None]
    else:
        x, y, z = (column[layer] for column in detector.sigma.T)
    axes = [x, y if options.views == 2 else x, x if options.paraxial else z]
    return jnp.stack(axes[:1] if options.isotropic else axes, axis=1) ** 2 + SMALLEST_ERROR**2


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
