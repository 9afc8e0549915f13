"""Points in space for hits that measure only one coordinate. Traceable.

They are only the reference that a track is unrolled about, and so need not be the best estimate.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman.smoother import Site, smooth
from jaxtrack.measurements.hits import Hits
from jaxtrack.measurements.readings import Coordinates
from jaxtrack.measurements.series import Series, Steps
from jaxtrack.measurements.unroll import ANGLE_NOISE
from jaxtrack.numerics import row


def completed(hits: Hits, valid: Array) -> Array:
    """(hits, 3, tracks) on a smooth curve x(z), y(z) through what the hits measure."""
    position, axis, measured = hits.position, hits.axis, hits.measured
    assert axis is not None and measured is not None
    cos, sin = axis[:, :1], axis[:, 1:]
    along_x, along_y = jnp.concatenate([cos, -sin], 1), jnp.concatenate([sin, cos], 1)
    value = along_x * position[:, :1] + along_y * position[:, 1:2]
    centre = _centre(along_x, along_y, value, measured * jnp.concatenate([valid[:1], valid]))
    value -= along_x * centre[0] + along_y * centre[1]
    readings = Coordinates((along_x, None, along_y, None), value, hits.variance[:, :2], measured)

    length = jnp.where(valid > 0, abs(jnp.diff(position[:, 2:], axis=0)), 1)
    usual = (length * valid).sum(0) / valid.sum(0).clip(1) + 1e-12
    matter, later = (length / usual, length / 2, length**2 / 12), row(readings, slice(1, None))
    steps = Steps(length, jnp.zeros_like(value[1:]), valid, *matter, valid, coordinates=later)
    series = Series(valid[0], steps, first_coordinates=row(readings, 0))

    def record(site: Site) -> Array:
        return series.in_views(site.smoothed().mean)[0]

    across = smooth(series.state_space(), jnp.full_like(valid[:1], ANGLE_NOISE**2), record)[1]
    last = jnp.take_along_axis(across, valid.sum(0, keepdims=True).astype(jnp.int32), axis=0)
    across = jnp.where(jnp.concatenate([valid[:1], valid]) > 0, across, last)
    return jnp.concatenate([across + centre, position[:, 2:]], axis=1)


def _centre(along_x: Array, along_y: Array, value: Array, weight: Array) -> Array:
    """(2, tracks) the x and y that suit all coordinates best, or 0 where they say nothing."""
    pairs = (along_x, along_x), (along_x, along_y), (along_y, along_y)
    xx, xy, yy = ((weight * a * b).sum((0, 1)) for a, b in pairs)
    x, y = ((weight * a * value).sum((0, 1)) for a in (along_x, along_y))
    xx, yy = xx + 1e-6, yy + 1e-6
    return jnp.stack([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy**2)
