"""From a block of hits to the paths that a likelihood takes. No momentum enters here."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtrack.detector.geometry import Detector
from jaxtrack.inference.setup import Hypothesis, Options, Setup
from jaxtrack.inference.status import Status
from jaxtrack.measurements.bunches import Survey, is_shuffled, survey
from jaxtrack.measurements.cells import Cells, cells_of
from jaxtrack.measurements.hits import SMALLEST_ERROR, FlatHits, Hits, RawHits, corrected
from jaxtrack.measurements.joins import joined_hits
from jaxtrack.measurements.path import Path
from jaxtrack.measurements.rows import Rows, compacted, taken
from jaxtrack.measurements.smoothing import is_raw
from jaxtrack.measurements.stack_hits import stack_hits
from jaxtrack.measurements.strays import far_strays
from jaxtrack.measurements.turning_back import left_out
from jaxtrack.measurements.unroll import Frames
from jaxtrack.measurements.vectors import added
from jaxtrack.numerics import (
    computed_once,
    running_sum,
    shortcut,
    stage,
    track_by_track,
    with_derivatives_of,
)
from jaxtrack.physics.energy_loss import ELECTRON_MASS
from jaxtrack.physics.slowing import scattering_strength
from jaxtrack.precision import as_precision

FEWEST_HITS = 3  # two fix a line, and say nothing of scattering
_UNROLLINGS = 3  # a track that doubles back may lose its far hits, and then its curl


class Block(NamedTuple):
    """Tracks, and which of them are said to stop, or to leave the detector.

    Attributes:
        trials: momenta at the last hit, as ln p, at which each track's curve is wanted if `asked`.
            With NaN, they span each track's whole curve.
    """

    hits: FlatHits
    stops: Any = None
    trials: Any = None
    asked: Any = None
    leaves: Any = None


class Prepared(NamedTuple):
    """Tracks as their likelihood takes them.

    Attributes:
        points, kept: the hits or the cells, and those of them that the `path` runs through.
        hits: the latter, moved to the front.
        ends: the frames of the first step and of the last.
        cut_short: whether the part beyond a curl is left out.
        overhang: the path from the first hit to the first point, and from the last point on.
        joined: the hits at each end that are another particle's. Cells count theirs from there.
    """

    path: Path
    status: Int[Array, " tracks"]
    points: Rows[Hits]
    kept: Bool[Array, "points tracks"]
    hits: Rows[Hits]
    ends: Frames
    cut_short: Bool[Array, " tracks"]
    cells: Cells | None = None
    overhang: Float[Array, "2 tracks"] | None = None
    joined: Int[Array, "2 tracks"] | None = None

    def span(self) -> Int[Array, "2 tracks"]:
        """The numbers of the first hit that is fitted, and of the last."""
        if self.cells is not None and self.joined is not None:
            first, last, skipped = self.cells.ends[:, 0], self.cells.ends[:, 1], self.joined[0]
        else:
            members = self.points.values.members
            members = (
                jnp.ones(self.kept.shape, jnp.int32)
                if members is None
                else members.astype(jnp.int32)
            )
            last = running_sum(members) - 1
            first, skipped = last + 1 - members, 0 * last[0]
        last = jnp.where(self.kept, last, 0).max(0)
        return skipped + jnp.stack([jnp.where(self.kept, first, last).min(0), last])


def prepare(options: Options, setup: Setup, flat: FlatHits, leaves: Any = None) -> Prepared:
    """With the status of tracks that cannot be fitted."""
    if not options.bunching:
        return _through_hits(options, setup, flat)
    return _through_cells(options, setup, flat, *_cells(options, setup, flat, leaves))


@stage
def _through_hits(options: Options, setup: Setup, flat: FlatHits) -> Prepared:
    hits = single_hits(options, setup.detector, flat.padded(options.room))
    return _followed(options, setup, *hits)


@stage
def _cells(
    options: Options, setup: Setup, flat: FlatHits, leaves: Any
) -> tuple[Cells, Array, Array]:
    """Also the hits at each end that are another particle's, and which tracks are shuffled."""
    detector = setup.detector

    def placed(first: Array, n: Array) -> Any:
        return _Placed(FlatHits(flat.values, first, n), detector, options.views)

    def cells_among(rows: tuple[Array, Array, Array]) -> tuple[Cells, Array, Array]:
        first, n, leaves = rows
        dtype = options.precision if options.differentiable else "float32"
        usual = computed_once(lambda: survey(placed(first, n), options.views, dtype))
        joined = _joined(
            options, *jax.lax.stop_gradient((setup, FlatHits(flat.values, first, n), usual)), leaves
        )
        return (
            cells_of(
                placed(first + joined[0], n - joined.sum(0, dtype=n.dtype)),
                usual,
                detector,
                partial(_most_scattering, setup),
                room=options.room,
                views=options.views,
                dtype=dtype,
                longest=len(flat.values.position) if options.differentiable else None,
            ),
            joined,
            is_shuffled(usual, detector.sigma if flat.values.sigma is None else None),
        )

    leaves = flat.n < 0 if leaves is None else leaves
    return track_by_track(cells_among, (flat.first, flat.n, leaves))


@stage
def _through_cells(
    options: Options, setup: Setup, flat: FlatHits, cells: Cells, joined: Array, shuffled: Array
) -> Prepared:
    detector, (means, n) = setup.detector, cells.points
    points = Rows(means._replace(variance=_along_needed_axes(options, means.variance)), n)
    status = jnp.where(shuffled, int(Status.out_of_order), 0 * flat.n)
    status = jnp.where(flat.n < FEWEST_HITS, int(Status.too_few_hits), status)
    found = _followed(options, setup, points, status)

    # The track reaches beyond the middles of its end cells, to its first and last good hits.
    found = found._replace(cells=cells, joined=joined)
    ends = _Placed(flat, detector, options.views).at(found.span())
    hits = ends.position if ends.correction is None else added(ends.position, ends.correction[:3])
    middles = found.hits.values.position[jnp.array([0, -1])]
    along = zip(hits, middles.swapaxes(0, 1), found.ends.tangent, strict=True)
    overhang = sum((hit - middle) * way[:, 0] for hit, middle, way in along)
    overhang = jnp.maximum(overhang * jnp.array([[-1], [1]]), 0)
    beyond = (overhang * detector.density_scale * detector.energy_loss_scale)[:, None]
    paths = jnp.concatenate([beyond[:1], found.path.paths[1:-1], beyond[1:]])
    return found._replace(path=found.path._replace(paths=paths), overhang=overhang)


def _joined(options: Options, setup: Setup, hits: FlatHits, usual: Survey, leaves: Array) -> Array:
    """An electron's own track has too many kinks to tell, and smoothing has rounded them off."""
    if options.whole or not options.model.tails:
        return jnp.zeros((2, len(hits.n)), hits.n.dtype)
    placed: Any = _Placed(hits, setup.detector, options.views)
    backward = setup.hypotheses.backward
    leaves = leaves & jnp.stack([backward.any(), ~backward.all()])[:, None]
    heavy = (setup.hypotheses.tables[0].mass > 2 * ELECTRON_MASS).all()

    def strength(left: Array) -> Array:
        return _most_scattering(setup, left, left)

    return jax.lax.cond(  # type: ignore[no-any-return]
        heavy & is_raw(setup.detector),
        lambda: joined_hits(placed, usual, strength, leaves, options.views),
        lambda: jnp.zeros((2, len(hits.n)), hits.n.dtype),
    )


def single_hits(
    options: Options, detector: Detector, raw: Rows[RawHits]
) -> tuple[Rows[Hits], Array]:
    """Each hit with its layer and its errors, and the status of each track."""
    status = jnp.full_like(raw.n, Status.ok)
    if detector.is_bulk:
        position, sigma, module, segment, *_ = raw.values
        position, scale = corrected(position, raw.values.correction)
        shift, module = _module_shifts(detector, module)
        position = position if shift is None else position + jnp.stack(shift, 1)
        sigma = jnp.asarray(detector.sigma)[None, :, None] if sigma is None else sigma
        segment = module if segment is None else segment
        variance = sigma**2 + SMALLEST_ERROR**2
        hits = Rows(Hits(position, variance, segment=segment, scale=scale), raw.n)
    else:
        raw = Rows(raw.values._replace(position=_in_view(options, raw.values.position)), raw.n)
        hits, off_plane, out_of_order = stack_hits(
            raw, detector, views=options.views, coupled=options.coupled
        )
        status = jnp.where(out_of_order, int(Status.out_of_order), status)
        status = jnp.where(off_plane, int(Status.off_plane), status)
    status = jnp.where(raw.n < FEWEST_HITS, int(Status.too_few_hits), status)
    position = _in_view(options, hits.values.position)
    variance = _along_needed_axes(options, hits.values.variance)
    variance = jnp.broadcast_to(variance, (len(position), variance.shape[1], len(raw.n)))
    return Rows(hits.values._replace(position=position, variance=variance), hits.n), status


def _followed(options: Options, setup: Setup, points: Rows[Hits], status: Array) -> Prepared:
    """Unroll the points, without far strays, or what makes an orderly track double back."""

    @jax.jit  # so that it is traced only once
    def unrolled(arguments: Any) -> Any:
        detector, points, kept = arguments
        all_kept = (kept == points.real).all()
        hits = shortcut(all_kept, points.padded, lambda: compacted(points.values, kept))
        path, track = options.trace(hits, detector)
        return (path, hits, track.end_frames), (track.points, track.turns_back)

    detector, still = jax.lax.stop_gradient((setup.detector, points))

    def attempt(carry: Any) -> Any:
        number, _, kept, dropped, cut_short, *_ = carry
        kept &= ~dropped
        result, (places, turns_back) = unrolled((detector, still, kept))
        hits, turns_back = result[1], turns_back & (status == Status.ok)
        in_space = Rows(hits.values._replace(position=places), hits.n)
        strays, backward = kept & False, setup.hypotheses.backward
        if options.model.tails and not options.bunching:  # cells have left theirs out
            strays = far_strays(in_space, result[0].radiation_lengths[:, 0], backward)

        def mended() -> tuple[Array, Array]:
            others = turns_back & ~strays.any(0)
            dropped, cut = left_out(in_space, others, backward)
            return taken(dropped | strays, running_sum(kept.astype(jnp.int32)) - 1) & kept, cut

        is_needed = turns_back.any() | strays.any()
        dropped, cut = jax.lax.cond(is_needed, mended, lambda: (kept & False, status < 0))
        again = dropped.any() & (number + 1 < _UNROLLINGS)
        return number + 1, again, kept, dropped, cut_short | cut, turns_back.any(0), result

    members = points.values.members
    kept = points.real if members is None else points.real & (members > 0)
    if options.whole:
        (path, hits, ends), (_, turns_back) = unrolled((setup.detector, points, kept))
        cut_short, doubles_back = status < 0, turns_back.any(0) & (status == Status.ok)
    else:
        shapes = jax.eval_shape(unrolled, (detector, still, kept))[0]
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        start = 0, True, kept, kept & False, status < 0, status < 0, blank
        end = jax.lax.while_loop(lambda carry: carry[1], attempt, start)
        _, _, kept, _, cut_short, doubles_back, result = end
        arguments = setup.detector, points, kept
        path, hits, ends = with_derivatives_of(lambda x: unrolled(x)[0], arguments, result)
    status = jnp.where(doubles_back, int(Status.out_of_order), status)
    status = jnp.where((status == Status.ok) & _has_too_few(hits), int(Status.too_few_hits), status)
    return Prepared(path, status, points, kept, hits, ends, cut_short)


def _has_too_few(hits: Rows[Hits]) -> Array:
    """Whether nothing is left to show scattering once the hits have fixed a line."""
    few, measured = hits.n < FEWEST_HITS, hits.values.measured
    return few if measured is None else few | ((measured.sum(1) * hits.real).sum(0) <= 4)


class _Placed:
    """`FlatHits` of a bulk, as they lie once its modules are placed, and in the fit's views."""

    def __init__(self, hits: FlatHits, detector: Detector, views: int) -> None:
        self.hits, self.detector, self.views = hits, detector, views
        self.values, self.n = hits.values, hits.n

    def at(self, index: Array) -> RawHits:
        hits: Any = self.hits.at(index)
        shift, module = _module_shifts(self.detector, hits.module)
        x, y, z = hits.position if shift is None else added(hits.position, shift)
        sigma = hits.sigma
        if self.views == 1:
            y, sigma = 0 * x, sigma and (sigma[0], sigma[0], sigma[2])
        return hits._replace(position=(x, y, z), sigma=sigma, module=module)


def _module_shifts(detector: Detector, module: Array | None) -> tuple[Any, Array | None]:
    """Modules that the detector has placed are moved, and no longer break a track."""
    if module is None or not detector.modules:
        return None, module
    own = module[..., None] == jnp.asarray(detector.modules)
    placed, row = own.any(-1), own.argmax(-1)
    shift = tuple(jnp.where(placed, column[row], 0) for column in jnp.asarray(detector.shift).T)
    return shift, jnp.where(placed, detector.modules[0], module)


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
    setup = as_precision(setup, from_first.dtype.name)
    density = setup.detector.density_scale

    def strength(hypothesis: Hypothesis) -> Array:
        remaining = jnp.where(hypothesis.backward, from_first, to_last) * density
        return scattering_strength(hypothesis.tables, hypothesis.tables[0].momentum(remaining))

    slowest = setup.for_each_hypothesis(strength).max(0)
    return slowest * (density / setup.detector.medium.radiation_length)
