"""The momentum along a track in the continuous slowing down approximation (CSDA), and the
scattering that it gives.

A trial is named by its momentum at the last hit. Every such trial reaches that hit, and a particle
that stops there is the limit of small momentum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.numerics import running_sum
from jaxtrack.physics.ranges import RangeTable
from jaxtrack.physics.scattering import SCATTERING_CONSTANT

Tables = tuple[RangeTable, ...]


def scattering_strength(tables: Tables, p: Array) -> Array:
    """Highland's (13.6 MeV / (beta p))^2: a projected angle's variance per radiation length."""
    inverse = 1 / (p * p)
    slowness = 1 + tables[0].mass ** 2 * inverse if tables else 1
    return SCATTERING_CONSTANT**2 * inverse * slowness


class Slowing(NamedTuple):
    """One kind of particle on its way through given matter.

    Attributes:
        paths: (steps + 2, materials, *batch) in cm. The first and last rows hold any matter
            that lies before the first step and after the last.
        backward: whether the particle runs from the last row to the first.
        remaining: in a single material, the path from the middle of each step to the end.
    """

    tables: Tables
    paths: Array
    total: Array
    backward: Array
    remaining: Array | None

    @classmethod
    def along(cls, tables: Tables, paths: Array, backward: Array | bool = False) -> "Slowing":
        so_far = running_sum(paths) if tables else paths
        total, remaining = so_far[-1], None
        if len(tables) == 1:
            middle = (so_far - paths / 2)[1:-1]
            remaining = jnp.where(backward, middle, total - middle)
        return cls(tables, paths, total, jnp.asarray(backward), remaining)

    def profile(self, p_last: Array) -> tuple[Array, Array]:
        """The momentum in each step, (steps or 1, 1, *batch), and at the start of the track."""
        if not self.tables:
            return p_last[None, None], p_last
        if self.remaining is not None:
            table, left = self.tables[0], self.tables[0].range(p_last)
            return table.momentum(left + self.remaining), table.momentum(left + self.total[0])

        def retrace(p: Array, paths: Array) -> tuple[Array, Array]:
            earlier = p
            for table, path in zip(self.tables, paths, strict=True):
                earlier = table.momentum(table.range(earlier) + path)
            return earlier, jnp.sqrt((p * p + earlier * earlier) / 2)

        start = p_last + 0 * self.total[0]
        p_first, middle = jax.lax.scan(retrace, start, self._as_flown(self.paths), reverse=True)
        return self._as_flown(middle)[1:-1, None], p_first

    def by_step(self, p_last: Array) -> tuple[Callable[[Any], Array], Array]:
        """`profile`, with the steps' momenta as a function of their index that computes late."""
        steps, p_first = self.profile(p_last)
        if (remaining := self.remaining) is None:
            return steps.__getitem__, p_first
        table, left = self.tables[0], self.tables[0].range(p_last)
        return lambda index: table.momentum(left + remaining[index]), p_first

    def arrival(self, p_first: Array) -> tuple[Array, Array]:
        """The momentum at the end, and by what share of its range a slow particle falls short.

        Both are smooth: a particle that should have stopped is carried on with a sliver of range.
        """
        if not self.tables:
            return p_first, jnp.zeros_like(p_first)

        def cross(carry: tuple[Array, Array], paths: Array) -> tuple[tuple[Array, Array], None]:
            p, lack = carry
            for table, path in zip(self.tables, paths, strict=True):
                left, softness = table.range(p) - path, 1e-5 * path + 1e-30
                p = table.momentum(softness * jax.nn.softplus(left / softness) + softness / 1e3)
                lack += softness * jax.nn.softplus(-left / softness)
            return (p, lack), None

        rows = self.total[None] if len(self.tables) == 1 else self._as_flown(self.paths)
        start = p_first + 0 * self.total[0]
        (p_last, lack), _ = jax.lax.scan(cross, (start, 0 * start), rows)
        return p_last, lack / (self.total.sum(0) + 1e-30)

    def strength(self, p: Array) -> Array:
        return scattering_strength(self.tables, p)

    def momentum_of(self, strength: Array) -> Array:
        """The inverse of `strength`."""
        square = SCATTERING_CONSTANT**2 / strength
        mass = self.tables[0].mass if self.tables else 0.0
        return jnp.sqrt(square * (1 + jnp.sqrt(1 + 4 * mass**2 / square)) / 2)

    def _as_flown(self, rows: Array) -> Array:
        return jnp.where(self.backward, rows[::-1], rows)
