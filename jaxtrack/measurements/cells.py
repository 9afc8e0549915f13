"""The hits of a bulk as a bounded number of cells. Traceable.

Within a scattering length a track is straight, so the mean of its hits there holds nearly all that
they know. A particle is no slower than one that stops at the track's end. That bounds the
scattering length from below at every trial momentum, and so needs no fit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.bunches import (
    FINEST,
    GAP,
    NEW_MODULE,
    Bunches,
    Survey,
    bunches,
    longer_side,
)
from jaxtrack.measurements.hits import SMALLEST_ERROR, FlatHits, Hits, corrected
from jaxtrack.measurements.rows import Rows, taken
from jaxtrack.measurements.scatter import Scatter, correlated, excess_of, scatter_of
from jaxtrack.measurements.smoothing import is_raw, sharpened
from jaxtrack.measurements.vectors import added, difference, scaled
from jaxtrack.numerics import computed_once, pad, rounded_to, running_sum
from jaxtrack.precision import as_precision

CELLS, BUNCHES_IN_A_CELL = 96, 3  # the room for cells, and that for bunches over it
_FEWEST_CELLS, _FEWEST_LONG_CELLS = 16, 8  # if a track has the hits; the same with a shared error
_FEWEST_SMOOTH_CELLS = 4
_MOST_BUNCHES = 16  # in one cell
_BUNCH_HITS = 4  # the fewest whose scatter means something
# These were chosen on Geant4 muons other than those that the manual scores.
_LONGER_CELL = 1.5  # scattering lengths, with a shared error: its spectrum then hardly matters
_SHRINKING = 10  # cells at each end

# From the distances in cm to the first and to the last hit, to the most variance that the angle
# can gain in 1 cm there.
MostScattering = Callable[[Array, Array], Array]


class HitsInCells(NamedTuple):
    """Where each hit went.

    Attributes:
        edges: the first hit of each bunch, and the end of the last.
        marks, weights: each bunch's strays, as in `Tally`, and the share of weight that it kept.
        per_cell: how many bunches make a cell.
    """

    edges: Int[Array, "edges tracks"]
    marks: Int[Array, "bunches tracks"]
    weights: Float[Array, "bunches tracks"]
    per_cell: Int[Array, " tracks"]
    scatter: Scatter


class Cells(NamedTuple):
    """`ends` holds the numbers of the first and the last good hit of each cell."""

    points: Rows[Hits]
    ends: Int[Array, "cells 2 tracks"]
    hits: HitsInCells


def cells_of(
    hits: FlatHits,
    usual: Survey,
    detector: Detector,
    scattering: MostScattering,
    *,
    room: int,
    views: int,
    dtype: str,
    longest: int | None = None,
) -> Cells:
    """At most `room` for each track. Reverse mode needs the hits of the `longest` track."""
    division = computed_once(lambda: _division(hits.n, usual, detector, scattering, room))
    (n_cells, per_cell, ramp, dense), wide = division, hits.values.position.dtype
    n_bunches = n_cells * per_cell
    places = needed = BUNCHES_IN_A_CELL * room
    if longest is not None:  # cells are divided only into bunches of three hits or more
        needed = min(places, max(room, longest // (_BUNCH_HITS - 1)) + 4)
    edges = computed_once(lambda: _edges(hits.n, n_bunches, ramp, needed, wide))
    most_hits: Any = jnp.diff(edges, axis=0).max()
    most_bunches: Any = per_cell.max()
    if longest is not None:
        most_hits = max(3 * _BUNCH_HITS, -(-3 * longest // (places + 1))) + 1
        most_hits = min(most_hits, longest // (_FEWEST_LONG_CELLS - 3) + 2)
        most_bunches = min(_MOST_BUNCHES, longest // (_BUNCH_HITS * _FEWEST_LONG_CELLS) + 1)
    sigma = jnp.sqrt(jnp.asarray(detector.sigma) ** 2 + SMALLEST_ERROR**2)
    sigma = (sigma if views == 2 else sigma[jnp.array([0, 0, 2])]).astype(dtype)
    stated = as_precision(replace(detector, sigma=sigma), dtype)

    noise = usual.variance * is_raw(detector) * (usual.variance > (2 * FINEST * usual.pitch) ** 2)
    found = computed_once(
        lambda: bunches(hits, edges, most_hits, usual, sigma / sigma.max(), noise)
    )
    place = ((edges[1:] + edges[:-1]) / 2).astype(dtype)
    left = jnp.maximum(hits.n.astype(dtype) - place, 1)
    strength = scattering(place * usual.pitch, left * usual.pitch)
    level, excess = computed_once(lambda: excess_of(found, usual, strength, views))
    excess *= dense
    weights = computed_once(lambda: level / (level + found.weight * excess))
    scatter = computed_once(lambda: scatter_of(found, weights, usual, stated, dense, views))

    first = jnp.arange(room, dtype=hits.n.dtype)[:, None] * per_cell
    points, own, ends = _means(found, weights, excess, first, per_cell, most_bunches)
    points = points._replace(gap=jnp.maximum(points.gap, _lost(points, ends, usual.pitch) ** 2))  # type: ignore[arg-type]
    own *= sigma[:, None] ** 2 if found.variance is None else 1
    count, gap = jnp.asarray(points.count), jax.lax.stop_gradient(jnp.asarray(points.gap))
    factor = scatter.factor * correlated(stated.correlation, count)
    variance = own * factor[:, None] + points.variance
    if stated.mean_scale is not None:
        variance *= jnp.where(count > 1, stated.mean_scale**2, 1)[:, None]
    if stated.smoothing_length is not None:
        points = sharpened(points, n_cells, stated.smoothing_length / usual.pitch)
    gap = jnp.sqrt(jnp.where(stepped := gap > NEW_MODULE / 2, 0, gap))
    points = points._replace(variance=variance + SMALLEST_ERROR**2, gap=gap)
    points = as_precision(points, wide.name)
    if hits.values.module is not None:
        points = points._replace(segment=running_sum(stepped.astype(jnp.int32)))
    in_cells = HitsInCells(edges, found.tally.marks, weights, per_cell, scatter)
    return Cells(Rows(points, jnp.minimum(n_cells, hits.n)), ends, in_cells)


def _means(
    found: Bunches, weights: Array, excess: Array, first: Array, per_cell: Array, most: Any
) -> tuple[Hits, Array, Array]:
    """Of the `per_cell` bunches from each `first` on, with the variance of their excess and the
    squares of gaps. Also the variance from their hits' own errors, and their `Cells.ends`."""
    origin = computed_once(lambda: taken(found.origin, first))
    weight = found.weight * weights
    own = (weights * weight,) if found.variance is None else scaled(weight**2, found.variance)
    moves = () if found.correction is None else scaled(weights, found.correction)
    terms = found.hits, weight, weight**2 * excess, own, moves
    gaps = jnp.maximum(found.before, pad(found.after[:-1], 1, 0))
    each = computed_once(lambda: (added(found.origin, found.mean), terms, gaps, found.tally[:3]))

    def visit(j: Any, carry: Any) -> Any:
        position, terms, gap, (good, low, high) = computed_once(lambda: taken(each, first + j))
        good = jnp.where(j < per_cell, good, 0)
        low = jnp.where((good > 0) & (carry[0] == 0), low, carry[1])
        carry = carry[0] + good, low, jnp.where(good > 0, high, carry[2])
        return carry, (*terms, scaled(terms[1], difference(position, origin, weight.dtype))), gap

    zero, none = jnp.zeros(first.shape, weight.dtype), jnp.zeros(first.shape, jnp.int32)
    nothing = zero, zero, zero, (zero,) * len(own), (zero,) * len(moves), (zero,) * 3
    (good, *ends), sums, before, after = longer_side(visit, (none,) * 3, nothing, per_cell, most)
    count, weight, excess, own, moves, total = sums
    inverse = 1 / (weight + 1e-12)
    correction = jnp.stack(scaled(inverse, moves), 1) if moves else None
    position, scale = corrected(jnp.stack(added(origin, scaled(inverse, total)), 1), correction)
    points = Hits(
        position,
        (excess * inverse**2)[:, None],
        count=jnp.maximum(count, 1),
        gap=jnp.maximum(before, pad(after[:-1], 1, 0)),
        scale=scale,
        members=jnp.where(weight > 0, good, 0).astype(weight.dtype),
    )
    return points, jnp.stack(scaled(inverse**2, own), 1), jnp.stack(ends, 1)


def _lost(points: Hits, ends: Array, pitch: Array) -> Array:
    """The length of a stretch before each cell in which no hit is good, if that makes a gap."""
    real, latest, shift = jnp.asarray(points.members) > 0, ends[:, 1] + 1, 1
    latest = pad(jnp.where(real, latest, 0)[:-1], 1, 0)
    while shift < len(latest):  # the running maximum, without a loop on the device
        latest, shift = jnp.maximum(latest, pad(latest[:-shift], shift, 0)), 2 * shift
    lost = jnp.where(real & (latest > 0), ends[:, 0] - latest, 0)
    return jnp.where(lost >= GAP, lost.astype(pitch.dtype) * pitch, 0)


def _division(
    n: Array, usual: Survey, detector: Detector, scattering: MostScattering, room: int
) -> tuple[Array, Array, Array, Array]:
    """Each track's cells, the bunches in each, the share of them that shrink at each end, and how
    far the scatter of its hits is only their error."""
    detector, pitch = jax.lax.stop_gradient(detector), usual.pitch
    hits = n.astype(pitch.dtype)
    length = (hits * pitch)[None]
    strength = scattering(length, length)[0] * pitch**3
    natural = (usual.variance / strength) ** 0.25  # the scattering length, in hits
    # Unless the detector says how long, a mean must outlast the errors that its hits share.
    least = 2 * (jnp.round((1 + detector.correlation) / (1 - detector.correlation)) - 1)
    if detector.shared_sigma is not None:
        reach = detector.shared_length / (1 + (5 * detector.shared_length / length[0]) ** 2)
        power = 2 * jnp.mean(detector.shared_sigma**2) * reach / pitch
        shared = jnp.exp(rounded_to(jnp.log(power / strength + 1e-9) / 4, 0.25))
        least = jnp.maximum(least, _LONGER_CELL * shared)
    if detector.cell_length is not None:
        least = jnp.where(detector.cell_length > 0, detector.cell_length / pitch, least)
    allowed = jnp.maximum(hits / jnp.maximum(least, 1), _FEWEST_LONG_CELLS)
    if detector.smoothing_length is not None:  # such hits show nothing of their errors
        blurred = detector.smoothing_length / pitch
        allowed = jnp.minimum(allowed, jnp.maximum(hits / (blurred + 1e-9), _FEWEST_SMOOTH_CELLS))
        natural = jnp.where(blurred > 0, 0.5, natural)
        least = jnp.maximum(least, blurred)
    wanted = jnp.minimum(jnp.maximum(hits / natural, _FEWEST_CELLS), allowed)
    n_cells = jnp.minimum(jnp.round(jnp.nan_to_num(wanted)), room).astype(n.dtype)
    n_cells = jnp.clip(n_cells, 1, jnp.maximum(n, 1))
    most = jnp.minimum(BUNCHES_IN_A_CELL * room // n_cells, _MOST_BUNCHES)
    per_cell = jnp.clip(jnp.round(hits / n_cells / _BUNCH_HITS).astype(n.dtype), 1, most)
    ramp = _SHRINKING / jnp.maximum(n_cells, 2 * _SHRINKING).astype(pitch.dtype)
    dense = jnp.clip(natural / 1.5 - 1, 0, 1) * jnp.clip(hits / n_cells - 1, 0, 1)
    return n_cells, per_cell, jnp.where(least > natural, 1e-3, ramp), dense


def _edges(n: Array, n_bunches: Array, ramp: Array, room: int, dtype: Any) -> Array:
    """The first hit of each bunch. Toward both ends they shrink, since a track may stop there."""
    number = jnp.minimum(jnp.arange(room + 1, dtype=n.dtype)[:, None], n_bunches)
    place, ramp = number.astype(dtype) / n_bunches, ramp.astype(dtype)
    first, last = jnp.maximum(ramp - place, 0), jnp.maximum(place + ramp - 1, 0)
    share = (place + ((first**2 - last**2) / ramp - ramp) / 2) / (1 - ramp)
    # The middle edge often lies halfway between two hits, and the last bit must not decide that.
    return number + jnp.round(share * (n - n_bunches) + 1e-6).astype(n.dtype)
