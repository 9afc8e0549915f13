"""What later measurements say about each state, each measurement and each step's process noise.

This is the Bryson-Frazier backward pass, with the diffuse terms of Durbin and Koopman, Time Series
Analysis by State Space Methods, section 5.3. It inverts no matrix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.kalman import matrices as m
from jaxtrack.kalman.filter import StateSpace, run_filter
from jaxtrack.kalman.matrices import Entry, Matrix, Symmetric, Vector
from jaxtrack.kalman.step import Innovation, Measurement, State, Step, measure
from jaxtrack.numerics import prepend

T = TypeVar("T")


class Adjoint(NamedTuple):
    """The gradient of the later measurements' log-likelihood in a state, and minus its Hessian.

    Attributes:
        diffuse: the gradient's term in 1 / kappa, and the curvature's in 1 / kappa and its square.
    """

    gradient: Vector
    curvature: Symmetric
    diffuse: tuple[Vector, Symmetric, Symmetric] | None = None

    def before(self, matrix: Matrix) -> "Adjoint":
        """The same for the state that this matrix maps onto ours."""
        back = m.transposed(matrix)

        def moved(gradient: Vector, *curvatures: Symmetric) -> Any:
            return m.applied(back, gradient), *(m.congruent(back, x) for x in curvatures)

        return Adjoint(*moved(*self[:2]), self.diffuse and moved(*self.diffuse))  # type: ignore[call-arg]

    def along(self, direction: Vector) -> "Residual":
        """The evidence for a sudden change of the state in this direction."""
        precision = m.congruent((direction,), self.curvature)[0][0]
        return Residual(m.dot(direction, self.gradient), precision)


class Residual(NamedTuple):
    """A departure from what all else predicts is `score / precision`, with that precision."""

    score: Entry
    precision: Entry


class Site(NamedTuple):
    """All that is known at one site.

    Attributes:
        later: the adjoint of the filtered state, from the later sites.
        arriving: that of the predicted state, and so of the process noise in the step before.
        residuals: of each measurement, from the fit that leaves it out.
    """

    filtered: State
    innovations: tuple[Innovation, ...]
    later: Adjoint
    arriving: Adjoint
    residuals: tuple[Residual, ...]

    def smoothed(self) -> State:
        """The state given all measurements: x + P r, with the covariance P - P N P."""
        state, later, p = self.filtered, self.later, m.square(self.filtered.covariance)
        shifts, known = [m.applied(p, later.gradient)], [m.congruent(p, later.curvature)]
        if state.diffuse is not None and later.diffuse is not None:
            unknown, (gradient, first, second) = m.square(state.diffuse), later.diffuse
            shifts.append(m.applied(unknown, gradient))
            known += [m.congruent(unknown, first, p), m.congruent(unknown, second)]
        return State(m.added(state.mean, *shifts), m.reduced(state.covariance, m.summed(*known)))


def smooth(space: StateSpace, strength: Array, record: Callable[[Site], T]) -> tuple[Site, T]:
    """Filter and smooth. Gives the first site, and a row of what `record` keeps for each site."""

    def visit(later: Adjoint, step: Step, filtered: Any) -> tuple[Adjoint, T]:
        site = _site(later, step.measurements, step.real, *filtered)
        earlier = site.arriving.before(step.transition.matrix)
        return earlier, record(site)

    def in_scan(later: Adjoint, step: Step, filtered: Any) -> tuple[Adjoint, T]:
        earlier, kept = visit(later, step, filtered)
        return jax.tree.map(lambda x, like: x + jnp.zeros_like(like), earlier, later), kept

    second, rest = run_filter(space, strength)
    mean, covariance, diffuse = jax.tree.map(jnp.zeros_like, second[0])
    nothing = Adjoint(mean, covariance, diffuse and (mean, covariance, covariance))
    later, rest = space.scan(strength, in_scan, nothing, rest, reverse=True)
    later, at_second = visit(later, space.first_step(strength), second)
    first = _site(later, space.first, 1, *measure(space.prior, space.first))
    return first, prepend(record(first), at_second, rows=rest)


def _site(
    later: Adjoint,
    measurements: tuple[Measurement, ...],
    real: Entry,
    filtered: State,
    innovations: tuple[Innovation, ...],
) -> Site:
    adjoint = later
    residuals: list[Residual] = []
    for measurement, new in reversed(list(zip(measurements, innovations, strict=True))):
        adjoint, residual = _before_update(adjoint, measurement.projection, real, new)
        residuals.insert(0, residual)
    return Site(filtered, innovations, later, adjoint, tuple(residuals))


def _before_update(
    later: Adjoint, h: Vector, real: Entry, new: Innovation
) -> tuple[Adjoint, Residual]:
    """r = h nu / S + L^T r and N = h h^T / S + L^T N L, where L = 1 - K h^T."""
    precision = m.product(real, new.precision)
    response = m.applied(m.square(later.curvature), new.gain)
    score = m.difference(m.product(new.value, precision), m.dot(new.gain, later.gradient))
    weight = m.total(precision, m.dot(new.gain, response))
    curvature = m.reduced(
        m.summed(later.curvature, m.outer(m.scaled(weight, h), h)),
        m.summed(m.outer(h, response), m.outer(response, h)),
    )
    diffuse = None if new.diffuse is None else _diffuse_terms(later, h, real, new)
    gradient = m.added(later.gradient, m.scaled(score, h))
    return Adjoint(gradient, curvature, diffuse), Residual(score, weight)


def _diffuse_terms(later: Adjoint, h: Vector, real: Entry, new: Innovation) -> Any:
    """The same recursion, expanded in 1 / kappa."""
    assert new.diffuse is not None
    size, zeros = range(len(h)), (0,) * len(h)
    gradient, first, second = later.diffuse or (zeros, m.diagonal(*zeros), m.diagonal(*zeros))
    # The terms of L^T in 1 and in 1 / kappa.
    keep = tuple(
        tuple(m.difference(int(i == j), m.product(h[i], new.gain[j])) for j in size) for i in size
    )
    lose = tuple(m.scaled(m.difference(0, x), new.diffuse.gain) for x in h)
    h_first, h_second = (m.scaled(m.product(real, x), h) for x in new.diffuse[:2])
    of_gradient = m.applied(keep, gradient), m.applied(lose, later.gradient)
    of_first = m.congruent(keep, first), m.congruent(keep, later.curvature, lose)
    of_second = m.congruent(keep, second), m.congruent(keep, first, lose)
    return (
        m.added(m.scaled(new.value, h_first), *of_gradient),
        m.summed(m.outer(h_first, h), *of_first),
        m.summed(m.outer(h_second, h), *of_second, m.congruent(lose, later.curvature)),
    )
