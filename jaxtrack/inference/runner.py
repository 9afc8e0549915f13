"""Running the stages of the estimator on a block as it stands. Traceable."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from jaxtrack.inference.setup import Options, Setup
from jaxtrack.numerics import choose, with_derivatives_of

T = TypeVar("T")


class Runner(Protocol):
    def once(self, stage: Callable[..., T], *tracks: Any) -> T:
        """`stage(options, setup, *tracks)`."""

    def repeat(self, stage: Callable[..., tuple[T, Any, Any]], choices: Any, *tracks: Any) -> T:
        """Each track's last result, from a stage that goes in rounds.

        `stage(options, setup, choices, *tracks)` gives a result, the discrete choices for another
        round, and which tracks want one. It must end their wanting itself.
        """


class InPlace(NamedTuple):
    """The runner that leaves every track in its lane. Derivatives are at the final choices."""

    options: Options
    setup: Setup

    def once(self, stage: Callable[..., T], *tracks: Any) -> T:
        return stage(self.options, self.setup, *tracks)

    def repeat(self, stage: Callable[..., tuple[T, Any, Any]], choices: Any, *tracks: Any) -> T:
        run = jax.jit(partial(stage, self.options))  # so that it is traced only once
        setup, choices, still = jax.lax.stop_gradient((self.setup, choices, tracks))

        def another_round(carry: Any) -> Any:
            result, choices, going = carry
            newer, next_choices, again = run(setup, choices, *still)
            again &= going
            return choose(going, newer, result), choose(again, next_choices, choices), again

        shapes = jax.eval_shape(run, setup, choices, *still)
        blank, _, nobody = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        result, choices, _ = jax.lax.while_loop(
            lambda carry: carry[2].any(), another_round, (blank, choices, ~nobody)
        )
        return with_derivatives_of(lambda x: run(*x)[0], (self.setup, choices, *tracks), result)
