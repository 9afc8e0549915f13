"""Hits merged into cells of a fraction of the scattering length. Traceable.

The mean of a cell's hits holds nearly all that they know of the scattering. Averaging smooths the
track, so the merged steps are not steps between the centres of cells: each keeps the lever and the
spread of the steps that it replaces, which gives the means their true covariance up to terms in
the fourth power of the cell's length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.detector.geometry import Detector
from jaxtrack.measurements.path import Path, SharedError
from jaxtrack.measurements.readings import Coordinates, Slopes
from jaxtrack.measurements.rows import Rows, compacted
from jaxtrack.numerics import prepend, row

# The longest cell in scattering lengths. Shorter cells add under 1% of information, and many of
# them would claim the same kink.
CELL_LENGTH = 1.0
# Where a shared error outweighs the others. The shape of its spectrum then hardly matters.
_LONGER_CELL = 1.5
_FEWEST_CELLS = 16


class Sums(NamedTuple):
    """(terms, tracks) over the hits of a cell: of their places, and of what else they measure."""

    places: Array
    coordinates: Array | None
    slopes: Array | None


class Cells(NamedTuple):
    """Merged tracks.

    Attributes:
        sums: those of each cell and, if there may be breaks, the variance of the step in position
            that leads to it.
        total: (materials, tracks) the path from the first hit to the last, in cm.
        axis_shares: as in `Path`.
    """

    sums: Rows[tuple[Sums, Array | None]]
    total: Array
    axis_shares: Array | None

    def path(self, detector: Detector, views: int, *, correlated: bool) -> Path:
        """The track through the cells."""
        (rows, coordinates, slopes), jump = self.sums.padded().values
        valid = self.sums.real[1:, None].astype(rows.dtype)
        count, weight = jax.lax.stop_gradient(rows[:, :1]), rows[:, 1:2]
        last_path = 6 + views + len(self.total)
        means, variance = rows[:, 2:last_path] / weight, rows[:, last_path:] / weight**2
        length, matter, first, second, rise, paths = jnp.split(
            jnp.diff(means, axis=0) * valid, [1, 2, 3, 4, 4 + views], axis=1
        )
        length, some = jnp.where(valid > 0, length, 1.0), jnp.where(matter > 0, matter, 1.0)
        past_middle = first / some
        spread = jnp.maximum(second / some - past_middle**2, 0)
        head, tail = means[:1, 4 + views :], self.total - means[-1:, 4 + views :]
        paths = jnp.concatenate([head, paths, jnp.maximum(tail, 0)])
        lever = length / 2 + past_middle
        path = Path(length, rise, variance, valid, matter, lever, spread, paths, None)
        path = path._replace(
            jump=None if jump is None else jump[1:, None] * valid,
            shared=SharedError.of(detector, self.axis_shares),
        )
        if coordinates is not None:
            found = Coordinates.of_cells(coordinates, means[:, :1], means[:, 4 : 4 + views])
            path = path._replace(coordinates=found)
        if slopes is not None:
            path = path._replace(slopes=Slopes.of_cells(slopes, count))
        if path.shared is not None:  # such cells are long enough for the next term to count
            path = path._replace(blur=(length * (1 - count[1:] ** -2)) ** 2 / 120)
        return path.of_means(count, detector.correlation if correlated else None)


def merge(path: Path, strength: Array) -> Cells:
    """Merge hits into the cells that suit this scattering strength in each step."""
    x = path.coarseness(strength)
    if path.shared is not None:
        x /= _LONGER_CELL - (_LONGER_CELL - 1) * path.own_noise() / path.noise()
    x = jnp.maximum(x, CELL_LENGTH * _FEWEST_CELLS / (path.valid.sum(0) + 1))
    past_middle = path.lever - path.length / 2
    matter = path.radiation_lengths
    moments = [matter, matter * past_middle, matter * (path.spread + past_middle**2)]
    steps = jnp.concatenate([path.length, *moments, path.rise, path.paths[1:-1]], axis=1)

    count = jnp.ones_like(path.variance[:, :1]) if path.counts is None else path.counts
    variance = path.variance if path.inflation is None else path.variance / path.inflation
    errors = count, variance, path.coordinates, path.slopes

    def terms(so_far: Array, count: Array, variance: Array, coordinates: Any, slopes: Any) -> Sums:
        weight = 1 / variance.mean(0, keepdims=True)
        return Sums(
            jnp.concatenate([count, weight, weight * so_far, weight**2 * variance]),
            None if coordinates is None else coordinates.terms(so_far[:1], so_far[4:6]),
            None if slopes is None else slopes.terms(),
        )

    def add_hit(carry: Any, inputs: Any) -> Any:
        (span, so_far, sums, jump), (x, step, errors, own_jump) = carry, inputs
        full = span + 1.5 * x > CELL_LENGTH
        if own_jump is not None:  # no cell spans a break
            full |= own_jump > 0
            jump = jnp.where(full, own_jump, jump)[0]
        own = terms(so_far + step, *errors)
        later = jax.tree.map(lambda x, y: jnp.where(full, 0, x) + y, sums, own)
        return (jnp.where(full, 0, span + x), so_far + step, later, jump), (full[0], (later, jump))

    first = terms(0 * steps[0], *row(errors, 0)), None if path.jump is None else 0 * x[0, 0]
    inputs = x, steps, row(errors, slice(1, None)), path.jump
    _, (full, sums) = jax.lax.scan(add_hit, (0 * x[0], 0 * steps[0], *first), inputs)
    valid = path.valid[:, 0] > 0
    present = jnp.concatenate([valid[:1], valid])
    closes = jnp.concatenate([full | ~valid, jnp.ones_like(valid[:1])]) & present
    return Cells(compacted(prepend(first, rows=sums), closes), path.paths.sum(0), path.axis_shares)
