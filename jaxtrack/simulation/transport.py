"""Carrying one particle through a detector's steps. Traceable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrack.physics.energy_loss import kinetic_energy
from jaxtrack.simulation.matter import Matter, safe_sqrt
from jaxtrack.simulation.models import GRAZING, Setup, step_effect
from jaxtrack.simulation.steps import Steps

Vector = tuple[Any, Any, Any]  # scalars, which vmap turns into contiguous lanes
Draw = Callable[[Array], tuple[list[Array], list[Array]]]  # step number -> normals, uniforms


class State(NamedTuple):
    position: Vector
    heading: Vector
    kinetic: Array
    error: Vector  # of the next hit, in units of sigma
    moving: Array
    visible: Array  # whether the next hit exists
    stopped: Array


class Passage(NamedTuple):
    """In a stack, the true dx/dz and dy/dz at each step, and the error that its x and y hold."""

    slopes: tuple[Array, Array]
    error: tuple[Array, Array]


def transport(
    setup: Setup,
    steps: Steps,
    matter: Matter,
    correlation: Any,
    p: Array,
    heading: Array,
    draw: Draw,
    *,
    with_passage: bool = False,
) -> tuple[Vector, Array, Array, Any]:
    """The hit at each step, whether it exists, whether the particle stopped, and any `Passage`."""
    matter = jax.tree.map(jnp.asarray, matter)
    zero, yes = jnp.zeros_like(p), jnp.ones_like(p, bool)
    start = State(
        position=(zero, zero, zero),
        heading=(heading[0], heading[1], heading[2]),
        kinetic=kinetic_energy(setup.particle, p),  # type: ignore[arg-type]
        error=(zero, zero, zero),
        moving=yes,
        visible=yes,
        stopped=~yes,
    )

    def advance(state: State, row: tuple[Array, Steps]) -> tuple[State, Any]:
        number, step = row
        normal, uniform = _stored(number, lambda: draw(number))
        autoregression = jnp.where(number == 0, 0, jnp.where(step.hit, correlation, 1))
        fresh = safe_sqrt(1 - autoregression**2)
        ex, ey, ez = (
            autoregression * e + fresh * n for e, n in zip(state.error, normal, strict=False)
        )
        x, y, z = state.position
        hit = (
            x + step.sigma[0] * ex,
            y + step.sigma[1] * ey if setup.views == 2 else zero,
            step.z + zero if setup.planar else z + step.sigma[2] * ez,
        )
        here = jax.tree.map(lambda column: column[step.material].astype(normal[0].dtype), matter)
        moved = _cross(setup, number, step, here, state, normal[3:], uniform)
        # In a bulk, the place where a particle stops is its last hit.
        visible = moved.moving if setup.planar else jnp.where(step.hit, state.moving, state.visible)
        error = (ex, ey, zero if setup.planar else ez)
        passage = None
        if with_passage:
            hx, hy, hz = state.heading
            passage = Passage((hx / hz, hy / hz), (hit[0] - x, hit[1] - y))
        return moved._replace(error=error, visible=visible), (hit, state.visible, passage)

    rows = (jnp.arange(len(steps.hit)), steps)
    end, (hits, exists, passage) = jax.lax.scan(advance, start, rows)
    return hits, exists, end.stopped, passage


def _stored(number: Array, compute: Callable[[], Any]) -> Any:
    """`compute()`, in a branch that is always taken, or XLA would redo it for each use."""
    result = compute()
    return jax.lax.cond(number >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, result))


def _cross(
    setup: Setup,
    number: Array,
    step: Steps,
    matter: Matter,
    state: State,
    normal: list[Array],
    uniform: list[Array],
) -> State:
    inclined = not (setup.is_bulk or setup.paraxial)
    path = jnp.maximum(step.thickness, 0) * step.density_scale
    path = path / state.heading[2] if inclined else path
    effect = _stored(
        number,
        lambda: step_effect(setup, matter, state.kinetic, path, step, normal, uniform),
    )
    heading = _turned(setup, state.heading, *effect.turn)
    chord = _turned(setup, state.heading, *effect.mean_turn)
    stops = state.moving & effect.stops
    moving = state.moving & ~stops
    if setup.planar:
        moving &= (heading[2] > GRAZING) & (chord[2] > GRAZING)
        through = jnp.where(moving, step.thickness, 0) / jnp.where(moving, chord[2], 1)
        beyond = jnp.where(moving, step.vacuum, 0) / jnp.where(moving, heading[2], 1)
    else:
        through = jnp.where(state.moving, step.thickness * effect.reach, 0)
        beyond = jnp.zeros_like(through)
    position = [
        r + through * c + beyond * h for r, c, h in zip(state.position, chord, heading, strict=True)
    ]
    # An ended track keeps its last good values, so that no gradient meets a NaN.
    kept = [jnp.where(moving, new, old) for new, old in zip(heading, state.heading, strict=True)]
    return state._replace(
        position=(position[0], position[1], position[2]),
        heading=(kept[0], kept[1], kept[2]),
        kinetic=jnp.where(moving, state.kinetic - effect.loss, state.kinetic),
        moving=moving,
        stopped=state.stopped | stops,
    )


def _turned(setup: Setup, heading: Vector, a: Array, b: Array) -> Vector:
    """`heading` after a deflection by the angles a and b about two axes across it."""
    x, y, z = heading
    a, b = a.astype(x.dtype), b.astype(x.dtype) * (setup.views - 1)
    if setup.paraxial:
        return x + a, y + b, z
    # Two axes with no singular direction: Duff et al., J. Comput. Graph. Tech. 6 (2017) 1.
    sign = jnp.where(z >= 0, 1.0, -1.0)
    lean = (a * x + b * y) / (sign + z)
    across = (a - sign * lean * x, b - sign * lean * y, -sign * (a * x + b * y))
    # The series of tan(angle / 2) / angle keeps the length exact, and is smooth at no deflection.
    t = a * a + b * b
    ratio = (1 + t / 12 + t**2 / 120 + t**3 * (17 / 20160)) / 2
    scale = 2 / (1 + ratio**2 * t)
    return (
        (scale - 1) * x + scale * ratio * across[0],
        (scale - 1) * y + scale * ratio * across[1],
        (scale - 1) * z + scale * ratio * across[2],
    )
