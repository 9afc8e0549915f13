"""Hits as a stack's layers record them, made into one aligned hit for each layer. Traceable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.hits import SMALLEST_ERROR, Hits, RawHits, corrected
from jaxtrack.measurements.layers import find_layers, named_layers
from jaxtrack.measurements.rows import Rows, compacted
from jaxtrack.numerics import choose, shortcut

_PARALLEL = 1e-6  # the sine of an angle between a strip and an axis that counts as none
_FAR_APART = 10.0  # errors: the rms of hits on one layer that no single particle makes


class StackHits(NamedTuple):
    """`out_of_order` includes tracks that have hits far apart on many of their layers."""

    hits: Rows[Hits]
    off_plane: Bool[Array, " tracks"]
    out_of_order: Bool[Array, " tracks"]


def stack_hits(raw: Rows[RawHits], detector: Detector, *, views: int, coupled: bool) -> StackHits:
    """Find each hit's layer, and what that measures. The variance has all three axes."""
    given, detector = raw.values, jax.tree.map(jnp.asarray, detector)

    def suits(layer: Array) -> Array:
        if coupled:
            return jnp.asarray(_coordinates(given, detector, layer).measured).any(1)
        return abs(jnp.sin(_stereo(detector, layer))) < _PARALLEL

    depths = Rows(given.position[:, 2], raw.n)
    test = suits if coupled or detector.strips else None
    if given.layer is None:
        placement = find_layers(depths, detector, test)
    else:
        placement = named_layers(given.layer, depths.values, detector, test)
    layer = placement.layer
    if coupled:
        hits = _coordinates(given, detector, layer)
    else:
        position, scale = corrected(given.position, given.correction)
        hits = Hits(position, _errors(given, detector, layer) ** 2, layer, scale=scale)
    if given.slopes is not None and detector.sigma_slope is not None:
        known = jnp.isfinite(given.slopes[:, :views]).all(1) & (detector.sigma_slope[layer] > 0)
        wanted = known[:, None] & (np.arange(2)[:, None] < views)
        slopes = jnp.where(wanted, given.slopes, 0)
        hits = hits._replace(slopes=slopes, has_slopes=known.astype(slopes.dtype))
    hits = hits._replace(variance=hits.variance + SMALLEST_ERROR**2)
    merged, crowded = _one_for_each_layer(Rows(hits, raw.n))
    layer_z = None if given.layer is None else detector.z[merged.values.layer]
    aligned = Rows(_aligned(merged.values, detector)._replace(layer_z=layer_z), merged.n)
    return StackHits(aligned, placement.off_plane, placement.out_of_order | crowded)


def _errors(given: RawHits, detector: Detector, layer: Array) -> Array:
    of_layers = jnp.stack([column[layer] for column in detector.sigma.T], axis=1)
    return of_layers if given.sigma is None else jnp.where(_unstated(given), of_layers, given.sigma)


def _unstated(given: RawHits) -> Any:
    return True if given.sigma is None else given.sigma[:, 2:] < 0


def _stereo(detector: Detector, layer: Array) -> Array:
    return jnp.zeros(layer.shape) if not detector.strips else jnp.radians(detector.stereo)[layer]


def _coordinates(given: RawHits, detector: Detector, layer: Array) -> Hits:
    """Across and along each layer's strips. For pixels those coordinates are x and y."""
    angle, sigma = _stereo(detector, layer), _errors(given, detector, layer)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    strip = jnp.asarray(detector.strips or (False,) * len(detector.active))[layer]
    has_error = jnp.isfinite(sigma[:, :2]) & ((sigma[:, :2] > 0) | _unstated(given))
    known = jnp.isfinite(given.position[:, :2]) & (has_error | strip[:, None])
    x, y = jnp.where(known, given.position[:, :2], 0).swapaxes(0, 1)
    sigma_xy = jnp.where(has_error, sigma[:, :2], 0)
    sigma_x, sigma_y = jnp.where(has_error, sigma_xy, sigma_xy[:, ::-1]).swapaxes(0, 1)

    u = x * cos + y * sin
    has_u = (known[:, 0] | (abs(cos) < _PARALLEL)) & (known[:, 1] | (abs(sin) < _PARALLEL))
    if given.u is not None:
        stated = strip & jnp.isfinite(given.u)
        u, has_u = jnp.where(stated, given.u, u), has_u | stated
    has_v = known[:, 1] & ~strip
    variance = [(sigma_x * cos) ** 2 + (sigma_y * sin) ** 2, sigma_y**2, sigma[:, 2] ** 2]
    return Hits(
        jnp.stack([u, jnp.where(has_v, y, 0), given.position[:, 2]], axis=1),
        jnp.stack(variance, axis=1),
        layer,
        measured=jnp.stack([has_u, has_v], axis=1).astype(u.dtype),
    )


def _one_for_each_layer(rows: Rows[Hits]) -> tuple[Rows[Hits], Array]:
    """The mean of the hits on each layer, and which tracks have too many that lie far apart.

    Either of them may be the true one, so their spread is added to the error.
    """
    hits, real = rows.values, rows.real
    assert hits.layer is not None
    changes = hits.layer[1:] != hits.layer[:-1]
    first = jnp.pad(changes, ((1, 0), (0, 0)), constant_values=True)
    last = jnp.pad(changes | ~real[1:], ((0, 1), (0, 0)), constant_values=True) & real
    one = jnp.ones_like(hits.position[:, :1])
    single = Rows(hits._replace(members=one[:, 0]), rows.n)

    def add(sums: Any, inputs: Any) -> Any:
        """Welford's recursion for a mean and its sum of squares."""
        begins, value, weight = inputs
        total, mean, squares = choose(begins, (0, 0, 0), sums)
        total, change = total + weight, weight * (value - mean)
        mean = mean + change / jnp.maximum(total, 1)
        return ((total, mean, squares + change * (value - mean)),) * 2

    def merged() -> tuple[Rows[Hits], Array]:
        across = jnp.concatenate([one, one], 1) if hits.measured is None else hits.measured
        values, weights = [hits.position, hits.variance], [across, one] * 2
        if hits.slopes is not None and hits.has_slopes is not None:
            values, weights = [*values, hits.slopes], weights + [hits.has_slopes[:, None]] * 2
        value, weight = jnp.concatenate(values, 1), jnp.concatenate(weights, 1)
        total, mean, squares = jax.lax.scan(add, (0 * value[0],) * 3, (first, value, weight))[1]
        spread = squares[:, :2] / jnp.maximum(total[:, :2], 1)
        own, some = jnp.where(total[:, 3:6] > 0, mean[:, 3:6], hits.variance), total.clip(0, 1)
        far = last & (spread > _FAR_APART**2 * own[:, :2]).any(1)
        found = Hits(
            mean[:, :3],
            own + jnp.concatenate([spread, 0 * one], 1),
            hits.layer,
            scale=hits.scale,
            members=total[:, 2],
            measured=None if hits.measured is None else some[:, :2],
            slopes=None if hits.slopes is None else mean[:, 6:],
            has_slopes=None if hits.slopes is None else some[:, 6],
        )
        return compacted(found, last), 3 * far.sum(0) > last.sum(0)

    single = single._replace(n=single.n.astype(jnp.int32))
    return shortcut((first | ~real).all(), lambda: (single, rows.n < 0), merged)


def _aligned(hits: Hits, detector: Detector) -> Hits:
    """From each layer's own frame to that of the stack."""
    position, variance, layer = hits[:3]
    assert layer is not None
    angle = None if detector.rotation is None else jnp.radians(detector.rotation)[layer]
    if angle is not None and hits.slopes is not None:
        hits = hits._replace(slopes=_turned(hits.slopes, angle))
    if hits.measured is not None:
        angle = _stereo(detector, layer) + (0 if angle is None else angle)
        hits = hits._replace(axis=jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1))
    elif angle is not None:
        share = jnp.sin(angle)[:, None] ** 2
        variance += share * (variance[:, np.array([1, 0, 2])] - variance)
    if angle is not None:
        position = jnp.concatenate([_turned(position, angle), position[:, 2:]], axis=1)
    if detector.shift is not None:
        position += jnp.stack([column[layer] for column in detector.shift.T], axis=1)
    return hits._replace(position=position, variance=variance)


def _turned(vectors: Array, angle: Array) -> Array:
    x, y, cos, sin = vectors[:, 0], vectors[:, 1], jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([x * cos - y * sin, x * sin + y * cos], axis=1)
